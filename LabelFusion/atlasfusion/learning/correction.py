"""Corrective learning (Wang et al., NeuroImage 2011): a classifier per label decides again near its boundary."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import Generic, TypeVar

import numpy as np

from ..data.model import Forest
from ..data.soft_labels import WHOLE, SoftLabels
from ..geometry.grid import Array, Box
from ..runtime.job import Job
from ..runtime.spill import Spill
from .features import Features, WorkingRegion
from .forest import Examples, forest_probability, grow_forest

Key = TypeVar("Key", bound=Hashable)
_MOST_EXAMPLES = 2_400_000
_MOST_PER_CLASSIFIER = 200_000
_LEAST_PER_CLASSIFIER = 5_000
_BATCH = 4096


class TrainingSet(Generic[Key]):
    """Collects examples, from one scan after another, for a number of classifiers."""

    def __init__(self, classifiers: int, scans: int) -> None:
        per_classifier = int(np.clip(_MOST_EXAMPLES / classifiers, _LEAST_PER_CLASSIFIER, _MOST_PER_CLASSIFIER))
        self._voxels_per_scan = per_classifier // scans
        self._examples: dict[Key, Examples] = defaultdict(Examples)
        self._spill = Spill()

    def add(self, key: Key, site: WorkingRegion, truth: Array) -> None:
        """Take a seeded sample of the site's band. `truth` says, over the site's box, where the label should be."""
        if site.band.any():
            features = Features(site)
            voxels = np.random.default_rng(0).permutation(features.voxels)[: self._voxels_per_scan]
            examples = self._examples[key]
            examples.features.append(self._spill.keep(features.at(voxels).astype(np.float16)))
            examples.answers.append(truth[tuple(voxels.T)])

    def learn(self, job: Job) -> dict[Key, Forest]:
        """Grow the classifiers. Those with too few examples of either class are left out."""
        keys = sorted(self._examples, key=repr)
        forests = job.in_processes(grow_forest, [self._examples[key] for key in keys])
        return {key: forest for key, forest in zip(keys, forests, strict=True) if forest}


def probability(forest: Forest | None, site: WorkingRegion) -> Array:
    """Of the label, over the site's box. Away from the boundary, or with no classifier, it is the label's share."""
    probabilities = site.share.copy()
    if forest and site.band.any():
        features = Features(site)
        batches = np.array_split(features.voxels, 1 + len(features.voxels) // _BATCH)
        probabilities[site.band] = np.concatenate([forest_probability(forest, features.at(batch)) for batch in batches])
    return probabilities


def decide(
    scores: Iterable[tuple[int, Box, Array]], shape: tuple[int, ...], exclusions: Mapping[int, Array]
) -> tuple[SoftLabels, Array]:
    """Soft labels and their confidence, from each label's scores in its box. Elsewhere is background.

    The highest score wins (Wang et al., NeuroImage 2011). The confidence is its share of all labels' scores, and the
    runner-up's share is `second / (highest + second)`.

    Args:
        scores: For each label: its index, a box, and its scores from 0 upward within that.
        shape: That of the whole grid.
        exclusions: By label, a mask of where its score counts as 0.
    """
    soft = SoftLabels(np.zeros((*shape, 3), np.uint16))
    scored = np.zeros(shape, bool)
    highest, second, total = np.zeros((3, *shape), np.float32)
    for label, box, score in scores:
        if label in exclusions:
            score = np.where(exclusions[label][box], 0, score)
        is_highest = score > highest[box]
        is_second = score > second[box]
        part = soft.crop(box)
        part.runner_up[...] = np.where(is_highest, part.winner, np.where(is_second, label, part.runner_up))
        part.winner[is_highest] = label
        second[box] = np.where(is_highest, highest[box], np.maximum(second[box], score))
        highest[box] = np.maximum(highest[box], score)
        total[box] += score
        scored[box] = True
    soft.runner_up_share[...] = np.round(WHOLE * second / np.maximum(highest + second, 1e-12))
    np.copyto(soft.runner_up, soft.winner, where=soft.runner_up_share == 0)
    return soft, np.where(scored, highest / np.maximum(total, 1e-12), np.float32(1))
