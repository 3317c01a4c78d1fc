"""Who was scanned when: from a list of one person's visits, a table, or a BIDS folder."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...errors import bad_input
from ..formats.tables import TABLE_SUFFIXES, Row, column_key, path_in, plain_name, read_table
from ..paths import identity, stem
from . import bids
from .dates import When, read_age, read_date, read_when, years_between
from .scans import Scans, ScanSource, find_scans, is_one_scan

_COLUMNS = {
    "subject": ("subjectid", "participantid", "patientid", "participant", "patient", "person", "id"),
    "image": ("path", "file", "filename", "scan"),
}
_DATES, _AGES = ("date", "scandate", "visitdate", "studydate", "acqtime"), ("age", "ageyears", "ageatscan")
_YEAR_LAST = re.compile(r"(?<!\d)((?<!\d[-_.])\d\d?[-_.]\d\d?[-_.](\d\d){1,2}|([0-3]\d){2}(19|20)\d\d)(?!\d)")


@dataclass(frozen=True)
class Visit:
    source: ScanSource
    years: float | None
    """Since the first visit."""


@dataclass(frozen=True)
class Person:
    name: str
    visits: list[Visit]
    """In the order of time."""


def read_study(scans: Scans, dates: Sequence[object] | None, channels: int) -> list[Person]:
    path = Path(scans) if isinstance(scans, str | os.PathLike) else None
    if path and (path.suffix.lower() in TABLE_SUFFIXES or bids.is_bids(path)):
        if dates is not None:
            raise bad_input(path, "a study brings its own dates", "Leave the other dates out")
        entries = _from_bids(path) if path.is_dir() else _from_table(path)
        sources = find_scans([image for _, image, _ in entries], channels)
        if len(sources) != len(entries):
            raise bad_input(path, "it lists a scan's further channels", "List each visit once, by its _0000 file")
        people: dict[str, list[tuple[ScanSource, When | None]]] = {}
        for (name, _, when), source in zip(entries, sources, strict=True):
            people.setdefault(name, []).append((source, when))
        return [_person(name, visits, f"{path}, subject {name}") for name, visits in people.items()]
    sources = find_scans(scans, channels)
    if path and dates is None:  # nobody chose this order
        sources = [sources[k] for k in _by_number([stem(source.name) for source in sources], path)]
    elif path:
        sources.sort(key=lambda source: _natural(os.path.relpath(source.origin, path)))
    if dates is not None and (isinstance(dates, str) or len(dates) != len(sources)):
        raise bad_input("Dates", f"got {dates!r}", f"Give a list of {len(sources)}, one for each visit")
    whens = [None] * len(sources) if dates is None else [read_when(d, f"Date {n}") for n, d in enumerate(dates, 1)]
    return [_person("", list(zip(sources, whens, strict=True)), "Dates")]


def _person(name: str, visits: list[tuple[ScanSource, When | None]], where: str) -> Person:
    if len({type(when) for _, when in visits}) > 1:
        odd = next(source for source, when in visits if type(when) is not type(visits[0][1]))
        cause = f"only some of the visits have a date, or an age ({visits[0][0].name} and {odd.name} differ)"
        raise bad_input(where, cause, "Give the same for all, or for none")
    known = [when for _, when in visits if when is not None]
    if not known:
        return Person(name, [Visit(source, None) for source, _ in visits])
    years = [years_between(known[0], when) for when in known]
    ordered = sorted(zip(years, visits, strict=True), key=lambda pair: pair[0])
    return Person(name, [Visit(source, since - min(years)) for since, (source, _) in ordered])


def _when(row: Row | None) -> When | None:
    for names, read in ((_DATES, read_date), (_AGES, read_age)):
        for name in names:
            if row and row.cells.get(name, "").lower() not in ("", "n/a", "na"):
                return read(row.cells[name], row.where)
    return None


def _from_table(path: Path) -> list[tuple[str, Path, When | None]]:
    entries: list[tuple[str, Path, When | None]] = []
    spellings: dict[tuple[int | str, ...], str] = {}
    listed = set()
    for row in read_table(path, _COLUMNS):
        name, image = plain_name(row.cells["subject"], row.where), path_in(row, "image", path.parent)
        if not any(key in row.cells for key in (*_DATES, *_AGES)):
            raise bad_input(
                path, "it has no column 'date' or 'age'", "Add one; if it is empty, the lines' order counts"
            )
        if name in ("", "NA"):
            raise bad_input(row.where, "the subject is missing", "Fill it in on every line")
        if re.fullmatch(r"\d[.,]\d+E\+\d+", name):
            raise bad_input(row.where, f"a spreadsheet has rounded the subject to {name}", "Format its column as text")
        if (other := spellings.setdefault(_loosely(name), name)) != name:
            raise bad_input(row.where, f"{name!r} and {other!r} may be one subject or two", "Spell each in one way")
        if not is_one_scan(image):
            raise bad_input(row.where, f"{image} is a folder, but not of one DICOM series", "List each visit's scan")
        if identity(image) in listed:
            raise bad_input(row.where, "this scan is listed twice", "Remove one of its lines")
        listed.add(identity(image))
        entries.append((name, image, _when(row)))
    if not entries:
        raise bad_input(path, "it lists no visits", "Add a line for each")
    return entries


def _loosely(name: str) -> tuple[int | str, ...]:
    """Without case, punctuation, leading zeros and thousands separators."""
    parts = _natural(re.sub(r"(?<=\d)[ ,.](?=\d{3}\b)", "", name))
    return tuple(part if isinstance(part, int) else column_key(part) for part in parts)


def _from_bids(root: Path) -> list[tuple[str, Path, When | None]]:
    subjects: dict[Path, dict[str, Path]] = {}
    for scan in bids.scans(root):
        subject, session = bids.session_of(scan)
        if not session:
            raise bad_input(scan, "it is not in a ses- folder", "Put each visit in one, or list the visits in a table")
        if (other := subjects.setdefault(subject, {}).setdefault(session.name, scan)) != scan:
            raise bad_input(scan, f"its session also holds {other.name}", "List the visits to use in a table")
    entries: list[tuple[str, Path, When | None]] = []
    for subject, sessions in subjects.items():
        rows, names = bids.session_rows(subject), list(sessions)
        whens = {name: _when(rows.get(name)) for name in names}
        if None in whens.values():
            whens = {name: _when(bids.scan_row(sessions[name])) or whens[name] for name in names}
        listed = [name for name in rows if name in sessions]
        if len(listed) == len(names) and listed != sorted(listed):  # programs write the table by the alphabet
            names = listed
        else:  # an age in whole years, or one day, may leave the order open too
            ties = [[name for name in names if whens[name] == when] for when in dict.fromkeys(whens.values())]
            names = [tied[k] for tied in ties for k in _by_number(tied, subject)]
        entries += [(subject.name, sessions[name], whens[name]) for name in names]
    return entries


def _natural(name: str) -> list[int | str]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d{1,99})", name))]


def _by_number(names: list[str], where: Path) -> list[int]:
    """By the alphabet, "post" would come before "pre", and every change would have the wrong sign."""
    keys = [_natural(name) for name in names]
    if (len(names) > 1 and any(map(_YEAR_LAST.search, names))) or len({tuple(key[::2]) for key in keys}) > 1:
        cause = f"the order of its visits cannot be told from their names ({', '.join(names[:4])})"
        raise bad_input(where, cause, "Number them, as in visit1 and visit2, or list them in order in a table")
    return sorted(range(len(names)), key=lambda k: keys[k])
