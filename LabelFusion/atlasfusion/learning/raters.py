"""Estimating several raters' segmentations jointly (Wang and Yushkevich, MICCAI 2012)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..data.model import Classifier, Forest
from ..data.soft_labels import SoftLabels
from ..geometry.grid import Array, Box, Volume, union
from ..runtime.job import Job
from .correction import decide, probability
from .features import WorkingRegion, label_boxes, with_raters_labels, working_region


class JointEstimate:
    """Each rater's labels: first from the image alone, then again and again in the light of the others'.

    A rater's score for a label is `P(label | image) P(label | the other raters' labels)`, each from a classifier of
    its own. A trial is one rater's set of tracings; a rater may have made several.
    """

    def __init__(
        self,
        hosts: Mapping[str, SoftLabels],
        image: Volume,
        forests: Mapping[Classifier, Forest],
        label_count: int,
        job: Job,
    ) -> None:
        """`hosts` are the fusions of each trial's atlases, which the classifiers correct."""
        self._forests = forests
        self._shape = image.grid.shape
        self._sites: dict[str, dict[int, WorkingRegion]] = {}
        for trial, soft in hosts.items():
            boxes = label_boxes(soft.winner, label_count)
            self._sites[trial] = {
                label: working_region(label, box, soft, image.grid, image.array) for label, box in boxes.items()
            }

        def from_image(trial: str) -> dict[int, Array]:
            return {
                label: probability(forests.get(Classifier(trial, "image", label)), site)
                for label, site in self._sites[trial].items()
            }

        self._image_scores = dict(zip(hosts, job.in_threads(from_image, list(hosts)), strict=True))
        self._scores = dict(self._image_scores)
        self._labels = {trial: self._labels_of(trial) for trial in hosts}

    def iterate(self, job: Job) -> int:
        """Update all raters at once, so that their order plays no part. Gives the number of voxels that changed."""
        before = self._labels
        given = {trial: SoftLabels.from_hard(labels) for trial, labels in before.items()}

        def update(trial: str) -> Array:
            others = [soft for other, soft in given.items() if other != trial]
            scores = dict(self._image_scores[trial])
            for label, site in self._sites[trial].items():
                if others:
                    forest = self._forests.get(Classifier(trial, "raters", label))
                    scores[label] = scores[label] * _given_others(forest, site, label, others)
            self._scores[trial] = scores
            return self._labels_of(trial)

        self._labels = dict(zip(given, job.in_threads(update, list(given)), strict=True))
        return sum(int(np.count_nonzero(before[trial] != self._labels[trial])) for trial in before)

    def decision(self, trials: Sequence[str]) -> tuple[SoftLabels, Array]:
        """Soft labels and confidence, from the sum of these trials' scores."""
        scores = []
        for label in sorted({label for trial in trials for label in self._sites[trial]}):
            boxes = {trial: self._sites[trial][label].box for trial in trials if label in self._sites[trial]}
            common_box = union(boxes.values())
            total = np.zeros([side.stop - side.start for side in common_box], np.float32)
            for trial, box in boxes.items():
                total[_within(box, common_box)] += self._scores[trial][label]
            scores.append((label, common_box, total))
        return decide(scores, self._shape, {})

    def _labels_of(self, trial: str) -> Array:
        soft, _ = self.decision([trial])
        return soft.winner


def _given_others(forest: Forest | None, site: WorkingRegion, label: int, others: Sequence[SoftLabels]) -> Array:
    """`P(label | the other raters' labels)`, over the site's box.

    The classifier has learned only near the rater's own boundary. Elsewhere the rater's own fusion stands, and not
    the others' labels: they would hollow out a region that this rater alone includes.
    """
    if not forest:
        return site.share
    return np.where(site.band, probability(forest, with_raters_labels(site, label, others)), site.share)


def _within(box: Box, outer: Box) -> Box:
    """The box, counted from the corner of one around it."""
    return tuple(
        slice(side.start - around.start, side.stop - around.start) for side, around in zip(box, outer, strict=True)
    )
