"""The GroupwiseSeg module's tasks."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from atlasfusion.errors import bad_input
from LabelFusionLib.scene.cohort import (
    Sources,
    cohort_of_scans,
    export_cohort,
    export_users_labels,
    is_decided_or_edited,
    known_cohort,
    load_cohort,
)
from LabelFusionLib.scene.export import atlas_arguments
from LabelFusionLib.scene.module_logic import Atlases, Structures
from LabelFusionLib.scene.nodes import Node
from LabelFusionLib.scene.records import members_of
from LabelFusionLib.scene.result import SceneResult
from LabelFusionLib.scene.review import queue_of
from LabelFusionLib.scene.space import Space
from LabelFusionLib.scene.task import Task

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
    """Start a method on volume nodes, or on a folder of scans. The results for a folder stay on disk, in `folder`."""
    with Task(scene) as task:
        sources: Sources = {}
        if isinstance(scans, str | os.PathLike):
            files: Any = Path(scans).absolute()
            task.output = Path(folder).absolute() if folder else task.output
            if earlier := known_cohort(scene, task.output):
                queue_of(earlier).save_edits()
        elif scans:
            files, sources = export_cohort(task, scans)
            task.needs(*scans)
            if function != "suggest" and (earlier := cohort_of_scans(scene, scans)):
                _export_decided(task, earlier, sources)
            if options.get("sphere") is not None:
                centre = Space.of(scans[0]).transform_from(None).TransformPoint(np.array(options["sphere"][:3], float))
                options["sphere"] = [*centre, *options["sphere"][3:]]
        else:
            raise bad_input("scans", "the list is empty", "Give at least one volume node")
        arguments = {"scans": files, "output": task.output, **atlas_arguments(task, atlases, leave_out, structures)}
        return task.start(
            function, arguments | options, lambda: load_cohort(scene, task.output, _TITLES[function], sources)
        )


def _export_decided(task: Task, cohort: SceneResult, sources: Sources) -> None:
    """Give the run the labels that the user has decided on. It spares those scans, and lets them help the others."""
    queue_of(cohort).standing()
    members = {member.scan: member for member in members_of(cohort).values()}
    for name, (volume, _) in sources.items():
        if volume in members and is_decided_or_edited(members[volume].result):
            export_users_labels(task, name, volume, members[volume])
