"""The review queue: a study's results, worst first, and the decisions on them."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from atlasfusion.data.case import CaseRecord, Decision
from atlasfusion.data.run import Run
from atlasfusion.data.table import Table, listed
from atlasfusion.errors import AtlasFusionError, bad_input
from atlasfusion.io.outputs.case_files import base_of
from atlasfusion.io.outputs.review import save_review
from atlasfusion.io.outputs.study import current_study, open_study
from atlasfusion.io.outputs.summary import count_of_reviews, review_of, statistics_table, volumes_table
from atlasfusion.runtime.own_packages import borrowed_packages

from ..cohort import cohort_of_folder, show_study
from ..history import keep_for_undo
from ..load import measure
from ..result import SceneResult
from ..task import Node
from .folder_case import cases_of, open_case, remove_case, unsaved_labels
from .labels import is_edited
from .records import members_of, scene_study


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
