"""How the volumes that leave-one-out finds compare with the traced ones."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...data.case import CaseRecord
from ...data.run import Run
from ...data.table import Plot, Table, plain
from ...geometry.grid import Array
from ...measures.reliability import bland_altman_plot, limits_of_agreement, slope_with_interval

_LEAST_SCANS = 3
_MOST_STRUCTURES_PLOTTED = 6
_NOTICEABLE_SLOPE = 0.9
_COLUMNS = [
    "label",
    "name",
    "scans",
    "traced_mm3",
    "bias_mm3",
    "bias_percent",
    "lower_limit_mm3",
    "upper_limit_mm3",
    "slope",
    "slope_low_95",
    "slope_high_95",
]


def describe_volume_agreement(run: Run, records: Mapping[str, CaseRecord], traced: Mapping[str, Array]) -> None:
    """Add the table "volume_agreement", its plots, and a note on what the slope means.

    `traced` holds each case's true volumes, in the order of the run's structures. Failed scans do not count, nor
    does an atlas for a structure that it lacks.
    """
    cases = {name: case for name, case in records.items() if case.verdict != "failed"}
    rows = []
    pairs = {}
    for k, (value, structure) in enumerate(run.structures.items()):
        volumes = [(case.volumes[value], traced[name][k]) for name, case in cases.items() if traced[name][k]]
        if len(volumes) >= _LEAST_SCANS:
            found, true = pairs[value] = np.transpose(volumes)
            bias, lower, upper = limits_of_agreement(found - true)
            agreement = [true.mean(), bias, 100 * bias / true.mean(), lower, upper, *slope_with_interval(true, found)]
            rows.append([value, structure.name, len(volumes), *agreement])
    if not rows:
        run.note(f"It takes {_LEAST_SCANS} atlases with a usable result to compare found and traced volumes.")
        return
    run.tables["volume_agreement"] = table = Table.of("Found against traced volumes", _COLUMNS, rows)
    if len(cases) < len(records):
        run.note(f"The volumes of {len(records) - len(cases)} failed result(s) were not compared.")
    slopes = [slope for slope in table.column("slope") if slope is not None]
    if slopes and np.median(slopes) < _NOTICEABLE_SLOPE:
        run.note(_meaning_of(float(np.median(slopes))))

    largest_first = sorted(pairs, key=lambda value: -pairs[value][1].mean())
    for value in largest_first[:_MOST_STRUCTURES_PLOTTED]:
        found, true = pairs[value]
        name = run.structures[value].name
        run.plots[f"volumes_{value}"] = _scatter(f"{name}: found against traced volume", found, true)
        run.plots[f"bland_altman_{value}"] = bland_altman_plot(f"{name}: found less traced volume", found, true)


def _meaning_of(slope: float) -> str:
    if slope <= 0:
        return "Found volumes do not rise with the traced ones here, so do not use them to compare people."
    return (
        f"Found volumes rise by {slope:.2f} per unit of traced volume (the median slope): fusion pulls them toward the "
        f"library's mean, so a study would see about {slope:.0%} of a true difference between groups. More, and more "
        "varied, atlases lessen that."
    )


def _scatter(title: str, found: Array, true: Array) -> Plot:
    ends = np.array([true.min(), true.max()])
    series = {"atlases": np.column_stack([true, found]), "equal": np.column_stack([ends, ends])}
    slope = slope_with_interval(true, found)[0]
    if np.isfinite(slope):
        series["fitted"] = np.column_stack([ends, found.mean() + slope * (ends - true.mean())])
    points = {name: [[plain(x), plain(y)] for x, y in line] for name, line in series.items()}
    return Plot(title, "traced, mm³", "found, mm³", points, dots=["atlases"])
