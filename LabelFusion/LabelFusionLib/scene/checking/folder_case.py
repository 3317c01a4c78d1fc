"""A cohort's cases, each read from its output folder when it is asked for, with its correction if it has one."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from atlasfusion.data.case import Case, CaseRecord
from atlasfusion.data.review import Correction
from atlasfusion.data.run import Run
from atlasfusion.data.scan import Scan
from atlasfusion.data.segmentation import Segmentation
from atlasfusion.errors import InputError, bad_input
from atlasfusion.io.formats.dicom.folders import is_pick, is_series
from atlasfusion.io.formats.segmentations import read_segmentation
from atlasfusion.io.inputs.scans import ScanSource, read_scan
from atlasfusion.io.outputs.folder import load_case
from atlasfusion.io.outputs.records import read_run
from atlasfusion.io.outputs.review import in_force, read_reviews
from atlasfusion.io.paths import image_suffix, stem
from atlasfusion.runtime.own_packages import borrowed_packages

from ..load import fill_volume, show_case
from ..module_logic import remove_segments
from ..result import CONFIDENCE, MAPS, SceneResult
from ..space import Space
from ..task import Node
from .labels import Labels, is_edited, labels_of

_LEVELS_MOVED = 4
"""How many of the folders above a scan's file may have moved along with it."""


def run_of(cohort: SceneResult) -> Run:
    """From the cohort's folder, which must still hold the same scans' results."""
    folder = Path(cohort.record["folder"])
    run = read_run(folder / "run.json")
    if [[case.name, case.scan_hash] for case in run.cases] != cohort.record["cases"]:
        raise bad_input(folder, "another run has replaced these results", "Open the folder again")
    return run


def case_title(name: str) -> str:
    """A rater's results are named with a folder, which stays."""
    return name.removesuffix(image_suffix(name))


def open_case(cohort: SceneResult, index: int) -> Node:
    """A case's segmentation. One that is read from disk replaces those read before, unless they have unsaved edits."""
    node = read_case(cohort, index)()
    drop_other_cases(cohort, index)
    return node


@borrowed_packages()
def read_case(cohort: SceneResult, index: int) -> Callable[[], Node]:
    """Read what the scene lacks of a case. The function that this gives puts it there, and gives its segmentation."""
    present = cohort.linked(f"case_{index}")
    if present and (not cohort.record["folder"] or unsaved_labels(SceneResult(present))):
        return lambda: present
    if not cohort.record["folder"]:
        name = stem(cohort.record["cases"][index][0])
        raise bad_input(name, "its result was deleted from the scene", "Run the module again")
    folder = Path(cohort.record["folder"])
    try:
        run = run_of(cohort)
    except InputError:
        if present:  # a saved scene may have outlived its folder
            return lambda: present
        raise
    record = run.cases[index]
    review = in_force(read_reviews(folder), run).get(record.name)
    correction = review.correction if review else None
    if present and _source(record, correction).items() <= SceneResult(present).record.items():
        return lambda: present
    case = load_case(folder, run, record)
    for kind, maps in case.maps.items():  # a run may have kept a map for each of a hundred labels
        case.maps[kind] = {key: make for key, make in maps.items() if f"{kind}.{key}" in MAPS}
    corrected = read_segmentation(folder / correction.file) if correction else None
    scan = _find_scan(record, [*map(Path, cohort.record.get("scan_folders", [])), *folder.parents[:_LEVELS_MOVED]])

    @borrowed_packages()
    def put_in_scene() -> Node:
        if outdated := cohort.linked(f"case_{index}"):
            remove_case(SceneResult(outdated))
        node = _add_case(cohort.node.GetScene(), run, case, scan, corrected)
        SceneResult(node).amend(**_source(record, correction))
        cohort.link(f"case_{index}", node)
        return node

    return put_in_scene


def drop_other_cases(cohort: SceneResult, index: int) -> None:
    """Those that can be read from the folder again, so that a large cohort does not fill the memory."""
    if not (cohort.record["folder"] and Path(cohort.record["folder"], "run.json").is_file()):
        return
    for other in map(SceneResult, cohort.cases()):
        if other.node is not cohort.linked(f"case_{index}") and not unsaved_labels(other):
            remove_case(other)


def unsaved_labels(result: SceneResult) -> Labels | None:
    """Of a case from a folder, its labels if they have been changed since they were read or saved."""
    if not (result.linked("scan") or result.linked(CONFIDENCE) or is_edited(result)):
        return None
    labels, digest = labels_of(result), result.record.get("digest")
    is_changed = labels.digest() != digest if digest else is_edited(result)  # release 0.2.0 stored no digest
    return labels if is_changed else None


def remove_case(result: SceneResult) -> None:
    scene = result.node.GetScene()
    result.node.SetDisplayVisibility(False)
    remove_segments(result.node)
    for node in filter(None, [result.node, *map(result.linked, ("scan", "volumes", *MAPS))]):
        scene.RemoveNode(node)


def _add_case(scene: Any, run: Run, case: Case, scan: Scan | None, corrected: Segmentation | None) -> Node:
    record = case.record
    title = case_title(record.name).replace("/", " ")
    node = scene.AddNewNodeByClass("vtkMRMLSegmentationNode", f"{title} segmentation")
    result, volume = SceneResult(node), None
    if scan:
        volume = scene.AddNewNodeByClass("vtkMRMLScalarVolumeNode", title)
        fill_volume(volume, scan.frame.image(scan.values[0]), Space.world())
    node.CreateDefaultDisplayNodes()
    node.SetDisplayVisibility(False)  # or the views would redraw it at every step
    state = node.StartModify()
    show_case(result, run, case, Space.world(), volume, alone=False, corrected=corrected)
    result.amend(
        digest=labels_of(result).digest(),
        scan_file=scan.files[0] if scan else None,
        scan_is_missing=bool(record.scan_files and not scan),
    )
    node.EndModify(state)
    return node


def _source(record: CaseRecord, correction: Correction | None) -> dict[str, str | None]:
    """Which labels of the folder a node was read from."""
    return {"labels_sha256": record.labels_sha256, "correction": correction.file if correction else None}


def _find_scan(record: CaseRecord, near: Sequence[Path]) -> Scan | None:
    """Where the run read it, or else under the same name in one of these folders. Its voxels must be the same."""
    files, changed = [Path(file.replace("\\", "/")) for file in record.scan_files or ()], None
    for channels in itertools.chain([files], _moved(files, near)) if files else ():
        if all(os.access(file, os.F_OK) or (is_pick(file) and is_series(file)) for file in channels):
            try:
                scan = read_scan(ScanSource(record.name, tuple(channels)))
            except InputError:
                if channels is files:
                    raise
                continue  # a namesake that is no scan
            if scan.hash == record.scan_hash:
                return scan
            if channels is files:
                changed = scan
    if changed:
        raise bad_input(changed.origin, "it has changed since it was segmented", "Run the module again")
    return None


def _moved(files: Sequence[Path], near: Sequence[Path]) -> Iterator[list[Path]]:
    for folder in near:
        for levels in range(1, min(_LEVELS_MOVED + 1, len(files[0].parts))):
            yield [folder.joinpath(*file.parts[-levels:]) for file in files]
