"""Exporting a result from the scene, as the user has corrected it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from atlasfusion.data.run import Run
from atlasfusion.errors import bad_input
from atlasfusion.geometry.frame import frame_on
from atlasfusion.geometry.grid import Grid
from atlasfusion.io.formats.segmentations import described, layered_image
from atlasfusion.io.outputs.exports import free_paths
from atlasfusion.io.outputs.layout import DICOM_EXPORTS
from atlasfusion.io.outputs.records import write_run
from atlasfusion.io.outputs.standing import as_it_stands

from .export import export_volume, volume_grid, write_nrrd
from .labels import is_edited, labels_of, own_grid, reference_of
from .nodes import Node
from .records import Member, case_record, run_record, scan_name
from .result import SceneResult
from .space import Space
from .tables import table_of
from .task import Task, start_question


def series_of(result: SceneResult, file_of_instance: Callable[[str], str] | None = None) -> list[str]:
    """Find the DICOM series that the result's scan was loaded from, as a folder or as files. Empty if unknown.

    `file_of_instance` looks up a SOP Instance UID in Slicer's DICOM database.
    """
    scan = result.linked("scan")
    if not scan:
        raise bad_input(result.name, "a DICOM export needs its scan", "Export a label map or masks")
    instances = (scan.GetAttribute("DICOM.instanceUIDs") or "").split()
    if file_of_instance and instances:
        files = list(dict.fromkeys(map(file_of_instance, instances)))
        if all(files):
            return files
    loaded_from = []
    if (storage := scan.GetStorageNode()) and storage.GetFileName():  # with Add Data
        others = map(storage.GetNthFileName, range(storage.GetNumberOfFileNames()))
        loaded_from = list(dict.fromkeys([storage.GetFileName(), *others]))
    arguments = {"scan_file": result.record.get("scan_file"), "loaded_from": loaded_from}
    return start_question("find_series", arguments).wait()["series"]


def require_counted(result: SceneResult) -> None:
    case = case_record(result)
    if not case.counts:
        cause = "it is rejected" if case.review else "it failed"
        raise bad_input(case.name, cause, "Accept or correct it, to export it")


def start_export(scene: Any, result: SceneResult, kind: str, folder: str, series: Sequence[str] = ()) -> Task:
    """Export a "report", or a `kind` that `export_edited` takes. The task's remarks say where it went.

    The labels lie where the scan's own file does, whatever transform both are under in the scene.
    """
    if kind == "report":
        run = run_record(result)
        run.tables = {key: table_of(node) for key in result.record.get("tables", []) if (node := result.linked(key))}
        _, (path,) = free_paths(kind, scan_name(result), Path(folder))
        return start_report(scene, as_it_stands([run], [case_record(result)]), [Member.of(result)], path)
    require_counted(result)
    volume = reference_of(result)
    if kind in DICOM_EXPORTS and Space.of(volume).warped:  # which is how Slicer loads a tilted or uneven series
        remedy = "Segment the series with the command's --export, or export a label map"
        raise bad_input(volume.GetName(), "it is under a non-linear transform, and so not on its series' grid", remedy)
    with Task(scene) as task:
        grid = own_grid(volume)
        arguments = {
            "kind": kind,
            "labels": _write_labels(task, result, grid),
            "name": scan_name(result),
            "output": Path(folder).absolute(),
            "edited": is_edited(result),
        }
        if kind in DICOM_EXPORTS:
            arguments |= {"scan": export_volume(task, volume, grid), "series": list(series)}
        return task.start("atlasfusion.methods.panel_export:export", arguments, lambda: None)


def start_report(scene: Any, study: Run, members: Sequence[Member], path: Path) -> Task:
    """Write the report of results in the scene, as they stand. `members` are those of the study's cases."""
    with Task(scene) as task:

        def files(member: Member) -> list[Path | None]:
            reference = member.scan or member.confidence or reference_of(member.result)
            grid = volume_grid(reference)
            volumes = (member.scan, member.confidence)
            fitting = [own and frame_on(volume_grid(own)).grid.same_as(frame_on(grid).grid) for own in volumes]
            copies = [export_volume(task, own) if fits else None for own, fits in zip(volumes, fitting, strict=True)]
            return [_write_labels(task, member.result, grid, reference), *copies]

        write_run(task.folder / "run.json", study)
        arguments = {"study": task.folder / "run.json", "cases": list(map(files, members)), "output": path.absolute()}
        return task.start("atlasfusion.methods.panel_export:report", arguments, lambda: None)


def _write_labels(task: Task, result: SceneResult, grid: Grid, volume: Node = None) -> Path:
    labels, path = labels_of(result, volume), task.file_for(result.node, ".seg.nrrd")
    if not labels.structures:
        raise bad_input(result.name, "it has no segments", "Run the module again")
    return write_nrrd(path, described(layered_image(labels.layers, grid), labels.structures), result.name)
