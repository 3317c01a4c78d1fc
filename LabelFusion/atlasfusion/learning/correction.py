"""Corrective learning (Wang et al., NeuroImage 2011): a classifier per label decides again near its boundary."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import Generic, TypeVar

import numpy as np

from ..data.model import Forest
from ..data.soft_labels import WHOLE, SoftLabels
from ..geometry.grid import Array
from ..runtime.job import Job
from ..runtime.spill import Spill
from .features import Features, Site
from .forest import forest_probability, grow_forest

Key = TypeVar("Key", bound=Hashable)
_MOST_EXAMPLES, _MOST_PER_CLASSIFIER, _LEAST_PER_CLASSIFIER = 2_400_000, 200_000, 5_000
_BATCH = 4096


class TrainingSet(Generic[Key]):
    """Collects examples, from one scan after another, for a number of classifiers."""

    def __init__(self, classifiers: int, scans: int) -> None:
        self._quota = int(np.clip(_MOST_EXAMPLES / classifiers, _LEAST_PER_CLASSIFIER, _MOST_PER_CLASSIFIER)) // scans
        self._lessons: dict[Key, tuple[list[Array], list[Array]]] = defaultdict(lambda: ([], []))
        self._spill = Spill()

    def add(self, key: Key, site: Site, truth: Array) -> None:
        """`truth` says, over the site's box, where the label should be."""
        if site.band.any():
            features = Features(site)
            voxels = np.random.default_rng(0).permutation(features.voxels)[: self._quota]
            self._lessons[key][0].append(self._spill.keep(features.at(voxels).astype(np.float16)))
            self._lessons[key][1].append(truth[tuple(voxels.T)])

    def learn(self, job: Job) -> dict[Key, Forest]:
        keys = sorted(self._lessons, key=repr)
        forests = job.in_processes(grow_forest, [self._lessons[key] for key in keys])
        return {key: forest for key, forest in zip(keys, forests, strict=True) if forest}


def probability(forest: Forest | None, site: Site) -> Array:
    """Of the label, over the site's box. Away from the boundary, or with no classifier, it is the label's share."""
    found = site.share.copy()
    if forest and site.band.any():
        features = Features(site)
        batches = np.array_split(features.voxels, 1 + len(features.voxels) // _BATCH)
        found[site.band] = np.concatenate([forest_probability(forest, features.at(batch)) for batch in batches])
    return found


def decide(
    scores: Iterable[tuple[int, tuple[slice, ...], Array]], shape: tuple[int, ...], exclusions: Mapping[int, Array]
) -> tuple[SoftLabels, Array]:
    """Soft labels and their confidence, from each label's scores in its box. Elsewhere is background."""
    soft, reached = SoftLabels(np.zeros((*shape, 3), np.uint16)), np.zeros(shape, bool)
    top, rival, total = np.zeros((3, *shape), np.float32)
    for label, box, score in scores:
        score = score * ~exclusions[label][box] if label in exclusions else score
        first, second, wins, places = soft.winner[box], soft.runner_up[box], score > top[box], score > rival[box]
        second[...] = np.where(wins, first, np.where(places, label, second))
        first[wins] = label
        rival[box] = np.where(wins, top[box], np.maximum(rival[box], score))
        top[box], total[box], reached[box] = np.maximum(top[box], score), total[box] + score, True
    soft.runner_up_share[...] = np.round(WHOLE * rival / np.maximum(top + rival, 1e-12))
    np.copyto(soft.runner_up, soft.winner, where=soft.runner_up_share == 0)
    return soft, np.where(reached, top / np.maximum(total, 1e-12), np.float32(1))
