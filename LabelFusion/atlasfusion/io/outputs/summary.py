"""A run's cases as tables: the same in the output folder, the report, the terminal and the panels."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from ...data.case import CaseRecord
from ...data.run import Run
from ...data.structure import Structure
from ...data.table import Table, listed

CUT = "cut by the field of view"


def volumes_table(run: Run) -> Table:
    """One row for each scan and structure. Of a scan's warnings it has only the one behind the verdict."""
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
    ]
    rows = [
        [
            case.name,
            value,
            run.structures[value].name,
            volume,
            case.label_confidence[value],
            (case.reason or case.warnings[0]) if case.warnings else "",
            case.verdict,
            case.label_expected_dice.get(value),
            CUT if value in case.cut_by_field_of_view else "",
        ]
        for case in run.cases
        for value, volume in case.volumes.items()
    ]
    return Table("Volumes", columns, rows)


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
