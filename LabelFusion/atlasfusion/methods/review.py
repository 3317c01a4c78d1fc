"""Listing and deciding a study's cases without Slicer."""

from __future__ import annotations

import difflib
import functools
from collections.abc import Collection
from pathlib import Path

from ..data.case import Decision
from ..data.table import Table
from ..errors import bad_input
from ..io.outputs.case_files import base_of, scan_places
from ..io.outputs.exports import check_exports
from ..io.outputs.layout import STATE
from ..io.outputs.standing import statistics_table, verdicts_table
from ..io.outputs.study import Study, current_study, open_study, require_study
from ..io.paths import PathLike, composed
from ..results import Results


def review(
    folder: PathLike,
    *,
    accept: Collection[str] = (),
    reject: Collection[str] = (),
    take_back: Collection[str] = (),
    export: Collection[str] = (),
) -> Results:
    """Open a study, decide some of its cases, and bring its tables, report and exports up to date.

    Labels that were edited in the study's `labels/` or `masks/` count as corrections.

    Args:
        folder: An output folder.
        accept: The names of cases whose labels are right, with or without their suffix.
        reject: Those to leave out of every table and export.
        take_back: Those to return to their computed labels, undecided. Corrections stay in their files.
        export: Further forms of every result that counts: "rtstruct", "seg", "masks" or "stl".

    Returns:
        All the study's results as they stand. Beside the study's own `tables`, "scans" lists them worst first with
        the place of each scan, and "statistics" has each structure's mean volume.
    """
    folder = Path(folder)
    exports = check_exports(export, folder)
    asked: dict[Decision | None, Collection[str]] = {"accepted": accept, "rejected": reject, None: take_back}
    if not exports and not any(asked.values()):
        return _results(current_study(folder))
    require_study(folder)
    with open_study(folder) as study:
        decisions: dict[str, Decision | None] = {}
        for decision, names in asked.items():
            for name in [names] if isinstance(names, str) else names:
                if decisions.setdefault(_case_named(name, study, decision), decision) != decision:
                    raise bad_input(name, "it is given two different decisions", "Give each case one")
        for name, decision in decisions.items():
            study.decide(name, decision)
        for record in list(study.cases.values()) if exports else ():
            study.refresh(record, exports)
    return _results(study)


def _case_named(name: str, study: Study, decision: Decision | None) -> str:
    cases = {composed(own): case for case in study.cases.values() for own in (base_of(case.name), case.name)}
    if not (case := cases.get(composed(name))):
        close = difflib.get_close_matches(name, cases, 1)
        remedy = f"The nearest is {close[0]}" if close else f"'atlasfusion review {study.folder}' lists them"
        raise bad_input(study.folder, f"it has no case {name!r}", remedy)
    if decision and not study.has(case):
        raise bad_input(case.name, "its labels are gone or unreadable", "Restore them, or segment the scan again")
    return case.name


def _results(study: Study) -> Results:
    standing = study.standing_with_messages()
    places = {case.name: next(scan_places(case, study.folder), None) for case in standing.cases}
    scans = verdicts_table(standing.cases)
    found = [str(place[0]) if (place := places[name]) else "" for name in scans.column("scan")]
    scans = Table(
        scans.title,
        [*scans.columns[:-1], "source"],
        [[*row[:-1], at] for row, at in zip(scans.rows, found, strict=True)],
    )
    standing.tables = {"scans": scans, "statistics": statistics_table(standing), **standing.tables}
    cases = {case.name: functools.partial(study.load, case) for case in standing.cases}
    standing.input_files = [str(study.folder / STATE)]  # so that a copy is as private as the study
    return Results(cases, standing, study.images())
