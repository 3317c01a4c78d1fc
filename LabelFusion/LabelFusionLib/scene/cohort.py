"""Many scans' results in the scene: a table of cases, from which each can be opened."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from atlasfusion.data.case import Verdict
from atlasfusion.data.run import Run
from atlasfusion.data.table import Table
from atlasfusion.io.formats.images import read_image
from atlasfusion.io.inputs.scans import find_scans
from atlasfusion.io.outputs.records import read_run
from atlasfusion.io.outputs.summary import count_of_verdicts
from atlasfusion.io.paths import stem

from .export import export_volume
from .load import fill_volume, load_result
from .plots import add_charts
from .result import SceneResult
from .space import Space
from .tables import fill_table, rearranged
from .task import Node, Task

_MOST_COLUMNS = 12

Sources = dict[str, tuple[Node, Space]]
"""Scans from the scene, by the names that their results get."""


def export_cohort(task: Task, volumes: Sequence[Node]) -> tuple[list[Path], Sources]:
    files = [export_volume(task, volume) for volume in volumes]
    return files, {source.name: (v, Space.of(v)) for source, v in zip(find_scans(files), volumes, strict=True)}


def load_cohort(scene: Any, folder: Path, title: str, sources: Sources) -> Node:
    """The table of cases. Scans that are in the scene get their results now; the others when they are opened."""
    run = read_run(folder / "run.json")
    result = load_findings(scene, run, title, {name: volume.GetName() for name, (volume, _) in sources.items()})
    for index, case in enumerate(run.cases if sources else []):
        volume, space = sources[case.name]
        node = load_result(scene, folder, space, f"{volume.GetName()} segmentation", volume, index=index)
        node.SetDisplayVisibility(False)
        result.link(f"case_{index}", node)
    for name in run.images:
        node = result.companion(name, "vtkMRMLScalarVolumeNode", f"{title} {name.replace('/', ' ')}")
        fill_volume(node, read_image(folder / f"{name}.nrrd"), Space.world())
    result.amend(folder="" if sources else str(folder))
    return result.node


def load_findings(scene: Any, run: Run, title: str, names: Mapping[str, str], first: Sequence[str] = ()) -> SceneResult:
    """What belongs to a whole run: its table of cases, its other tables with these columns `first`, and its plots.

    `names` are what the user knows the cases as.
    """
    result = SceneResult(scene.AddNewNodeByClass("vtkMRMLTableNode", scene.GenerateUniqueName(title)))
    tables = {"cases": _cases(run, names)} if run.cases else {}
    for key, table in run.tables.items():
        if table.rows:
            tables[key] = rearranged(table, first) if first else table
    result.link(next(iter(tables)), result.node)
    for key, table in tables.items():
        rows = [[names.get(cell, cell) if isinstance(cell, str) else cell for cell in row] for row in table.rows]
        fill_table(result.companion(key, "vtkMRMLTableNode", f"{title} {key}"), Table(table.title, table.columns, rows))
    colors = {structure.name: structure.color for structure in run.structures.values()}
    add_charts(result, list(run.plots.values()), colors)
    result.describe(
        command=run.command,
        verdict=_worst_verdict(run),
        verdicts=count_of_verdicts(run.cases) + (f", {len(run.failures)} without a result" if run.failures else ""),
        warnings=run.warnings + [f"{names.get(name, name)} has no result. {why}" for name, why in run.failures.items()],
        notes=run.notes,
        tables=list(tables),
        cases=[[case.name, case.scan_hash] for case in run.cases],
    )
    return result


def _worst_verdict(run: Run) -> Verdict | None:
    if not run.cases:
        return None
    return "failed" if run.failures else min(run.cases, key=lambda case: case.rank).verdict


def _cases(run: Run, names: Mapping[str, str]) -> Table:
    structures = run.structures if len(run.structures) <= _MOST_COLUMNS else {}
    volumes = [f"{structure.name} mm3" for structure in structures.values()]
    rows = [
        [
            names.get(case.name, stem(case.name)),
            case.verdict or "",
            case.expected_dice,
            case.total_volume,
            *(case.volumes[value] for value in structures),
            "" if case.verdict == "good" else case.reason,
        ]
        for case in run.cases
    ]
    return Table.of("Cases", ["scan", "verdict", "expected_dice", "total_mm3", *volumes, "why"], rows)
