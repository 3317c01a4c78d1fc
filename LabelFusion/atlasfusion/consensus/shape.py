"""Shape-based averaging (Rohlfing and Maurer, MICCAI 2005).

It also settles the ties of every other method, so that no voxel is left undecided and no label is favoured for its
number.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..geometry.grid import Array, Box, bounding_box, grow, is_empty, union, whole
from ..runtime.job import Job

TRIMS = {"mean": 0.0, "trimmed": 0.25, "median": 0.5 - 1e-7}
"""The share of the weight that each average cuts from either end."""
TIE = 1e-6
"""Probabilities closer than this are tied."""
TIE_MM = 1e-4
"""Distances closer than this, in millimetres, are tied."""


@dataclass(frozen=True, eq=False)
class Shapes:
    """Label maps on one grid. Labels are indices from 0, the background."""

    maps: Sequence[Array]
    spacing: Array
    """Millimetres along (z, y, x)."""
    kernels: ModuleType

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.maps[0].shape)

    def points(self, voxels: Array) -> Array:
        """Turn flat positions into (n, 3) indices."""
        return np.stack(np.unravel_index(voxels, self.shape), axis=1)

    def distance(self, mask: Array, box: Box, points: Array) -> Array:
        """Measure the millimetres from (n, 3) voxels to the nearest one of a mask, which is given within a box."""
        if not len(points):
            return np.zeros(0)
        return np.asarray(self.kernels.distance_to(mask, points - [s.start for s in box], self.spacing))

    def signed_distance(self, which: int, label: int, points: Array, extent: Box | None = None) -> Array:
        """Measure the millimetres to the label's nearest voxel; inside it, minus those to the nearest other voxel.

        The distance is at most the grid's diagonal, which is what it is to a label that is absent.

        Args:
            which: The label map's index.
            label: The label's index.
            points: (n, 3) voxel indices.
            extent: The label's bounding box, with which one pass does it. Without, the window grows until the
                answer lies in it.
        """
        labels = self.maps[which]
        margin = 1 if extent else 4
        within = labels[tuple(points.T)] == label
        result = np.empty(len(points))
        waiting = np.arange(len(points))
        while len(waiting):
            box = _box_of(points[waiting])
            if extent:
                box = union([box, extent])
            box = grow(box, margin, self.shape)
            mask = labels[box] == label
            inner = waiting[within[waiting]]
            outer = waiting[~within[waiting]]
            result[outer] = self.distance(mask, box, points[outer])
            result[inner] = -self.distance(~mask, box, points[inner])
            if extent or box == whole(self.shape):
                break
            waiting = waiting[np.abs(result[waiting]) > margin * self.spacing.min()]
            margin *= 3
        diagonal = np.linalg.norm(self.shape * self.spacing)
        return np.clip(result, -diagonal, diagonal)


def _box_of(points: Array) -> Box:
    """Return the smallest box around (n, 3) voxel indices."""
    return tuple(slice(int(column.min()), int(column.max()) + 1) for column in points.T)


class _Scores(NamedTuple):
    """A label's average signed distance, in millimetres, at some voxels' flat positions."""

    voxels: Array
    distances: Array


def trimmed_mean(values: Array, weights: Array, trim: float) -> Array:
    """Return the weighted mean of each column's middle.

    Args:
        values: (inputs, voxels).
        weights: Likewise.
        trim: The share of a column's weight that is cut from its lowest values, and again from its highest.
    """
    if trim:
        order = values.argsort(axis=0)
        values = np.take_along_axis(values, order, 0)
        reached = np.take_along_axis(weights, order, 0).cumsum(axis=0) / weights.sum(axis=0)
        weights = np.diff(reached.clip(trim, 1 - trim), axis=0, prepend=trim)
    return np.asarray((values * weights).sum(axis=0) / weights.sum(axis=0))


def shape_average(shapes: Shapes, label_count: int, weights: Array, average: str, job: Job) -> tuple[Array, int]:
    """Give each voxel the label whose average signed distance is least. Also return the number of ties.

    `S(x) = argmin over l of sum_k w_k d_kl(x) / sum_k w_k`, where `d_kl` is the signed Euclidean distance in
    millimetres to label l in input k, negative inside. A label takes part only if inputs with half of the weight
    have it, and is averaged over those that do.

    Args:
        shapes: The inputs.
        label_count: With the background.
        weights: One for each input.
        average: A key of `TRIMS`.
        job: Gives the threads, and takes the progress.
    """
    result = shapes.maps[0].copy()
    disputed = np.logical_or.reduce([labels != result for labels in shapes.maps])
    if not disputed.any():
        return result, 0
    scorer = _Scorer(shapes, label_count, weights, TRIMS[average], disputed)
    found = job.step(share=0.8).in_threads(scorer.score_where_proposed, scorer.labels)
    scorer.bound(_joined(found))
    found += job.in_threads(scorer.score_nearby, scorer.labels)
    labels = np.repeat([*scorer.labels, *scorer.labels], [len(part.voxels) for part in found])
    scores = _joined(found)
    ties = Ties(scores.voxels, labels).lowest(scores.distances, TIE_MM, result)
    settle_evenly(ties, shapes, result)
    return result, ties.count


def _joined(parts: list[_Scores]) -> _Scores:
    return _Scores(np.concatenate([part.voxels for part in parts]), np.concatenate([part.distances for part in parts]))


def _extents(labels: Array, label_count: int) -> list[Box | None]:
    """Find each label's bounding box, the background's first; None for one that is absent."""
    background = bounding_box(labels == 0)
    structures = ndimage.find_objects(labels, label_count - 1) if label_count > 1 else []
    return [None if is_empty(background) else background, *structures]


class _Scorer:
    """Scores each label only where it can win, so time and memory follow the disputed voxels."""

    def __init__(self, shapes: Shapes, label_count: int, weights: Array, trim: float, disputed: Array) -> None:
        self._shapes = shapes
        self._weights = weights
        self._trim = trim
        self._disputed = disputed
        self._extents = [_extents(labels, label_count) for labels in shapes.maps]
        self._has = np.array([[extent is not None for extent in extents] for extents in self._extents])
        """(inputs, labels): whether the input has the label anywhere."""
        self._kept = weights @ self._has >= weights.sum() / 2 - 1e-9
        if not self._kept.any():
            self._kept = self._has.any(axis=0)
        self.labels: list[int] = np.flatnonzero(self._kept).tolist()
        self._best = np.zeros(0)

    def score_where_proposed(self, label: int) -> _Scores:
        """Score a label at the disputed voxels where some input draws it."""
        box, drawn = self._drawn_by_any(label, 0)
        return self._score(label, np.argwhere(drawn & self._disputed[box]) + [side.start for side in box])

    def bound(self, proposed: _Scores) -> None:
        """Note each disputed voxel's best score so far, and within how many voxels a label must be to beat any."""
        self._best = np.where(self._disputed, np.float32(np.inf), np.float32(-np.inf))
        np.minimum.at(self._best.ravel(), proposed.voxels, (proposed.distances + 2 * TIE_MM).astype(np.float32))
        self._reach = np.minimum(np.ceil(max(self._best.max(), 0) / self._shapes.spacing), self._shapes.shape)

    def score_nearby(self, label: int) -> _Scores:
        """Score a label where no input draws it, but where it is near enough to beat the best score so far."""
        box, drawn = self._drawn_by_any(label, self._reach.astype(int))
        open_voxels = (self._best[box] >= self._shapes.spacing.min()) & ~drawn
        points = np.argwhere(open_voxels) + [side.start for side in box]
        near_enough = self._shapes.distance(drawn, box, points) <= self._best[tuple(points.T)]
        return self._score(label, points[near_enough])

    def _drawn_by_any(self, label: int, margin: int | Array) -> tuple[Box, Array]:
        """Return a box around the label in all inputs, and within it the union of their masks."""
        box = union(filter(None, (extents[label] for extents in self._extents)))
        box = grow(box, margin, self._shapes.shape)
        return box, np.logical_or.reduce([labels[box] == label for labels in self._shapes.maps])

    def _score(self, label: int, points: Array) -> _Scores:
        voxels = np.ravel_multi_index(tuple(points.T), self._shapes.shape)
        if not len(points):
            return _Scores(voxels, np.zeros(0))
        having = np.flatnonzero(self._has[:, label]).tolist()
        distances = np.array([self._shapes.signed_distance(k, label, points, self._extents[k][label]) for k in having])
        weights = np.repeat(self._weights[having, None], len(points), axis=1)
        if not self._has[:, self._kept].all():
            # An input that lacks a label has no say where another input draws it.
            drawn = np.array([labels.take(voxels) for labels in self._shapes.maps])
            informed = np.array([(self._has[k] | ~self._kept)[drawn].all(axis=0) for k in having])
            weights[~informed & informed.any(axis=0)] = 0
        return _Scores(voxels, trimmed_mean(distances, weights, self._trim))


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

    This is shape-based averaging among the candidates. What it leaves tied goes to `settle_evenly`.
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
