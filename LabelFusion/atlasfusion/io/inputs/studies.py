"""Who was scanned when: from a list of one person's visits, a table, or a BIDS folder."""

from __future__ import annotations

import datetime
import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...errors import bad_input
from ..formats.dicom.files import Summary
from ..formats.dicom.folders import first_summary, pseudonym
from ..formats.dicom.privacy import bears, name_words
from ..formats.tables import TABLE_SUFFIXES, Row, column_key, path_in, plain_name, read_table
from ..paths import identity
from . import bids
from .dates import UNITS_A_YEAR, DateColumn, When, age_unit, dicom_date, read_age, read_whens, years_between
from .naming import unmasked_names
from .scans import Scans, ScanSource, find_scans, is_one_scan

_COLUMNS = {
    "subject": ("subjectid", "participantid", "patientid", "participant", "patient", "person", "id"),
    "image": ("path", "file", "filename", "scan"),
}
_DATE_COLUMNS = ("date", "scandate", "visitdate", "studydate", "acqtime")
_AGE_COLUMN = re.compile(r"age(atscan)?(in)?(?P<unit>years|months|weeks|days)?")
_BLANK = ("", "n/a", "na")
_YEAR_LAST = re.compile(r"(?<!\d)((?<!\d[-_.])\d\d?[-_.]\d\d?[-_.](\d\d){1,2}|([0-3]\d){2}(19|20)\d\d)(?!\d)")


@dataclass(frozen=True)
class Visit:
    """One scan of a person."""

    source: ScanSource
    years: float | None
    """Since the first visit."""


@dataclass(frozen=True)
class Person:
    """One subject of a study."""

    name: str
    visits: list[Visit]
    """In the order of time."""


@dataclass(frozen=True)
class _Entry:
    """A visit as a study lists it."""

    subject: str
    image: Path
    when: When | None


def read_study(scans: Scans, dates: Sequence[object] | None, channels: int) -> list[Person]:
    """List the people of a table or a BIDS folder; or else one nameless person, with these scans and dates or ages."""
    path = Path(scans) if isinstance(scans, str | os.PathLike) else None
    if path and (path.suffix.lower() in TABLE_SUFFIXES or bids.is_bids(path)):
        if dates is not None:
            raise bad_input(path, "a study brings its own dates", "Leave the other dates out")
        return _people(_from_bids(path) if path.is_dir() else _from_table(path), path, channels)

    sources = find_scans(scans, channels)
    if dates is None:
        if path and len(set(map(_dicom_date, sources)) - {None}) < len(sources):  # nobody chose this order
            names = unmasked_names([Path(source.origin) for source in sources])
            sources = [sources[k] for k in _by_number(names, path)]
        return [_person("", [(source, None) for source in sources], str(path or "The visits"))]
    if path:
        sources.sort(key=lambda source: _natural(os.path.relpath(source.origin, path)))
    if isinstance(dates, str) or len(dates) != len(sources):
        raise bad_input("Dates", f"got {dates!r}", f"Give a list of {len(sources)}, one for each visit")
    whens = read_whens(dates, [f"Date {number}" for number in range(1, len(dates) + 1)])
    return [_person("", list(zip(sources, whens, strict=True)), "Dates")]


def _people(entries: list[_Entry], study: Path, channels: int) -> list[Person]:
    sources = find_scans([entry.image for entry in entries], channels)
    if len(sources) != len(entries):
        raise bad_input(study, "it lists a scan's further channels", "List each visit once, by its _0000 file")
    people: dict[str, list[tuple[ScanSource, When | None]]] = {}
    for entry, source in zip(entries, sources, strict=True):
        people.setdefault(entry.subject, []).append((source, entry.when))
    return [_person(name, visits, f"{study}, subject {name}") for name, visits in people.items()]


def _person(name: str, visits: Sequence[tuple[ScanSource, When | None]], where: str) -> Person:
    """Order a person's visits by their dates or ages, else by their DICOM dates. Refuse an order that those deny."""
    headers = {source: _dicom_date(source) for source, _ in visits}
    if all(when is None for _, when in visits) and all(headers.values()) and len(set(headers.values())) > 1:
        visits = list(headers.items())
    if (summary := _summary(visits[0][0])) and bears(name, name_words(summary)):
        name = pseudonym(name + summary.patient_id + summary.frame_of_reference, "patient")
    person = Person(name, _in_order(visits, where))
    dated = [(visit, date) for visit in person.visits if (date := headers[visit.source])]
    for (first, first_date), (second, second_date) in itertools.pairwise(dated):
        if first_date > second_date:
            cause = f"it puts {first.source.name} before {second.source.name}, but their DICOM dates say the opposite"
            raise bad_input(where, cause, "Correct the dates or the order. If the files' are wrong, convert to NIfTI")
    return person


def _summary(source: ScanSource) -> Summary | None:
    return first_summary(source.channels[0]) if isinstance(source.channels[0], Path) else None


def _dicom_date(source: ScanSource) -> datetime.date | None:
    return dicom_date(summary.date) if (summary := _summary(source)) else None


def _in_order(visits: Sequence[tuple[ScanSource, When | None]], where: str) -> list[Visit]:
    first_source, first_when = visits[0]
    for source, when in visits:
        if type(when) is not type(first_when):
            cause = f"only some of the visits have a date, or an age ({first_source.name} and {source.name} differ)"
            raise bad_input(where, cause, "Give the same for all, or for none")
    if first_when is None:
        return [Visit(source, None) for source, _ in visits]
    years = {source: years_between(first_when, when) for source, when in visits if when is not None}
    in_order = sorted(years, key=years.__getitem__)
    return [Visit(source, years[source] - years[in_order[0]]) for source in in_order]


def _date_in(row: Row) -> str:
    filled = (row.cells[column] for column in _DATE_COLUMNS if row.cells.get(column, "").lower() not in _BLANK)
    return next(filled, "")


def _when(row: Row | None, dates: DateColumn) -> When | None:
    """Read a row's date, or else its age."""
    if not row:
        return None
    if date := _date_in(row):
        return dates.read(date, row.where)
    for column in sorted(filter(_AGE_COLUMN.fullmatch, row.cells), key=len):
        if row.cells[column].lower() not in _BLANK:
            return read_age(row.cells[column], row.where, _unit_of(column, row.table))
    return None


def _unit_of(column: str, table: Path) -> str:
    """Find the unit of a column of ages: in its header, else in the table's sidecar, else years."""
    if in_header := next((unit for unit in UNITS_A_YEAR if column.endswith(unit)), None):
        return in_header
    remedy = 'Give the column the "Units" "year", "month", "week" or "day"'
    for sidecar in bids.sidecars(table):
        described = bids.column_description(sidecar, column)
        if written := described.get("Units"):
            if unit := age_unit(str(written)):
                return unit
            raise bad_input(sidecar, f"{written!r} is not a unit of age", remedy)
        if words := re.search(r"\b(month|week|day)s\b", str(described), re.IGNORECASE):
            raise bad_input(sidecar, f"it speaks of {words[0]}, but gives no unit for the age", remedy)
    # That file does not describe this table. But a study of infants will hardly change its unit between the two.
    for sidecar in bids.participants_sidecars(table):
        written = bids.column_description(sidecar, column).get("Units")
        if written and age_unit(str(written)) != "years":
            cause = f"no sidecar gives the unit of its ages, and those in {sidecar.name} are in {written}"
            raise bad_input(table, cause, f"{remedy} in {table.stem.rpartition('_')[2]}.json")
    return "years"


def _from_table(path: Path) -> list[_Entry]:
    rows = read_table(path, _COLUMNS)
    if not rows:
        raise bad_input(path, "it lists no visits", "Add a line for each")
    if not any(column in _DATE_COLUMNS or _AGE_COLUMN.fullmatch(column) for column in rows[0].cells):
        raise bad_input(path, "it has no column 'date' or 'age'", "Add one; if it is empty, the lines' order counts")
    dates = DateColumn(map(_date_in, rows))
    entries = []
    spellings: dict[tuple[int | str, ...], str] = {}
    seen = set()
    for row in rows:
        name = _subject_in(row)
        if (other := spellings.setdefault(_loosely(name), name)) != name:
            raise bad_input(row.where, f"{name!r} and {other!r} may be one subject or two", "Spell each in one way")
        image = path_in(row, "image")
        if not is_one_scan(image):
            raise bad_input(row.where, f"{image} is a folder, but not of one DICOM series", "List each visit's scan")
        if identity(image) in seen:
            raise bad_input(row.where, "this scan is listed twice", "Remove one of its lines")
        seen.add(identity(image))
        entries.append(_Entry(name, image, _when(row, dates)))
    return entries


def _subject_in(row: Row) -> str:
    name = plain_name(row.cells["subject"], row.where)
    if name in ("", "NA"):
        raise bad_input(row.where, "the subject is missing", "Fill it in on every line")
    if re.fullmatch(r"\d[.,]\d+E\+\d+", name):
        raise bad_input(row.where, f"a spreadsheet has rounded the subject to {name}", "Format its column as text")
    return name


def _loosely(name: str) -> tuple[int | str, ...]:
    """Strip a name of case, punctuation, leading zeros and thousands separators."""
    parts = _natural(re.sub(r"(?<=\d)[ ,.](?=\d{3}\b)", "", name))
    return tuple(part if isinstance(part, int) else column_key(part) for part in parts)


def _from_bids(root: Path) -> list[_Entry]:
    subjects: dict[Path, dict[str, Path]] = {}
    for scan in bids.scans(root):
        subject, session = bids.session_of(scan)
        if not session:
            raise bad_input(scan, "it is not in a ses- folder", "Put each visit in one, or list the visits in a table")
        if (other := subjects.setdefault(subject, {}).setdefault(session.name, scan)) != scan:
            raise bad_input(scan, f"its session also holds {other.name}", "List the visits to use in a table")
    return [entry for subject, sessions in subjects.items() for entry in _sessions_of(subject, sessions)]


def _sessions_of(subject: Path, scans: dict[str, Path]) -> list[_Entry]:
    """List one subject's visits. `scans` are by the names of their sessions."""
    rows = bids.session_rows(subject)
    dates = DateColumn(map(_date_in, rows.values()))
    whens = {name: _when(rows.get(name), dates) for name in scans}
    if None in whens.values():
        scan_rows = {name: row for name, scan in scans.items() if (row := bids.scan_row(scan))}
        dates = DateColumn(map(_date_in, scan_rows.values()))
        for name, row in scan_rows.items():
            if (when := _when(row, dates)) is not None:
                whens[name] = when

    in_order = [name for name in rows if name in scans]
    if len(in_order) < len(scans) or in_order == sorted(in_order):  # programs write the table by the alphabet
        # An age in whole years, or one day, may leave the order open too.
        ties = [[name for name in scans if whens[name] == when] for when in dict.fromkeys(whens.values())]
        in_order = [tied[k] for tied in ties for k in _by_number(tied, subject)]
    return [_Entry(subject.name, scans[name], whens[name]) for name in in_order]


def _natural(name: str) -> list[int | str]:
    """Split a name into text and numbers in turn, so that 2 sorts before 10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d{1,99})", name))]


def _by_number(names: list[str], where: Path) -> list[int]:
    """Give the order of names that differ only in numbers, and refuse any others.

    By the alphabet, "post" would come before "pre", and every change would have the wrong sign.
    """
    keys = [_natural(name) for name in names]
    differ_in_words = len({tuple(key[::2]) for key in keys}) > 1
    hold_dates_year_last = len(names) > 1 and any(map(_YEAR_LAST.search, names))
    if differ_in_words or hold_dates_year_last:
        cause = f"the order of its visits cannot be told from their names ({', '.join(names[:4])})"
        raise bad_input(where, cause, "Number them, as in visit1 and visit2, or list them in order in a table")
    return sorted(range(len(names)), key=lambda k: keys[k])
