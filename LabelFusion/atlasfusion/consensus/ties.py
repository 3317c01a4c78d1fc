"""Settling ties, so that no voxel is left undecided and no label is favoured for its number."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from ..geometry.grid import Array
from .distance import Shapes

TIE = 1e-6
"""Probabilities closer than this are tied."""

TIE_MM = 1e-4
"""Distances closer than this, in millimetres, are tied."""


@dataclass(frozen=True, eq=False)
class Ties:
    """Pairs of a voxel's flat position and a label that is a candidate there."""

    voxels: Array
    labels: Array

    @property
    def count(self) -> int:
        """The number of voxels."""
        return len(np.unique(self.voxels))

    def lowest(self, scores: Array, tolerance: float, result: Array) -> Ties:
        """Write each voxel's lowest-scoring label into `result`, and return what is still tied."""
        voxels, group = np.unique(self.voxels, return_inverse=True)
        best = np.full(len(voxels), np.inf)
        np.minimum.at(best, group, scores)
        leading = scores <= best[group] + tolerance
        result[np.unravel_index(self.voxels[leading], result.shape)] = self.labels[leading]
        tied = leading & (np.bincount(group[leading], minlength=len(voxels))[group] > 1)
        return Ties(self.voxels[tied], self.labels[tied])


def settle_by_shape(ties: Ties, shapes: Shapes, result: Array) -> None:
    """Write into `result`, at each tied voxel, the candidate with the least mean signed distance.

    This is shape-based averaging (Rohlfing and Maurer, MICCAI 2005) among the candidates. What it leaves tied
    goes to `settle_evenly`.
    """
    scores = np.zeros(len(ties.voxels))
    for label in np.unique(ties.labels):
        pairs = np.flatnonzero(ties.labels == label)
        points = shapes.points(ties.voxels[pairs])
        having = [k for k, labels in enumerate(shapes.maps) if (labels == label).any()]
        distances = [shapes.signed_distance(k, label, points) for k in having]
        scores[pairs] = np.mean(distances, axis=0) if having else np.inf
    settle_evenly(ties.lowest(scores, TIE_MM, result), shapes, result)


def settle_evenly(ties: Ties, shapes: Shapes, result: Array) -> None:
    """Share the voxels that two labels tie on equally, each taking those where it has more neighbours.

    Two outlines one voxel apart tie exactly, all along the gap. Any fixed preference would move the
    whole boundary by half a voxel, and so bias the volume.
    """
    if not len(ties.voxels):
        return
    points = shapes.points(ties.voxels)
    support = np.zeros(len(ties.voxels), int)
    for offset in itertools.product((-1, 0, 1), repeat=3):
        neighbours = np.ravel_multi_index(tuple((points + offset).T), shapes.shape, mode="clip")
        for labels in shapes.maps:
            support += labels.take(neighbours) == ties.labels

    # Each voxel's two best supported candidates, as the one with the lower label and the one with the higher.
    order = np.lexsort((ties.labels, -support, ties.voxels))
    voxels = ties.voxels[order]
    labels = ties.labels[order].astype(int)
    support = support[order]
    best = np.flatnonzero(np.diff(voxels, prepend=-1))
    descending = labels[best] > labels[best + 1]
    low = np.where(descending, best + 1, best)
    high = np.where(descending, best, best + 1)

    # Rank the voxels of each pair of labels by the lower label's lead, and give it the first half.
    pair = labels[low] * (labels.max() + 1) + labels[high]
    lead = support[low] - support[high]
    order = np.lexsort((-lead, pair))
    _, starts, sizes = np.unique(pair[order], return_index=True, return_counts=True)
    rank = np.arange(len(order)) - np.repeat(starts, sizes)
    past_middle = 2 * rank + 1 - np.repeat(sizes, sizes)
    to_low = (past_middle < 0) | ((past_middle == 0) & (lead[order] >= 0))
    chosen = np.where(to_low, low[order], high[order])
    result[np.unravel_index(voxels[chosen], result.shape)] = labels[chosen]
