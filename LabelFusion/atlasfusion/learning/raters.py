"""Estimating several raters' segmentations jointly (Wang and Yushkevich, MICCAI 2012)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..data.model import Classifier, Forest
from ..data.soft_labels import SoftLabels
from ..geometry.grid import Array, Volume, union
from ..runtime.job import Job
from .correction import decide, probability
from .features import Site, label_boxes, seen_by, site_of


class JointEstimate:
    """Each rater's labels: first from the image alone, then again and again in the light of the others'."""

    def __init__(
        self,
        hosts: Mapping[str, SoftLabels],
        image: Volume,
        forests: Mapping[Classifier, Forest],
        label_count: int,
        job: Job,
    ) -> None:
        self._forests, self._shape = forests, image.grid.shape
        self._sites: dict[str, dict[int, Site]] = {
            trial: {
                k: site_of(k, box, soft, image.grid, image.array)
                for k, box in label_boxes(soft.winner, label_count).items()
            }
            for trial, soft in hosts.items()
        }

        def alone(trial: str) -> dict[int, Array]:
            return {
                k: probability(forests.get(Classifier(trial, "image", k)), site)
                for k, site in self._sites[trial].items()
            }

        self._alone = dict(zip(hosts, job.in_threads(alone, list(hosts)), strict=True))
        self._scores = dict(self._alone)
        self._soft = {trial: self.decision([trial])[0] for trial in hosts}

    def iterate(self, job: Job) -> int:
        """Update all raters at once, so that their order plays no part. Gives the number of voxels that changed."""
        given = {t: SoftLabels.from_hard(soft.winner) for t, soft in self._soft.items()}

        def update(trial: str) -> SoftLabels:
            others, scores = [soft for other, soft in given.items() if other != trial], dict(self._alone[trial])
            for label, site in self._sites[trial].items():
                if others and (forest := self._forests.get(Classifier(trial, "raters", label))):
                    scores[label] = scores[label] * probability(forest, seen_by(site, label, others))
            self._scores[trial] = scores
            return self.decision([trial])[0]

        before, self._soft = self._soft, dict(zip(given, job.in_threads(update, list(given)), strict=True))
        return sum(int(np.count_nonzero(before[t].winner != self._soft[t].winner)) for t in before)

    def decision(self, trials: Sequence[str]) -> tuple[SoftLabels, Array]:
        """Soft labels and confidence, from the sum of these trials' scores."""
        scores = []
        for label in sorted({label for trial in trials for label in self._sites[trial]}):
            parts = [(self._sites[t][label].box, self._scores[t][label]) for t in trials if label in self._sites[t]]
            box = union(part for part, _ in parts)
            total = np.zeros([side.stop - side.start for side in box], np.float32)
            for part, score in parts:
                total[tuple(slice(p.start - b.start, p.stop - b.start) for p, b in zip(part, box, strict=True))] += (
                    score
                )
            scores.append((label, box, total))
        return decide(scores, self._shape, {})
