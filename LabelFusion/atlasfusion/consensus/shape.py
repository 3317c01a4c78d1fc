"""Shape-based averaging (Rohlfing and Maurer, MICCAI 2005)."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..geometry.grid import Array, Box, bounding_box, grow, is_empty, union
from ..runtime.job import Job
from .distance import Shapes
from .ties import TIE_MM, Ties, settle_evenly

TRIMS = {"mean": 0.0, "trimmed": 0.25, "median": 0.5 - 1e-7}
"""The share of the weight that each average cuts from either end."""


def trimmed_mean(values: Array, weights: Array, trim: float) -> Array:
    """The weighted mean of each column's middle."""
    if trim:
        order = values.argsort(axis=0)
        values = np.take_along_axis(values, order, 0)
        reached = np.take_along_axis(weights, order, 0).cumsum(axis=0) / weights.sum(axis=0)
        weights = np.diff(reached.clip(trim, 1 - trim), axis=0, prepend=trim)
    return np.asarray((values * weights).sum(axis=0) / weights.sum(axis=0))


def shape_average(shapes: Shapes, label_count: int, weights: Array, average: str, job: Job) -> tuple[Array, int]:
    """Each voxel takes the label whose average signed distance is least. Also returns the number of ties."""
    result = shapes.maps[0].copy()
    disputed = np.logical_or.reduce([labels != result for labels in shapes.maps])
    if not disputed.any():
        return result, 0
    contest = _Contest(shapes, label_count, weights, TRIMS[average], disputed)
    found = job.step(share=0.8).in_threads(contest.score_where_proposed, contest.labels)
    voxels, scores = (np.concatenate(column) for column in zip(*found, strict=True))
    contest.bound(voxels, scores)
    found += job.in_threads(contest.score_nearby, contest.labels)
    labels = np.repeat(contest.labels * 2, [len(part) for part, _ in found])
    voxels, scores = (np.concatenate(column) for column in zip(*found, strict=True))
    ties = Ties(voxels, labels).lowest(scores, TIE_MM, result)
    settle_evenly(ties, shapes, result)
    return result, ties.count


class _Contest:
    """Scores each label only where it can win, so time and memory follow the disputed voxels."""

    def __init__(self, shapes: Shapes, label_count: int, weights: Array, trim: float, disputed: Array) -> None:
        self._shapes, self._weights, self._trim, self._disputed = shapes, weights, trim, disputed
        self._extents: list[list[Box | None]] = []
        for labels in shapes.maps:
            background = bounding_box(labels == 0)
            self._extents.append([None if is_empty(background) else background])
            self._extents[-1] += ndimage.find_objects(labels, label_count - 1) if label_count > 1 else []
        self._has = np.array([[extent is not None for extent in extents] for extents in self._extents])
        self._kept = weights @ self._has >= weights.sum() / 2 - 1e-9
        if not self._kept.any():
            self._kept = self._has.any(axis=0)
        self.labels: list[int] = np.flatnonzero(self._kept).tolist()
        self._best = np.zeros(0)

    def score_where_proposed(self, label: int) -> tuple[Array, Array]:
        box, anywhere = self._anywhere(label, 0)
        return self._score(label, np.argwhere(anywhere & self._disputed[box]) + [s.start for s in box])

    def bound(self, voxels: Array, scores: Array) -> None:
        self._best = np.where(self._disputed, np.float32(np.inf), np.float32(-np.inf))
        np.minimum.at(self._best.ravel(), voxels, (scores + 2 * TIE_MM).astype(np.float32))
        self._reach = np.minimum(np.ceil(max(self._best.max(), 0) / self._shapes.spacing), self._shapes.shape)

    def score_nearby(self, label: int) -> tuple[Array, Array]:
        """A label can win where no input has it, if it is nearer than the best score there so far."""
        box, anywhere = self._anywhere(label, self._reach.astype(int))
        open_voxels = (self._best[box] >= self._shapes.spacing.min()) & ~anywhere
        points = np.argwhere(open_voxels) + [s.start for s in box]
        return self._score(label, points[self._shapes.distance(anywhere, box, points) <= self._best[tuple(points.T)]])

    def _anywhere(self, label: int, margin: int | Array) -> tuple[Box, Array]:
        box = grow(union(filter(None, (extents[label] for extents in self._extents))), margin, self._shapes.shape)
        return box, np.logical_or.reduce([labels[box] == label for labels in self._shapes.maps])

    def _score(self, label: int, points: Array) -> tuple[Array, Array]:
        voxels = np.ravel_multi_index(tuple(points.T), self._shapes.shape)
        if not len(points):
            return voxels, np.zeros(0)
        having = np.flatnonzero(self._has[:, label]).tolist()
        distances = np.array([self._shapes.signed_distance(k, label, points, self._extents[k][label]) for k in having])
        weights = np.repeat(self._weights[having, None], len(points), axis=1)
        if not self._has[:, self._kept].all():
            # An input that lacks a label has no say where another input draws it.
            drawn = np.array([labels.take(voxels) for labels in self._shapes.maps])
            informed = np.array([(self._has[k] | ~self._kept)[drawn].all(axis=0) for k in having])
            weights *= informed | ~informed.any(axis=0)
        return voxels, trimmed_mean(distances, weights, self._trim)
