"""The MultiRater module's tasks. Training is LabelFusion's `start_train`."""

from __future__ import annotations

import itertools
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from atlasfusion.data.structure import default_structure
from atlasfusion.data.table import Table
from atlasfusion.io.outputs.records import read_run
from atlasfusion.methods.raters import CONSENSUS
from atlasfusion.options.methods import RatersOptions
from LabelFusionLib.scene.cohort import load_findings
from LabelFusionLib.scene.export import atlas_arguments, export_volume
from LabelFusionLib.scene.labels import voxel_counts
from LabelFusionLib.scene.load import fill_segmentation, load_result, read_case
from LabelFusionLib.scene.module_logic import Structures, Tracings
from LabelFusionLib.scene.nodes import Node, add_node
from LabelFusionLib.scene.result import SceneResult
from LabelFusionLib.scene.space import Space
from LabelFusionLib.scene.tables import fill_companion_table
from LabelFusionLib.scene.task import Task

_CONSENSUS_OPACITY = 0.3
"""More than other results have, since it has no outline."""
# From Okabe and Ito's palette, which stays distinct with colour blindness.
_COLORS = [(0.84, 0.37, 0.0), (0.0, 0.45, 0.7), (0.0, 0.62, 0.45), (0.8, 0.47, 0.65), (0.94, 0.89, 0.26)]


def start_agreement(
    scene: Any,
    *,
    atlases: Tracings,
    leave_out: Collection[str] = (),
    structures: Structures = (),
    threads: int | None = None,
) -> Task:
    """Compare the raters. The outcome is the table of overlaps, which refers to the other tables and the plots."""

    def load(folder: Path) -> Node:
        return load_findings(scene, read_run(folder / "run.json"), "Rater agreement", {}).node

    with Task(scene) as task:
        arguments = {**atlas_arguments(task, atlases, leave_out, structures), "threads": threads}
        return task.start("raters.agreement", arguments | {"output": task.output}, lambda: load(task.output))


def start_segment(
    scene: Any,
    volume: Node,
    *,
    atlases: Tracings,
    model: str | os.PathLike[str],
    leave_out: Collection[str] = (),
    structures: Structures = (),
    **options: Any,
) -> Task:
    """Segment a scan as each rater would. The outcome is the consensus."""
    RatersOptions.resolve(**options)
    with Task(scene) as task:
        scan, space = export_volume(task, volume), Space.of(volume)
        task.needs(volume)
        arguments = {
            "scans": scan,
            "model": Path(model).absolute(),
            **atlas_arguments(task, atlases, leave_out, structures),
            "output": task.output,
        }
        return task.start("raters.segment", arguments | options, lambda: load_raters(scene, task.output, space, volume))


def load_raters(scene: Any, folder: Path, space: Space, scan: Node) -> Node:
    """Load the consensus, filled. It refers to each rater's result, which is an outline in that rater's colour."""
    run = read_run(folder / "run.json")
    cases = {case.name.partition("/")[0]: case for case in run.cases if case.name.count("/") == 1}
    index = run.cases.index(consensus := cases.pop(CONSENSUS))
    result = SceneResult(load_result(scene, folder, space, f"{scan.GetName()} consensus", scan, index=index))
    result.node.GetDisplayNode().SetVisibility2DOutline(False)
    result.node.GetDisplayNode().SetOpacity2DFill(_CONSENSUS_OPACITY)
    colors = itertools.chain(_COLORS, (default_structure(number).color for number in itertools.count()))
    for (rater, record), color in zip(cases.items(), colors, strict=False):
        case = read_case(folder, record)
        node = add_node(scene, "vtkMRMLSegmentationNode", f"{scan.GetName()} as {rater}")
        fill_segmentation(node, case.labels, case.structures, space)
        SceneResult(node).describe(command=run.command, rater=rater, color=color, voxels=voxel_counts(node))
        _outline(node, color)
        result.link_all("outlines", [node])
    rows = [
        [structure.name, *(case.volumes[value] for case in cases.values())]
        for value, structure in run.structures.items()
    ]
    table = Table.of("Volumes by rater", ["name", *(f"{rater} mm3" for rater in cases)], rows)
    fill_companion_table(result, "raters", table)
    own = [f"{r}: {text}" for r, case in cases.items() for text in case.warnings if text not in consensus.warnings]
    warnings, notes = run.warnings + result.record["warnings"] + own, run.notes + result.record["notes"]
    result.amend(warnings=warnings, notes=notes, tables=["raters"])
    return result.node


def _outline(node: Node, color: tuple[float, ...]) -> None:
    """Show a segmentation as outlines of one colour. The segments keep their own colours, for export."""
    display = node.GetDisplayNode()
    display.SetVisibility2DFill(False)
    display.SetSliceIntersectionThickness(2)
    for segment in node.GetSegmentation().GetSegmentIDs():
        display.SetSegmentOverrideColor(segment, *color)
