"""The LongitudinalJLF module's task."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from atlasfusion.errors import bad_input
from atlasfusion.io.formats.images import read_image, scan_hash
from atlasfusion.options.methods import LongitudinalOptions
from LabelFusionLib.scene.checking.labels import is_edited
from LabelFusionLib.scene.checking.records import members_of
from LabelFusionLib.scene.cohort import Sources, export_cohort, hand_over
from LabelFusionLib.scene.export import export_atlases, require
from LabelFusionLib.scene.module_logic import Atlases, Structures, nodes_of, selection
from LabelFusionLib.scene.result import SceneResult
from LabelFusionLib.scene.task import Node, Task

from .dates import checked_dates, dicom_dates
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
    texts = checked_dates(dates, titles) or dicom_dates(volumes)
    with Task(scene) as task:
        task.needs(*needed)
        files, sources = export_cohort(task, volumes)
        _hand_over_corrected(task, files, sources)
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


def _hand_over_corrected(task: Task, files: Sequence[Path], sources: Sources) -> None:
    """A visit that the user has corrected or accepted after an earlier run keeps those labels. The latest count."""
    earlier = [own for own in map(SceneResult, nodes_of(task.scene, "vtkMRMLTableNode")) if own.linked("browser")]
    corrected = {
        visits.record["cases"][index][1]: member
        for visits in earlier
        for index, member in members_of(visits).items()
        if is_edited(member.result) or member.result.record.get("decision")
    }
    for file, (name, (volume, _)) in zip(files, sources.items(), strict=True):
        if member := corrected and corrected.get(scan_hash([read_image(file)])):
            hand_over(task, name, volume, member)
