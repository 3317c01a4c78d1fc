"""A study's cases as tables. Each takes the study, or its cases, as `as_it_stands` gives them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import get_args

import numpy as np

from ...data.case import CaseRecord, Decision, rater_of
from ...data.run import Run
from ...data.table import Table, listed

CUT = "cut by the field of view"


def review_of(case: CaseRecord) -> str:
    """Its state, as a table shows it: empty until a person has had a part in it."""
    return "" if case.state == "computed" else case.state


def volumes_table(study: Run) -> Table:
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
        "library",
        "settings",
        "review",
    ]
    rows = (
        [
            case.name,
            value,
            case.structures[value].name,
            volume,
            case.label_confidence.get(value),
            (case.reason or case.warnings[0]) if case.warnings else "",
            case.verdict,
            case.label_expected_dice.get(value),
            CUT if value in case.cut_by_field_of_view else "",
            case.library,
            case.settings,
            review_of(case),
        ]
        for case in study.cases
        for value, volume in case.volumes.items()
    )
    return Table.of("Volumes", columns, rows)


def statistics_table(study: Run) -> Table:
    """The mean and the sample standard deviation of each structure's usable volumes.

    A scan that was given twice counts once, and each rater has rows of their own.
    """
    samples: dict[str, list[float]] = {}
    for case in {(rater_of(case.name), case.content or case.name): case for case in study.cases}.values():
        own: dict[str, float] = {}  # by name, since a structure that was drawn anew may have another value
        for value, structure in case.structures.items():
            name = rater_of(case.name) + structure.name
            samples.setdefault(name, [])
            if (volume := case.usable_volume(value)) is not None:
                own[name] = own.get(name, 0.0) + volume
        for name, volume in own.items():
            samples[name].append(volume)
    rows = (
        [name, len(volumes), np.mean(volumes) if volumes else None, np.std(volumes, ddof=1) if volumes[1:] else None]
        for name, volumes in samples.items()
    )
    return Table.of("Statistics", ["name", "scans", "mean_mm3", "sd_mm3"], rows)


def structures_table(case: CaseRecord) -> Table:
    """One scan's structures. A column that would be empty is left out."""
    rows = ([value, case.structures[value].name, volume] for value, volume in case.volumes.items())
    table = Table.of("Structures", ["label", "name", "volume_mm3"], rows)
    if case.expected_dice is not None:
        table = table.with_column("expected_dice", map(case.label_expected_dice.get, case.volumes))
    if cut := case.cut_by_field_of_view:
        table = table.with_column("incomplete", (CUT if value in cut else "" for value in case.volumes))
    return table


def worst_first(cases: Iterable[CaseRecord]) -> list[CaseRecord]:
    return sorted(cases, key=lambda case: case.rank)


def verdicts_table(cases: Iterable[CaseRecord]) -> Table:
    """One row for each scan, worst first. The column "review" is there once a person has had a part in any."""
    cases = worst_first(cases)
    rows = ([case.name, case.verdict, case.expected_dice, case.total_volume] for case in cases)
    table = Table.of("Scans, worst first", ["scan", "verdict", "expected_dice", "total_volume_mm3"], rows)
    if any(map(review_of, cases)):
        table = table.with_column("review", map(review_of, cases))
    return table.with_column("why", (case.reason if case.verdict != "good" else "" for case in cases))


def count_of_reviews(cases: Sequence[CaseRecord]) -> str:
    """As in "9 of 12 reviewed: 7 accepted, 2 rejected"."""
    counts = Counter(filter(None, map(review_of, cases)))
    parts = [f"{counts[state]} {state}" for state in (*get_args(Decision), "traced") if counts[state]]
    reviewed = f"{counts.total()} of {len(cases)} reviewed"
    return f"{reviewed}: {', '.join(parts)}" if parts else reviewed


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
