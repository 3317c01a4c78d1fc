"""A study in the scene: a table of its cases, from which each can be opened, with its other tables and plots."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from atlasfusion.data.case import CaseRecord, Verdict
from atlasfusion.data.run import Run
from atlasfusion.data.table import Table
from atlasfusion.io.formats.segmentations import layered_image, write_segmentation
from atlasfusion.io.inputs.scans import find_scans
from atlasfusion.io.outputs.case_files import base_of
from atlasfusion.io.outputs.layout import STATE
from atlasfusion.io.outputs.records import read_run
from atlasfusion.io.outputs.standing import count_of_verdicts, review_of
from atlasfusion.io.paths import fingerprint, identity

from .export import export_volume, volume_grid
from .labels import is_edited, labels_of, unsaved_labels
from .load import fill_volume, load_result, read_nrrd
from .nodes import Node, add_node, nodes_of
from .records import Member, cases_of, members_of, scene_study
from .result import SceneResult
from .space import Space
from .tables import fill_companion_table, rearranged, show_charts
from .task import Task

_MOST_COLUMNS = 12
_FIRST_COLUMNS = {
    "longitudinal": ("name", "visit", "change_percent", "percent_per_year", "volume_mm3", "mm3_per_year", "years"),
    "raters agreement": ("name", "rater", "other_rater", "of", "dice", "bias_percent", "icc", "low_95", "high_95"),
}

Sources = dict[str, tuple[Node, Space]]
"""Scans from the scene, by the names that their results get."""


def export_cohort(task: Task, volumes: Sequence[Node]) -> tuple[list[Path], Sources]:
    files = [export_volume(task, volume) for volume in volumes]
    return files, {source.name: (v, Space.of(v)) for source, v in zip(find_scans(files), volumes, strict=True)}


def cohort_of_scans(scene: Any, volumes: Sequence[Node]) -> SceneResult | None:
    """Give the latest cohort in the scene that has a result for any of these scans."""
    cohorts = [cohort for cohort in _cohorts(scene) if cohort.record["folder"] == ""]
    return next((c for c in cohorts[::-1] if any(own.scan in volumes for own in members_of(c).values())), None)


def cohort_of_folder(scene: Any, folder: Path, title: str) -> SceneResult:
    """Give the one node that stands for a study's folder in the scene. It is made if there is none."""
    cohort = known_cohort(scene, folder) or new_cohort(scene, title)
    cohort.amend(folder=str(folder.absolute()))
    return cohort


def known_cohort(scene: Any, folder: Path) -> SceneResult | None:
    with_folders = (cohort for cohort in _cohorts(scene) if cohort.record["folder"])
    return next((own for own in with_folders if identity(Path(own.record["folder"])) == identity(folder)), None)


def _cohorts(scene: Any) -> list[SceneResult]:
    return [own for own in map(SceneResult, nodes_of(scene, "vtkMRMLTableNode")) if "folder" in own.record]


def new_cohort(scene: Any, title: str) -> SceneResult:
    cohort = SceneResult(add_node(scene, "vtkMRMLTableNode", title))
    cohort.describe(cases=[], tables=[])
    return cohort


def is_decided_or_edited(result: SceneResult) -> bool:
    """Say whether a person has decided or edited it, so that no run may replace it."""
    return bool(result.record.get("decision") or is_edited(result) or unsaved_labels(result))


def export_users_labels(task: Task, name: str, volume: Node, member: Member) -> None:
    """Put the user's labels for a scan into the task's study, which then keeps them. A rejected scan gets none."""
    labels = labels_of(member.result, member.scan)
    layers = np.zeros_like(labels.layers[:1]) if member.result.record.get("decision") == "rejected" else labels.layers
    grid = volume_grid(volume) if member.scan is volume else labels.grid
    (task.output / STATE).mkdir(parents=True, exist_ok=True)
    write_segmentation(task.output / "labels" / name, layered_image(layers, grid), labels.structures)


def load_cohort(scene: Any, folder: Path, title: str, sources: Sources) -> Node:
    """Load the table of cases. Scans that are in the scene get their results now; the others when they are opened.

    A cohort that the scene has already is added to, and keeps what the user has decided or edited.
    """
    run = read_run(folder / "run.json")
    if not run.cases:
        return load_findings(scene, run, title, {name: volume.GetName() for name, (volume, _) in sources.items()}).node
    if sources:
        cohort = cohort_of_scans(scene, [volume for volume, _ in sources.values()]) or new_cohort(scene, title)
        _load_cases(cohort, folder, run, sources)
        names = {name: volume.GetName() for name, (volume, _) in sources.items()}
        _describe(cohort, run, names)
        study = scene_study(cohort)
        show_study(cohort, study, {case.number: case for case in study.cases})
        show_charts(cohort, list(run.plots.values()), {})
    else:
        cohort = cohort_of_folder(scene, folder, title)
        show_study(cohort, run, cases_of(cohort, run))
    for name in run.images:
        node = cohort.companion(name, "vtkMRMLScalarVolumeNode", f"{title} {name.replace('/', ' ')}")
        fill_volume(node, read_nrrd(folder / f"{name}.nrrd"), Space.world())
    return cohort.node


def _load_cases(cohort: SceneResult, folder: Path, run: Run, sources: Sources) -> None:
    scene, cases = cohort.node.GetScene(), cohort.record["cases"]
    earlier = {member.scan: member.result for member in members_of(cohort).values()}
    for index, case in enumerate(run.cases):
        volume, space = sources[case.name]
        if volume not in earlier:
            node = load_result(scene, folder, space, f"{volume.GetName()} segmentation", volume, index=index)
            node.SetDisplayVisibility(False)
            cohort.link(f"case_{len(cases)}", node)
            cases.append([case.name, case.scan_hash])
        elif not is_decided_or_edited(earlier[volume]) and not (case.traced and not case.key):
            load_result(scene, folder, space, "", volume, earlier[volume].node, index)
    cohort.amend(cases=cases, folder="")


def load_findings(scene: Any, run: Run, title: str, names: Mapping[str, str]) -> SceneResult:
    """Load the tables and plots of a run that made no labels. `names` are what the user knows its scans as."""
    result = new_cohort(scene, title)
    show_tables(result, _tables(run), names)
    show_charts(result, list(run.plots.values()), {own.name: own.color for own in run.structures.values()})
    _describe(result, run, names)
    return result


def show_study(cohort: SceneResult, study: Run, cases: Mapping[int, CaseRecord]) -> bool:
    """Fill a cohort's tables and plots from its study as that stands. Gives whether anything has changed.

    `cases` are by their place in the cohort, which is their row in the first table.
    """
    tables = {"cases": _cases(study, cases, cohort.record["cases"]), **_tables(study)}
    shown = fingerprint(list(map(dataclasses.asdict, tables.values())))
    if cohort.record.get("folder"):
        _describe(cohort, study, {})
    if shown == cohort.record.get("shown"):
        return False
    show_tables(cohort, tables, {})
    if study.plots:
        show_charts(cohort, list(study.plots.values()), {own.name: own.color for own in study.structures.values()})
    lacking = cohort.record.get("failures", 0)
    verdicts = count_of_verdicts(study.cases) + (f", {lacking} without a result" if lacking else "")
    cohort.amend(shown=shown, verdict="failed" if lacking else _worst_verdict(study), verdicts=verdicts)
    return True


def _describe(result: SceneResult, run: Run, names: Mapping[str, str]) -> None:
    failures = [f"{names.get(name, name)} has no result. {why}" for name, why in run.failures.items()]
    result.amend(command=run.command, warnings=run.warnings + failures, notes=run.notes, failures=len(failures))


def _tables(run: Run) -> dict[str, Table]:
    first = _FIRST_COLUMNS.get(run.command)
    return {key: rearranged(table, first) if first else table for key, table in run.tables.items() if table.rows}


def show_tables(result: SceneResult, tables: Mapping[str, Table], names: Mapping[str, str]) -> None:
    """Fill a result's table nodes. The first table goes into the result's own node."""
    result.link(next(iter(tables)), result.node)
    for key, table in tables.items():
        rows = [[names.get(cell, cell) if isinstance(cell, str) else cell for cell in row] for row in table.rows]
        fill_companion_table(result, key, Table(table.title, table.columns, rows))
    result.amend(tables=list(tables))


def _worst_verdict(study: Run) -> Verdict | None:
    return min(study.cases, key=lambda case: case.rank).verdict if study.cases else None


def _cases(study: Run, cases: Mapping[int, CaseRecord], listed: Sequence[Sequence[str]]) -> Table:
    structures = study.structures if len(study.structures) <= _MOST_COLUMNS else {}
    columns = ["scan", "verdict", "expected_dice", "total_mm3", *(f"{own.name} mm3" for own in structures.values())]
    is_mixed = len({(case.library, case.settings) for case in cases.values()}) > 1
    columns += ["review", "library", "settings", "why"] if is_mixed else ["review", "why"]

    def row(index: int) -> list[object]:
        if not (case := cases.get(index)):
            return [base_of(listed[index][0]), *[None] * (len(columns) - 2), "Its result was deleted."]
        figures = [case.expected_dice, case.total_volume, *map(case.volumes.get, structures)]
        source = [case.library, case.settings] if is_mixed else []
        why = "" if case.verdict == "good" else case.reason
        return [base_of(case.name), case.verdict or "", *figures, review_of(case), *source, why]

    return Table.of("Cases", columns, map(row, range(len(listed))))
