"""A cohort's cases, each read from its output folder when it is asked for, with its correction if it has one."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from atlasfusion.data.atlas import Scan
from atlasfusion.data.case import Case, CaseRecord, Correction, rater_of
from atlasfusion.data.run import Run
from atlasfusion.errors import InputError, bad_input
from atlasfusion.io.formats.dicom.privacy import masked
from atlasfusion.io.inputs.scans import ScanSource, read_scan
from atlasfusion.io.outputs.case_files import base_of, load_case, scan_places
from atlasfusion.io.outputs.corrections import Labels, read_labels
from atlasfusion.io.outputs.study import current_study
from atlasfusion.io.paths import stem
from atlasfusion.runtime.own_packages import borrowed_packages

from ..load import fill_volume, measure, show_case
from ..module_logic import remove_segments
from ..result import CONFIDENCE, MAPS, SceneResult
from ..space import Space
from ..task import Node
from .labels import is_edited, labels_of


def cases_of(cohort: SceneResult, study: Run) -> dict[int, CaseRecord]:
    """A folder's cases by their place in its cohort. A place stays with its scan, and new scans get new places."""
    listed, cases = cohort.record["cases"], dict[int, CaseRecord]()
    places: dict[tuple[str, str], list[int]] = {}
    for index, (name, content) in enumerate(listed):
        places.setdefault((rater_of(name), content or name), []).append(index)
    for case in study.cases:
        same = places.get((rater_of(case.name), case.content or case.name), [])
        index = same.pop(0) if same else len(listed)
        listed[index : index + 1] = [[case.name, case.content]]
        cases[index] = case
    cohort.amend(cases=listed)
    return cases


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
        study = current_study(folder).standing()
    except InputError:
        if present:  # a saved scene may have outlived its folder
            return lambda: present
        raise
    if not (record := cases_of(cohort, study).get(index)):
        raise bad_input(cohort.record["cases"][index][0], f"its result is no longer in {folder}", "Segment it again")
    correction = record.review.correction if record.review else None
    if present and _source(record, correction).items() <= SceneResult(present).record.items():
        return lambda: present
    case = load_case(folder, replace(record, structures=(record.computed or record).structures))
    for kind, maps in case.maps.items():  # a run may have kept a map for each of a hundred labels
        case.maps[kind] = {key: make for key, make in maps.items() if f"{kind}.{key}" in MAPS}
    corrected = read_labels(folder, record, correction.file) if correction else None
    scan = _find_scan(record, folder, [Path(near) for near in cohort.record.get("scan_folders", [])])

    @borrowed_packages()
    def put_in_scene() -> Node:
        if outdated := cohort.linked(f"case_{index}"):
            remove_case(SceneResult(outdated))
        node = _add_case(cohort.node.GetScene(), study, case, scan, corrected)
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
    """A result's labels, if they have been changed since they were read or saved."""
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


def _add_case(scene: Any, study: Run, case: Case, scan: Scan | None, corrected: Labels | None) -> Node:
    record = case.record
    title = base_of(record.name).replace("/", " ")
    node = scene.AddNewNodeByClass("vtkMRMLSegmentationNode", f"{title} segmentation")
    result, volume = SceneResult(node), None
    if scan:
        volume = scene.AddNewNodeByClass("vtkMRMLScalarVolumeNode", title)
        fill_volume(volume, scan.frame.image(scan.values[0]), Space.world())
    node.CreateDefaultDisplayNodes()
    node.SetDisplayVisibility(False)  # or the views would redraw it at every step
    state = node.StartModify()
    show_case(result, study, case, Space.world(), volume, alone=False, corrected=corrected)
    result.amend(
        decision=record.review.decision if record.review else None,
        scan_file=str(masked(Path(scan.files[0]))) if scan else None,
        scan_is_missing=bool(record.scan_files and not scan),
    )
    measure(result)
    node.EndModify(state)
    return node


def _source(record: CaseRecord, correction: Correction | None) -> dict[str, str | None]:
    """Which labels of the folder a node was read from."""
    return {"labels_sha256": record.labels_sha256, "correction": correction.file if correction else None}


def _find_scan(record: CaseRecord, folder: Path, near: Sequence[Path]) -> Scan | None:
    """Its voxels must be the same."""
    for channels in scan_places(record, folder, near):
        with contextlib.suppress(InputError):  # a namesake that is no scan
            if (scan := read_scan(ScanSource(record.name, tuple(channels)))).hash == record.scan_hash:
                return scan
    return None
