"""Shape-based averaging (Rohlfing and Maurer, MICCAI 2005)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..geometry.grid import Array, Box, bounding_box, grow, is_empty, union
from ..runtime.job import Job
from .distance import Shapes
from .ties import TIE_MM, Ties, settle_evenly

TRIMS = {"mean": 0.0, "trimmed": 0.25, "median": 0.5 - 1e-7}
"""The share of the weight that each average cuts from either end."""


class _Scores(NamedTuple):
    """A label's average signed distance, in millimetres, at some voxels' flat positions."""

    voxels: Array
    distances: Array


def trimmed_mean(values: Array, weights: Array, trim: float) -> Array:
    """The weighted mean of each column's middle.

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
    """Each voxel takes the label whose average signed distance is least. Also returns the number of ties.

    `S(x) = argmin over l of sum_k w_k d_kl(x) / sum_k w_k`, where `d_kl` is the signed Euclidean distance in
    millimetres to label l in input k, negative inside (Rohlfing and Maurer, MICCAI 2005). A label takes part only
    if inputs with half of the weight have it, and is averaged over those that do.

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
    """Each label's bounding box, the background's first; None for one that is absent."""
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
        """At the disputed voxels where some input draws the label."""
        box, drawn = self._drawn_by_any(label, 0)
        return self._score(label, np.argwhere(drawn & self._disputed[box]) + [side.start for side in box])

    def bound(self, proposed: _Scores) -> None:
        """Note each disputed voxel's best score so far, and within how many voxels a label must be to beat any."""
        self._best = np.where(self._disputed, np.float32(np.inf), np.float32(-np.inf))
        np.minimum.at(self._best.ravel(), proposed.voxels, (proposed.distances + 2 * TIE_MM).astype(np.float32))
        self._reach = np.minimum(np.ceil(max(self._best.max(), 0) / self._shapes.spacing), self._shapes.shape)

    def score_nearby(self, label: int) -> _Scores:
        """A label can win where no input has it, if it is nearer than the best score there so far."""
        box, drawn = self._drawn_by_any(label, self._reach.astype(int))
        open_voxels = (self._best[box] >= self._shapes.spacing.min()) & ~drawn
        points = np.argwhere(open_voxels) + [side.start for side in box]
        near_enough = self._shapes.distance(drawn, box, points) <= self._best[tuple(points.T)]
        return self._score(label, points[near_enough])

    def _drawn_by_any(self, label: int, margin: int | Array) -> tuple[Box, Array]:
        """A box around the label in all inputs, and within it the union of their masks."""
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
