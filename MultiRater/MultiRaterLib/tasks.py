"""The MultiRater module's tasks. Training is LabelFusion's `start_train`."""

from __future__ import annotations

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from atlasfusion.options.methods import RatersOptions
from LabelFusionLib.scene.export import export_atlases, export_volume
from LabelFusionLib.scene.module_logic import Structures, Tracings, selection
from LabelFusionLib.scene.space import Space
from LabelFusionLib.scene.task import Node, Task

from .load import load_agreement, load_raters


def start_agreement(
    scene: Any,
    *,
    atlases: Tracings,
    leave_out: Collection[str] = (),
    structures: Structures = (),
    threads: int | None = None,
) -> Task:
    with Task(scene) as task:
        arguments = {"atlases": export_atlases(task, atlases), **selection(leave_out, structures), "threads": threads}
        return task.start(
            "raters.agreement", arguments | {"output": task.output}, lambda: load_agreement(scene, task.output)
        )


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
    """The outcome is the consensus."""
    RatersOptions.resolve(**options)
    with Task(scene) as task:
        scan, space = export_volume(task, volume), Space.of(volume)
        task.needs(volume)
        arguments = {
            "scans": scan,
            "atlases": export_atlases(task, atlases),
            "model": Path(model).absolute(),
            **selection(leave_out, structures),
            "output": task.output,
        }
        return task.start("raters.segment", arguments | options, lambda: load_raters(scene, task.output, space, volume))
