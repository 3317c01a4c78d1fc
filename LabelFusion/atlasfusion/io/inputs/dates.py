"""When a visit took place: a date in any spelling that has one meaning, or an age."""

from __future__ import annotations

import contextlib
import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence

from ...errors import bad_input

When = datetime.date | float
"""A date, or an age in years."""

_DAYS_A_YEAR = 365.25
UNITS_A_YEAR = {"years": 1.0, "months": 12.0, "weeks": _DAYS_A_YEAR / 7, "days": _DAYS_A_YEAR}
_UNIT_SPELLINGS = {"years": "y|yr|yrs|a", "months": "mo|mos|mon", "weeks": "w|wk|wks", "days": "d"}
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:letters]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for letters in (3, 4, 9)}
_TIME = re.compile(r"[T ]+\d{1,2}:\d\d(:\d\d(\.\d+)?)?\s*([AP]M|Z|[+-]\d\d:?\d\d)?$", re.IGNORECASE)
_YEAR_LAST = re.compile(r"\d\d?(?P<separator>[-/. ]) ?\d\d?[-/. ] ?\d{4}\.?")
_DATE_CELL = re.compile(r"\d{4}-(?P<month>\d\d)-(?P<day>\d\d) 00:00:00")
_ISO = "Write it as year-month-day, as in 2021-04-03"
_OLDEST = 150


class DateColumn:
    """Dates that were written together. One such as 23.01.2021 settles the order in 04.03.2021.

    It does so only for dates with the same separator, and only if no date of the column has the other order.
    """

    def __init__(self, texts: Iterable[str]) -> None:
        self._orders: dict[str, str] = {}
        proven = set()
        cells = []
        for text in texts:
            year_last = _YEAR_LAST.fullmatch(_without_time(text))
            readings = _readings(text)
            if year_last and len(readings) == 1:
                (order,) = readings
                self._orders[year_last["separator"]] = order
                proven.add(order)
            if cell := _DATE_CELL.fullmatch(text):
                cells.append(cell)
        if len(proven) > 1:
            self._orders = {}
        # A spreadsheet in another locale makes date cells of all that it can misread, and leaves the rest as text.
        self._is_half_converted = bool(proven) and all(int(cell["day"]) <= 12 for cell in cells)

    def read(self, text: str, where: str) -> datetime.date:
        """Read one of the column's dates. The time of day is dropped."""
        cell = _DATE_CELL.fullmatch(text)
        if cell and self._is_half_converted and cell["day"] != cell["month"]:
            cause = f"a spreadsheet may have swapped day and month in {text[:10]}, since it left other dates as text"
            raise bad_input(where, cause, "Check the dates, and write them all as year-month-day")
        readings = _readings(text)
        year_last = _YEAR_LAST.fullmatch(_without_time(text))
        if year_last and (order := self._orders.get(year_last["separator"])) in readings:
            return readings[str(order)]
        dates = sorted(set(readings.values()))
        if len(dates) > 1:
            cause = f"the date {text!r} could be read two ways, as {' or '.join(map(str, dates))}"
            raise bad_input(where, cause, _ISO)
        if not dates and re.fullmatch(r"\d{1,2}[-/. ]\w{1,9}[-/. ]\d\d", _without_time(text)):
            raise bad_input(where, f"the date {text!r} could be read two ways, since its year has two digits", _ISO)
        if not dates:
            raise bad_input(where, f"{text!r} is not a date", _ISO)
        return dates[0]


def dicom_date(text: str) -> datetime.date | None:
    """Read a DICOM date. Give None if it is blank or unreadable, or is 1900 or earlier, as anonymizers write."""
    with contextlib.suppress(ValueError):
        if (date := datetime.date.fromisoformat(text)).year > 1900:
            return date
    return None


def _without_time(text: str) -> str:
    return _TIME.sub("", unicodedata.normalize("NFKC", text).strip())


def _readings(text: str) -> dict[str, datetime.date]:
    """Read a date in each order of year, month and day that gives one: "ymd", "dmy" or "mdy"."""
    bare = _without_time(text)
    compact = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", bare)
    parts = compact.groups() if compact else re.findall(r"[^-/.,\s]+", bare)
    if len(parts) != 3:
        return {}
    readings = {}
    for order in ("ymd", "dmy", "mdy"):
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        if re.fullmatch(r"(18|19|20|21)\d\d", year) and day.isdecimal():
            with contextlib.suppress(ValueError, OverflowError):
                readings[order] = datetime.date(int(year), _MONTHS.get(month.lower()) or int(month), int(day))
    return readings


def age_unit(text: str) -> str | None:
    """Find the key of UNITS_A_YEAR that a word such as "Month" or "wk" stands for."""
    for unit, short in _UNIT_SPELLINGS.items():
        if re.fullmatch(rf"{unit}?|{unit[:-1]}\(s\)|{short}", text.strip(), re.IGNORECASE):
            return unit
    return None


def read_age(text: str, where: str, unit: str = "years") -> float:
    """Read an age that is given in a unit of UNITS_A_YEAR, and convert it to years."""
    number = unicodedata.normalize("NFKC", text).strip().replace(",", ".")
    if unit == "days" and re.fullmatch(r"[1-9]\d?\.\d{3}", number):
        raise bad_input(
            where, f"the age {text!r} could be thousands of days, or have decimals", "Give whole days, as in 1200"
        )
    if re.fullmatch(r"\+?\d{1,5}(\.\d+)?([eE][-+]?\d\d?)?", number):
        years = float(number) / UNITS_A_YEAR[unit]
        if years <= _OLDEST:
            return years
    raise bad_input(where, f"{text!r} is not an age", f"Give it in {unit}, as in 71.5")


def read_whens(values: Sequence[object], wheres: Sequence[str]) -> list[When]:
    """Read dates or ages that were given together. A short number is an age in years. `wheres` are for messages."""
    texts = [str(value).strip() for value in values]
    column = DateColumn(texts)
    return [
        read_age(text, where) if re.fullmatch(r"[-+]?\d{1,4}([.,]\d+)?", text) else column.read(text, where)
        for text, where in zip(texts, wheres, strict=True)
    ]


def years_between(first: When, second: When) -> float:
    """Give `second - first` in years of 365.25 days. Both are dates, or both are ages."""
    return _in_years(second) - _in_years(first)


def _in_years(when: When) -> float:
    return when.toordinal() / _DAYS_A_YEAR if isinstance(when, datetime.date) else when
