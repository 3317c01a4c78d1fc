"""A run's cases as tables: the same in the output folder, the report, the terminal and the panels."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ...data.case import CaseRecord
from ...data.review import Review
from ...data.run import Run
from ...data.structure import Structure
from ...data.table import Table, listed

CUT = "cut by the field of view"


def volumes_table(run: Run, reviews: Mapping[str, Review] | None = None) -> Table:
    """One row for each scan and structure. Of a scan's warnings it has only the one behind the verdict.

    `reviews` are by case. A corrected structure has its new volume, and loses the figures that were about the old
    one. A rejected scan has no volumes, so that no spreadsheet counts it.
    """
    columns = [
        "scan",
        "label",
        "name",
        "volume_mm3",
        "confidence",
        "warnings",
        "verdict",
        "expected_dice",
        "incomplete",
        "review",
    ]
    rows = []
    for case in run.cases:
        review = (reviews or {}).get(case.name)
        decision = review.decision if review else None
        for value, name, volume in _reviewed_volumes(run, case, review):
            as_computed = volume == case.volumes.get(value)
            row = [
                case.name,
                value,
                name,
                None if decision == "rejected" else volume,
                case.label_confidence.get(value) if as_computed else None,
                (case.reason or case.warnings[0]) if case.warnings else "",
                case.verdict,
                case.label_expected_dice.get(value) if as_computed else None,
                CUT if value in case.cut_by_field_of_view else "",
                decision or "",
            ]
            rows.append(row)
    return Table("Volumes", columns, rows)


def statistics_table(run: Run, reviews: Mapping[str, Review]) -> Table:
    """Each structure's mean volume and sample standard deviation, as reviewed.

    Left out are rejected scans, failed ones that nobody has accepted or corrected, and structures that are cut off.
    """
    samples: dict[str, list[float]] = {structure.name: [] for structure in run.structures.values()}
    for case in run.cases:
        review = reviews.get(case.name)
        is_out = review.decision == "rejected" if review else case.verdict == "failed"
        if is_out:
            continue
        own: dict[str, float] = {}  # by name, since a structure that was drawn anew has another value
        for value, name, volume in _reviewed_volumes(run, case, review):
            if value not in case.cut_by_field_of_view:
                own[name] = own.get(name, 0.0) + volume
        for name, volume in own.items():
            samples.setdefault(name, []).append(volume)
    rows = (
        [name, len(volumes), np.mean(volumes) if volumes else None, np.std(volumes, ddof=1) if volumes[1:] else None]
        for name, volumes in samples.items()
    )
    return Table.of("Statistics", ["name", "scans", "mean_mm3", "sd_mm3"], rows)


def _reviewed_volumes(run: Run, case: CaseRecord, review: Review | None) -> list[tuple[int, str, float]]:
    """Each structure's label value, name and volume."""
    if correction := review and review.correction:
        return [(value, correction.names[value], volume) for value, volume in correction.volumes.items()]
    return [(value, run.structures[value].name, volume) for value, volume in case.volumes.items()]


def structures_table(case: CaseRecord, structures: Mapping[int, Structure]) -> Table:
    """One scan's structures. A column that would be empty is left out."""
    rows = ([value, structures[value].name, volume] for value, volume in case.volumes.items())
    table = Table.of("Structures", ["label", "name", "volume_mm3"], rows)
    if case.expected_dice is not None:
        table = table.with_column("expected_dice", map(case.label_expected_dice.get, case.volumes))
    if cut := case.cut_by_field_of_view:
        table = table.with_column("incomplete", (CUT if value in cut else "" for value in case.volumes))
    return table


def worst_first(cases: Iterable[CaseRecord]) -> list[CaseRecord]:
    return sorted(cases, key=lambda case: case.rank)


def verdicts_table(cases: Iterable[CaseRecord]) -> Table:
    """One row for each scan, worst first."""
    rows = (
        [case.name, case.verdict, case.expected_dice, case.total_volume, case.reason if case.verdict != "good" else ""]
        for case in worst_first(cases)
    )
    return Table.of("Scans, worst first", ["scan", "verdict", "expected_dice", "total_volume_mm3", "why"], rows)


def count_of_verdicts(cases: Sequence[CaseRecord]) -> str:
    """As in "17 good, 2 to check, 1 failed"."""
    verdicts = [case.verdict for case in cases]
    return f"{verdicts.count('good')} good, {verdicts.count('check')} to check, {verdicts.count('failed')} failed"


def all_notes(run: Run) -> list[str]:
    """The run's notes and the cases'. One that several cases share stands once."""
    names: dict[str, list[str]] = {}
    for case in run.cases:
        for note in case.notes:
            names.setdefault(note, []).append(case.name)
    own = [note if len(cases) == len(run.cases) else f"{listed(cases)}: {note}" for note, cases in names.items()]
    return list(dict.fromkeys([*run.notes, *own]))
