"""The GroupwiseSeg module's tasks."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from atlasfusion.errors import bad_input
from LabelFusionLib.scene.cohort import Sources, export_cohort, load_cohort
from LabelFusionLib.scene.export import export_atlases
from LabelFusionLib.scene.module_logic import Atlases, Structures, selection
from LabelFusionLib.scene.space import Space
from LabelFusionLib.scene.task import Node, Task

_TITLES = {"groupwise": "Groupwise fusion", "latent": "Latent atlas", "suggest": "Scans to trace"}


def start_cohort(
    scene: Any,
    function: str,
    scans: str | os.PathLike[str] | Sequence[Node],
    *,
    atlases: Atlases | None = None,
    leave_out: Collection[str] = (),
    structures: Structures = (),
    folder: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Task:
    """`scans` are volume nodes, or a folder; the results for a folder stay on disk, in `folder`."""
    with Task(scene) as task:
        sources: Sources = {}
        if isinstance(scans, str | os.PathLike):
            files: Any = Path(scans).absolute()
            task.output = Path(folder).absolute() if folder else task.output
        elif scans:
            files, sources = export_cohort(task, scans)
            task.needs(*scans)
            if options.get("sphere") is not None:
                centre = Space.of(scans[0]).transform_from(None).TransformPoint(np.array(options["sphere"][:3], float))
                options["sphere"] = [*centre, *options["sphere"][3:]]
        else:
            raise bad_input("scans", "the list is empty", "Give at least one volume node")
        arguments = {"scans": files, "output": task.output, **selection(leave_out, structures)}
        arguments["atlases"] = None if atlases is None else export_atlases(task, atlases)
        return task.start(
            function, arguments | options, lambda: load_cohort(scene, task.output, _TITLES[function], sources)
        )
