"""The review queue: a study's results, worst first, and the decisions on them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from atlasfusion.data.atlas import Scan
from atlasfusion.data.case import Case, CaseRecord, Correction, Decision
from atlasfusion.data.run import Run
from atlasfusion.data.table import Table, listed
from atlasfusion.errors import AtlasFusionError, InputError, bad_input
from atlasfusion.io.formats.dicom.privacy import masked
from atlasfusion.io.inputs.scans import ScanSource, read_scan
from atlasfusion.io.outputs.case_files import base_of, load_case, scan_places
from atlasfusion.io.outputs.corrections import Labels, read_labels
from atlasfusion.io.outputs.review import save_review
from atlasfusion.io.outputs.standing import count_of_reviews, review_of, statistics_table, volumes_table
from atlasfusion.io.outputs.study import current_study, open_study
from atlasfusion.io.paths import stem
from atlasfusion.runtime.own_packages import borrowed_packages

from .cohort import cohort_of_folder, show_study
from .labels import is_edited, unsaved_labels
from .load import fill_volume, measure, show_case
from .nodes import Node, remove_segments
from .records import cases_of, members_of, scene_study
from .result import MAPS, SceneResult, keep_for_undo
from .space import Space


@dataclass(frozen=True)
class Standing:
    """A review at one moment."""

    study: Run
    cases: dict[int, CaseRecord]
    """By their place in the cohort."""

    @property
    def order(self) -> list[int]:
        """The cases' places, worst first. Decisions do not change it."""
        return sorted(self.cases, key=lambda index: (self.cases[index].computed or self.cases[index]).rank)

    def decision(self, index: int) -> Decision | None:
        review = self.cases[index].review if index in self.cases else None
        return review.decision if review else None

    def next_undecided(self, after: int | None = None) -> int | None:
        """It goes round to those that were passed over."""
        order = self.order
        start = order.index(after) + 1 if after in order else 0
        return next((index for index in order[start:] + order[:start] if not review_of(self.cases[index])), None)

    def progress(self) -> str:
        without = f" {len(self.study.failures)} more had no result." if self.study.failures else ""
        return f"{count_of_reviews(self.study.cases)}.{without}"

    def remarks(self) -> list[str]:
        if self.study.failures and self.next_undecided() is None:
            return [f"There is no result for {listed(list(self.study.failures))}. The report says why."]
        return []

    def queue(self) -> Table:
        cases = [self.cases[index] for index in self.order]
        rows = ([base_of(case.name), review_of(case), case.verdict or ""] for case in cases)
        table = Table.of("Worst first", ["scan", "review", "verdict"], rows)
        expected = [case.expected_dice for case in cases]
        return table.with_column("expected_dice", expected) if any(dice is not None for dice in expected) else table

    def statistics(self) -> Table:
        return statistics_table(self.study)

    def volumes(self) -> Table:
        return volumes_table(self.study)


@borrowed_packages()
def open_folder(scene: Any, folder: Path) -> Node:
    """Any output folder as a cohort, of which nothing is loaded yet."""
    study = current_study(folder).standing()
    if not study.cases:
        raise bad_input(folder, f"its run ({study.command}) made no labels", "Choose the results of a segmentation")
    cohort = cohort_of_folder(scene, folder, folder.name)
    FolderQueue(cohort).standing()
    return cohort.node


def queue_of(cohort: SceneResult) -> FolderQueue | SceneQueue:
    return FolderQueue(cohort) if cohort.record.get("folder") else SceneQueue(cohort)


class FolderQueue:
    """Decisions and corrections go into the study's folder at once."""

    def __init__(self, cohort: SceneResult) -> None:
        self._cohort, self._folder = cohort, Path(cohort.record["folder"])

    @borrowed_packages()
    def standing(self) -> Standing:
        """It also brings the cohort's tables and plots up to date."""
        study = current_study(self._folder).standing()
        standing = Standing(study, cases_of(self._cohort, study))
        show_study(self._cohort, study, standing.cases)
        for index, member in members_of(self._cohort).items():
            _mark(member.result, standing.decision(index))
        return standing

    def open(self, index: int) -> Node:
        return open_case(self._cohort, index)

    def begin_correcting(self, index: int) -> None:
        """The folder keeps the original."""

    @borrowed_packages()
    def decide(self, index: int, decision: Decision, finish: bool = True) -> None:
        """On the labels that are in the scene, with any edits. `finish` is that of `open_study`."""
        result, case = SceneResult(self._cohort.linked(f"case_{index}")), self._case(index)
        labels = unsaved_labels(result)
        seen = result.record.get("labels_sha256") or case.labels_sha256  # a scene of release 0.2.0 does not say
        review = save_review(self._folder, case.name, seen, decision, labels, finish)
        if labels and review.correction:
            result.amend(labels_sha256=case.labels_sha256, correction=review.correction.file, digest=labels.digest())
        _mark(result, review.decision)

    def save_edits(self, but: int | None = None, finish: bool = True) -> None:
        """Of all cases in the scene `but` one. A scan that was rejected stays so."""
        for index, member in members_of(self._cohort).items():
            if index != but and unsaved_labels(member.result):
                self.decide(index, "rejected" if self._case(index).state == "rejected" else "corrected", finish)

    @borrowed_packages()
    def catch_up(self) -> None:
        """Do the part of what is unfinished that concerns single cases, so that `standing` has only the tables left."""
        with contextlib.suppress(AtlasFusionError), open_study(self._folder, finish=False):
            pass

    @borrowed_packages()
    def take_back(self, index: int) -> None:
        """Return to the labels as they were computed. Corrections stay in their files."""
        self.save_edits()
        case = self._case(index)
        save_review(self._folder, case.name, case.labels_sha256, None)

    def look_for_scans_in(self, folder: str) -> None:
        self.save_edits()
        self._cohort.amend(scan_folders=[folder, *self._cohort.record.get("scan_folders", [])])
        for node in self._cohort.cases():
            remove_case(SceneResult(node))

    @borrowed_packages()
    def _case(self, index: int) -> CaseRecord:
        if case := cases_of(self._cohort, current_study(self._folder).standing()).get(index):
            return case
        raise bad_input(self._folder, "it no longer holds this scan's result", "Export the labels, to keep them")


class SceneQueue:
    """The scans were in the scene and there is no folder, so decisions and corrections are saved with the scene."""

    def __init__(self, cohort: SceneResult) -> None:
        self._cohort = cohort

    def standing(self) -> Standing:
        """It also brings the cohort's tables and plots up to date."""
        study = scene_study(self._cohort)
        standing = Standing(study, {case.number: case for case in study.cases})
        show_study(self._cohort, study, standing.cases)
        return standing

    def open(self, index: int) -> Node:
        return open_case(self._cohort, index)

    def begin_correcting(self, index: int) -> None:
        """Keep a hidden copy of the original."""
        result = SceneResult(self.open(index))
        if not (result.linked("original") or is_edited(result)):
            copy = result.companion("original", "vtkMRMLSegmentationNode", f"{result.name} as computed")
            copy.GetSegmentation().DeepCopy(result.node.GetSegmentation())
            copy.SetAndObserveTransformNodeID(result.node.GetTransformNodeID())
            copy.CreateDefaultDisplayNodes()
            copy.SetDisplayVisibility(False)

    def decide(self, index: int, decision: Decision | None) -> None:
        _mark(SceneResult(self.open(index)), decision)

    def save_edits(self, but: int | None = None, finish: bool = True) -> None:
        """They are in the scene."""

    def catch_up(self) -> None:
        """Nothing is ever unfinished."""

    def take_back(self, index: int) -> None:
        """Return to the labels as they were computed, if a copy of them was kept. That can be undone."""
        result = SceneResult(self.open(index))
        if (original := result.linked("original")) and unsaved_labels(result):
            keep_for_undo(result)
            result.node.GetSegmentation().DeepCopy(original.GetSegmentation())
        result.amend(decision=None)
        measure(result)


def _mark(result: SceneResult, decision: Decision | None) -> None:
    """A result's own table of volumes follows the decision on it."""
    if result.record.get("decision", "") != decision:
        result.amend(decision=decision)
        measure(result)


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
