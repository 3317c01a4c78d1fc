"""When a visit took place: a date in any spelling that has one meaning, or an age."""

from __future__ import annotations

import contextlib
import datetime
import re
import unicodedata

from ...errors import bad_input

When = datetime.date | float
"""A date, or an age in years."""

_MONTHS = "january february march april may june july august september october november december"
_TIME = re.compile(r"[T ]+\d{1,2}:\d\d(:\d\d(\.\d+)?)?\s*([AP]M|Z|[+-]\d\d:?\d\d)?$", re.IGNORECASE)
_ISO = "Write it as year-month-day, as in 2021-04-03"
_OLDEST = 150
_DAYS_A_YEAR = 365.25


def read_date(text: str, where: str) -> datetime.date:
    day = _TIME.sub("", unicodedata.normalize("NFKC", text).strip())
    parts = (
        list(match.groups()) if (match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", day)) else re.split(r"[-/.,\s]+", day)
    )
    months = {name[:n]: number for number, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, 9)}
    readings, parts = set(), [part for part in parts if part]
    for order in ("ymd", "dmy", "mdy") if len(parts) == 3 else ():
        year, month, date = (parts[order.index(letter)] for letter in "ymd")
        if re.fullmatch(r"(18|19|20|21)\d\d", year) and date.isdecimal():
            with contextlib.suppress(ValueError, OverflowError):
                readings.add(datetime.date(int(year), months.get(month.lower()) or int(month), int(date)))
    if len(readings) > 1:
        raise bad_input(
            where, f"the date {text!r} could be read two ways, as {' or '.join(map(str, sorted(readings)))}", _ISO
        )
    if not readings and re.fullmatch(r"\d{1,2}[-/. ]\w{1,9}[-/. ]\d\d", day):
        raise bad_input(where, f"the date {text!r} could be read two ways, since its year has two digits", _ISO)
    if not readings:
        raise bad_input(where, f"{text!r} is not a date", _ISO)
    return readings.pop()


def read_age(text: str, where: str) -> float:
    number = unicodedata.normalize("NFKC", text).strip().replace(",", ".")
    if not re.fullmatch(r"\+?\d{1,3}(\.\d+)?([eE][-+]?\d\d?)?", number) or (age := float(number)) > _OLDEST:
        raise bad_input(where, f"{text!r} is not an age", "Give it in years, as in 71.5")
    return age


def read_when(value: object, where: str) -> When:
    """A short number is an age."""
    text = str(value).strip()
    return read_age(text, where) if re.fullmatch(r"[-+]?\d{1,4}([.,]\d+)?", text) else read_date(text, where)


def years_between(first: When, second: When) -> float:
    start, end = (
        when.toordinal() / _DAYS_A_YEAR if isinstance(when, datetime.date) else when for when in (first, second)
    )
    return end - start
