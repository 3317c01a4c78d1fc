"""The review queue: a cohort's results, worst first, and the decisions on them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

from atlasfusion.data.review import Correction, Decision, Review
from atlasfusion.data.run import Run
from atlasfusion.data.table import Table, listed, plain
from atlasfusion.errors import bad_input
from atlasfusion.io.outputs.records import read_run
from atlasfusion.io.outputs.review import in_force, outdated, read_reviews, save_review
from atlasfusion.io.outputs.summary import statistics_table, volumes_table, worst_first
from atlasfusion.runtime.own_packages import borrowed_packages

from ..cohort import load_findings
from ..load import measure
from ..result import SceneResult
from ..task import Node
from .folder_case import case_title, open_case, remove_case, run_of, unsaved_labels
from .labels import is_edited, measured
from .records import case_record, run_record


@dataclass(frozen=True)
class Standing:
    """A review at one moment."""

    run: Run
    indices: dict[str, int]
    """By a case's name, its place in the cohort."""
    reviews: dict[str, Review]
    outdated: dict[str, Review] = field(default_factory=dict)

    @property
    def order(self) -> list[int]:
        """The cases' places in the cohort, worst first. Decisions do not change it."""
        return [self.indices[case.name] for case in worst_first(self.run.cases)]

    def decision(self, index: int) -> Decision | None:
        review = self.reviews.get(self.name(index))
        return review.decision if review else None

    def name(self, index: int) -> str:
        return next((name for name, place in self.indices.items() if place == index), "")

    def next_undecided(self, after: int | None = None) -> int | None:
        """It goes round to those that were passed over."""
        order = self.order
        start = order.index(after) + 1 if after in order else 0
        decided = {self.indices[name] for name in self.reviews}
        return next((index for index in order[start:] + order[:start] if index not in decided), None)

    def progress(self) -> str:
        counts = Counter(review.decision for review in self.reviews.values())
        parts = [f"{counts[decision]} {decision}" for decision in get_args(Decision) if counts[decision]]
        reviewed = f"{len(self.reviews)} of {len(self.run.cases)} reviewed"
        without = f" {len(self.run.failures)} more had no result." if self.run.failures else ""
        return (f"{reviewed}: {', '.join(parts)}." if parts else f"{reviewed}.") + without

    def remarks(self, index: int) -> list[str]:
        """What the user should know when this case is shown."""
        remarks = []
        if earlier := self.outdated.get(self.name(index)):
            kept = f" Your correction is kept as {earlier.correction.file}." if earlier.correction else ""
            remarks.append(f"A later run has replaced the labels that you {earlier.decision}.{kept}")
        if self.run.failures and self.next_undecided() is None:
            remarks.append(f"There is no result for {listed(list(self.run.failures))}. The run's report says why.")
        return remarks

    def queue(self) -> Table:
        rows, cases = [], worst_first(self.run.cases)
        for case in cases:
            review = self.reviews.get(case.name)
            decision = review.decision if review else "again" if case.name in self.outdated else ""
            rows.append([case_title(case.name), decision, case.verdict or ""])
        table = Table.of("Worst first", ["scan", "review", "verdict"], rows)
        expected = [case.expected_dice for case in cases]
        return table.with_column("expected_dice", expected) if any(dice is not None for dice in expected) else table

    def statistics(self) -> Table:
        return statistics_table(self.run, self.reviews)

    def volumes(self) -> Table:
        return volumes_table(self.run, self.reviews)


def open_folder(scene: Any, folder: Path) -> Node:
    """Any output folder as a cohort, of which nothing is loaded yet."""
    folder = folder.absolute()
    if not (folder / "run.json").is_file():
        remedy = "Choose the folder that a finished run wrote, which holds run.json, labels/ and volumes.csv"
        raise bad_input(folder, "it holds no run.json", remedy)
    run = read_run(folder / "run.json")
    if not run.cases:
        raise bad_input(folder, f"its run ({run.command}) made no labels", "Choose the results of a segmentation")
    read_reviews(folder)
    cohort = load_findings(scene, replace(run, tables={}, plots={}), folder.name, {})
    cohort.amend(folder=str(folder))
    return cohort.node


def queue_of(cohort: SceneResult) -> FolderQueue | SceneQueue:
    return FolderQueue(cohort) if cohort.record["folder"] else SceneQueue(cohort)


class FolderQueue:
    """Decisions and corrections go into the output folder at once."""

    def __init__(self, cohort: SceneResult) -> None:
        self._cohort, self._folder = cohort, Path(cohort.record["folder"])

    def standing(self) -> Standing:
        run, reviews = run_of(self._cohort), read_reviews(self._folder)
        indices = {case.name: index for index, case in enumerate(run.cases)}
        return Standing(run, indices, in_force(reviews, run), outdated(reviews, run))

    def open(self, index: int) -> Node:
        return open_case(self._cohort, index)

    def begin_correcting(self, index: int) -> None:
        """The folder keeps the original."""

    @borrowed_packages()
    def decide(self, index: int, decision: Decision) -> None:
        """On the labels that are in the scene, with any edits."""
        result = SceneResult(self._cohort.linked(f"case_{index}"))
        labels, record = unsaved_labels(result), result.record
        # A scene of release 0.2.0 does not say which labels it read.
        seen = record.get("labels_sha256") or run_of(self._cohort).cases[index].labels_sha256
        review = save_review(self._folder, self._cohort.record["cases"][index][0], seen, decision, labels)
        if labels and review.correction:
            result.amend(labels_sha256=seen, correction=review.correction.file, digest=labels.digest())

    def save_edits(self, but: int | None = None) -> None:
        """Of all cases in the scene `but` one. A scan that was rejected stays so."""
        for index, _ in enumerate(self._cohort.record["cases"]):
            node = self._cohort.linked(f"case_{index}")
            if node and index != but and unsaved_labels(SceneResult(node)):
                self.decide(index, "rejected" if self.standing().decision(index) == "rejected" else "corrected")

    def take_back(self, index: int) -> None:
        """Return to the labels as they were computed. Corrections stay in their files."""
        self.save_edits()
        case = run_of(self._cohort).cases[index]
        save_review(self._folder, case.name, case.labels_sha256, None)

    def look_for_scans_in(self, folder: str) -> None:
        self.save_edits()
        self._cohort.amend(scan_folders=[folder, *self._cohort.record.get("scan_folders", [])])
        for node in self._cohort.cases():
            remove_case(SceneResult(node))


class SceneQueue:
    """The scans were in the scene and there is no folder, so decisions and corrections are saved with the scene."""

    def __init__(self, cohort: SceneResult) -> None:
        self._cohort = cohort

    def standing(self) -> Standing:
        run, decisions = run_record(self._cohort), self._cohort.record.get("decisions", {})
        indices, reviews = dict[str, int](), dict[str, Review]()
        for index, _ in enumerate(self._cohort.record["cases"]):
            if not (node := self._cohort.linked(f"case_{index}")):
                continue
            result = SceneResult(node)
            segments = measured(result)
            case = case_record(result, segments)
            if case.name in indices:  # nodes may share a name
                case.name += f" ({index + 1})"
            indices[case.name] = index
            run.cases.append(case)
            run.structures |= {one.value: one.structure for one in segments if one.value not in run.structures}
            decision, correction = decisions.get(str(index)), None
            if result.record.get("voxels") != [one.voxels for one in segments]:
                volumes = {one.value: plain(one.volume) for one in segments}
                correction = Correction("", volumes, {one.value: one.structure.name for one in segments})
                decision = "rejected" if decision == "rejected" else "corrected"
            if decision:
                reviews[case.name] = Review(name=case.name, decision=decision, correction=correction)
        return Standing(run, indices, reviews)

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
        self._cohort.amend(decisions={**self._cohort.record.get("decisions", {}), str(index): decision})

    def save_edits(self, but: int | None = None) -> None:
        """They are in the scene."""

    def take_back(self, index: int) -> None:
        """Return to the labels as they were computed, if a copy of them was kept."""
        self.decide(index, None)
        result = SceneResult(self.open(index))
        if original := result.linked("original"):
            result.node.GetSegmentation().DeepCopy(original.GetSegmentation())
            measure(result)
