"""Change over time, as tables and plots."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...data.case import CaseRecord
from ...data.run import Run
from ...data.structure import Structure
from ...data.table import Plot, Table, listed, plain
from ...geometry.grid import Array
from ...io.inputs.studies import Person

_MOST_PEOPLE_PLOTTED = 8


@dataclass(frozen=True, eq=False)
class _Course:
    """One person's volumes over time."""

    person: Person
    volumes: Array
    """(visits, structures), in cubic millimetres. NaN where the scan failed, or the structure is not wholly in view."""

    @classmethod
    def of(cls, person: Person, cases: Mapping[str, CaseRecord]) -> _Course:
        records = [cases[visit.source.name] for visit in person.visits]
        return cls(person, np.array([list(map(record.usable_volume, record.volumes)) for record in records], float))

    @property
    def baseline(self) -> Array:
        """Each structure's first usable volume."""
        first = np.isfinite(self.volumes).argmax(axis=0)
        return self.volumes[first, np.arange(len(first))]

    @property
    def percent_change(self) -> Array:
        """`100 (V / V_baseline - 1)`; NaN where a volume is not usable, or the baseline is zero."""
        return 100 * (self.volumes / np.where(self.baseline > 0, self.baseline, np.nan) - 1)

    @property
    def totals(self) -> Array:
        """At each visit, over the structures that are usable at any; NaN where one of those is not."""
        measured = np.isfinite(self.baseline)
        return self.volumes[:, measured].sum(axis=1) if measured.any() else self.volumes[:, 0]

    @property
    def years(self) -> list[float | None]:
        return [visit.years for visit in self.person.visits]


def describe_change(run: Run, people: Sequence[Person]) -> None:
    """Add the tables "change" and, where there are dates, "rates", and the plots."""
    cases = {case.name: case for case in run.cases}
    courses = [
        _Course.of(person, cases) for person in people if all(visit.source.name in cases for visit in person.visits)
    ]
    run.tables["change"] = Table.of(
        "Change from baseline",
        ["subject", "label", "name", "visit", "scan", "years", "volume_mm3", "change_percent"],
        (row for course in courses for row in _change_rows(course, run.structures)),
    )
    if rates := [row for course in courses for row in _rate_rows(course, run.structures)]:
        run.tables["rates"] = Table.of(
            "Yearly rates", ["subject", "label", "name", "mm3_per_year", "percent_per_year"], rates
        )
    run.plots |= _plots(courses, [structure.name for structure in run.structures.values()])
    run.note(*_omissions(run))


def _omissions(run: Run) -> Iterator[str]:
    """What the tables and plots leave out, and why."""
    if failed := [case.name for case in run.cases if case.verdict == "failed"]:
        yield f"Change, rates and plots leave out {listed(failed)}, whose segmentation failed."
    cut = {value for case in run.cases if case.verdict != "failed" for value in case.cut_by_field_of_view}
    if names := [structure.name for value, structure in run.structures.items() if value in cut]:
        yield f"Change, rates and plots leave out {listed(names)} at the visits where the field of view cuts it."


def _change_rows(course: _Course, structures: Mapping[int, Structure]) -> Iterator[list[object]]:
    percents = course.percent_change
    for k, (value, structure) in enumerate(structures.items()):
        for n, visit in enumerate(course.person.visits):
            when = [n + 1, visit.source.name, visit.years]
            yield [course.person.name, value, structure.name, *when, course.volumes[n, k], percents[n, k]]


def _rate_rows(course: _Course, structures: Mapping[int, Structure]) -> Iterator[list[object]]:
    """The slope of the least-squares line through the usable visits, also as a share of the baseline."""
    if not course.years[-1]:
        return
    years = np.array(course.years, float)
    for volumes, baseline, (value, structure) in zip(
        course.volumes.T, course.baseline, structures.items(), strict=True
    ):
        usable = np.isfinite(volumes)
        slope = np.polyfit(years[usable], volumes[usable], 1)[0] if len(set(years[usable])) > 1 else np.nan
        yield [course.person.name, value, structure.name, slope, 100 * slope / baseline if baseline else None]


def _plots(courses: Sequence[_Course], names: Sequence[str]) -> dict[str, Plot]:
    """Each structure for a few people, and each person's total for many."""
    dated = all(course.years[0] is not None for course in courses)
    time_label = "years" if dated else "visit"

    def points(course: _Course, values: Array) -> list[list[float]]:
        times = course.years if dated else range(1, len(values) + 1)
        return [[plain(time), plain(value)] for time, value in zip(times, values, strict=True) if np.isfinite(value)]

    if len(courses) > _MOST_PEOPLE_PLOTTED:
        totals = {course.person.name: points(course, course.totals) for course in courses}
        return {"volumes": Plot("Total volume over time", time_label, "mm³", totals)}
    plots = {}
    for number, course in enumerate(courses, 1):
        who = f"{course.person.name}: " if course.person.name else ""
        largest_first = [k for k in np.argsort(-course.baseline, kind="stable") if np.isfinite(course.baseline[k])]
        volumes = {names[k]: points(course, course.volumes[:, k]) for k in largest_first}
        changes = {names[k]: points(course, course.percent_change[:, k]) for k in largest_first}
        plots[f"volumes_{number}"] = Plot(f"{who}Volume over time", time_label, "mm³", volumes)
        plots[f"change_{number}"] = Plot(f"{who}Change from baseline", time_label, "%", changes)
    return plots
