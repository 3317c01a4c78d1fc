"""Change over time, as tables and plots."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...data.run import Run
from ...data.structure import Structure
from ...data.table import Plot, Table, plain
from ...geometry.grid import Array
from ...io.inputs.studies import Person

_MOST_PEOPLE_PLOTTED = 8


@dataclass(frozen=True, eq=False)
class _Course:
    """One person's volumes over time."""

    person: Person
    volumes: Array
    """(visits, structures), in cubic millimetres."""

    @property
    def percent_change(self) -> Array:
        """From the first visit: `100 (V / V_first - 1)`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return 100 * (self.volumes / self.volumes[0] - 1)

    @property
    def years(self) -> list[float | None]:
        return [visit.years for visit in self.person.visits]


def describe_change(run: Run, people: Sequence[Person]) -> None:
    """Add the tables "change" and, where there are dates, "rates", and the plots."""
    cases = {case.name: case for case in run.cases}
    courses = [
        _Course(person, np.array([list(cases[visit.source.name].volumes.values()) for visit in person.visits]))
        for person in people
        if all(visit.source.name in cases for visit in person.visits)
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


def _change_rows(course: _Course, structures: Mapping[int, Structure]) -> Iterator[list[object]]:
    percents = course.percent_change
    for k, (value, structure) in enumerate(structures.items()):
        for n, visit in enumerate(course.person.visits):
            when = [n + 1, visit.source.name, visit.years]
            yield [course.person.name, value, structure.name, *when, course.volumes[n, k], percents[n, k]]


def _rate_rows(course: _Course, structures: Mapping[int, Structure]) -> Iterator[list[object]]:
    """The slope of the least-squares line through the visits, also as a share of the first volume."""
    if not course.years[-1]:
        return
    for volumes, (value, structure) in zip(course.volumes.T, structures.items(), strict=True):
        slope = np.polyfit(np.array(course.years, float), volumes, 1)[0]
        yield [course.person.name, value, structure.name, slope, 100 * slope / volumes[0] if volumes[0] else None]


def _plots(courses: Sequence[_Course], names: Sequence[str]) -> dict[str, Plot]:
    """Each structure for a few people, and each person's total for many."""
    dated = all(course.years[0] is not None for course in courses)
    time_label = "years" if dated else "visit"

    def points(course: _Course, values: Array) -> list[list[float]]:
        times = course.years if dated else range(1, len(values) + 1)
        return [[plain(time), plain(value)] for time, value in zip(times, values, strict=True) if np.isfinite(value)]

    if len(courses) > _MOST_PEOPLE_PLOTTED:
        totals = {course.person.name: points(course, course.volumes.sum(axis=1)) for course in courses}
        return {"volumes": Plot("Total volume over time", time_label, "mm³", totals)}
    plots = {}
    for number, course in enumerate(courses, 1):
        who = f"{course.person.name}: " if course.person.name else ""
        largest_first = np.argsort(-course.volumes[0], kind="stable")
        volumes = {names[k]: points(course, course.volumes[:, k]) for k in largest_first}
        changes = {names[k]: points(course, course.percent_change[:, k]) for k in largest_first}
        plots[f"volumes_{number}"] = Plot(f"{who}Volume over time", time_label, "mm³", volumes)
        plots[f"change_{number}"] = Plot(f"{who}Change from baseline", time_label, "%", changes)
    return plots
