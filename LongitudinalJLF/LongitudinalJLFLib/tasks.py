"""The LongitudinalJLF module's task."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

from atlasfusion.errors import bad_input
from atlasfusion.options.methods import LongitudinalOptions
from LabelFusionLib.scene.cohort import export_cohort
from LabelFusionLib.scene.export import export_atlases, require
from LabelFusionLib.scene.module_logic import Atlases, Structures, selection
from LabelFusionLib.scene.task import Node, Task

from .dates import checked_dates
from .load import Visit, load_visits
from .sequences import dates_of, is_sequence, scans_of


def start_visits(
    scene: Any,
    visits: Node | Sequence[Node],
    *,
    atlases: Atlases,
    dates: Sequence[object] | None = None,
    leave_out: Collection[str] = (),
    structures: Structures = (),
    **options: Any,
) -> Task:
    """`visits` are volume nodes, or a Sequence node of them. The outcome is the table of visits."""
    LongitudinalOptions.resolve(**options)
    given: Any = visits
    if is_sequence(given):
        volumes, needed = scans_of(given), [given]
        titles = [f"{given.GetName()} {value}" for value in dates_of(given)]  # its items tend to share one name
        dates = list(dates_of(given).values()) if dates is None else dates
    else:
        volumes = needed = list(given) if isinstance(given, Sequence) else [given]
        for volume in volumes:
            require(volume, "vtkMRMLScalarVolumeNode", "a volume node")
        titles = [volume.GetName() for volume in volumes]
    if len(volumes) < 2:
        raise bad_input("Visits", f"got {len(volumes)}", "Give at least two volume nodes, or a Sequence of them")
    texts = checked_dates(dates, titles)
    with Task(scene) as task:
        task.needs(*needed)
        files, sources = export_cohort(task, volumes)
        arguments = {
            "scans": files,
            "dates": texts,
            "atlases": export_atlases(task, atlases),
            **selection(leave_out, structures),
            "output": task.output,
        }
        known = {
            name: Visit(title, date, space.warped)
            for (name, (_, space)), title, date in zip(
                sources.items(), titles, texts or [""] * len(titles), strict=True
            )
        }
        return task.start("longitudinal", arguments | options, lambda: load_visits(scene, task.output, known))
