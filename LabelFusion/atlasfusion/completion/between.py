"""Filling the gaps between traced slices. A traced slice is an atlas for its neighbours.

Each slice of a gap is registered to the next, which carries both traced slices to it. Its score for a structure is

    (1 - t) d_first + t d_last + weight (2 p - 1)

where `d` are the carried slices' signed distances in pixels, positive inside, `t` is the share of the way across the
gap, and `p` is the structure's posterior from joint label fusion of the two. A voxel takes the highest score above 0.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ..data.atlas import AlignedAtlas
from ..data.soft_labels import warp_labels
from ..fusion.decide import Voters
from ..fusion.engine import weigh
from ..fusion.patches import Window
from ..fusion.rules import JointRule
from ..geometry.grid import Array, Box, Grid, Volume, bounding_box, grow, is_empty, union
from ..geometry.resample import sample
from ..registration.pair import register_slices
from ..runtime.job import Job
from .traced import TracedSlices

_MARGIN_PIXELS = 12
_FUSION_WEIGHT = 5.0  # in pixels of distance
_WINDOW = Window(patch=(0, 2, 2), search=(0, 2, 2))
_RULE = JointRule(alpha=0.1, beta=1.0, nonnegative=True)
_ENDS_AT = 0.75
"""How far across a gap a structure reaches that is absent from the far side, unless the image says otherwise."""


class Slice(NamedTuple):
    axis: int
    number: int


@dataclass(frozen=True, eq=False)
class Completion:
    labels: Array
    """The drawn voxels as they were, and the inferred ones."""
    confidence: Array
    """From 0.5, where a voxel could as well be something else, to 1."""
    doubts: dict[Slice, float]
    """For each filled slice, how far its two traced neighbours disagree on it, as a share of the structures' areas."""


@dataclass(frozen=True, eq=False)
class _Gap:
    """One structure between two traced slices. Arrays have the axis first, and only the untraced slices."""

    axis: int
    box: Box
    """Where those slices lie in the scan."""
    image: Array
    atlases: list[AlignedAtlas]
    """The first traced slice and the last, each carried to every slice."""
    distance: Array

    @property
    def progress(self) -> Array:
        """Each slice's share of the way across."""
        return _progress(len(self.distance))


def fill_between_slices(
    image: Volume, labels: Array, traced: Mapping[int, Sequence[TracedSlices]], job: Job
) -> Completion:
    """Infer each structure between its traced slices, and nowhere else.

    Args:
        image: The normalised scan, with channels.
        labels: (z, y, x) indices on its grid, with 0 for what is blank.
        traced: By label, its traced slices.
        job: Gives the threads, and takes the progress.
    """
    completed = labels.copy()
    best = np.full(labels.shape, -np.inf, np.float32)
    doubts: dict[Slice, float] = {}
    for label, step in job.over(traced):
        mask = labels == label
        tasks = [(each.axis, *pair) for each in traced[label] for pair in each.gaps]
        gaps = list(filter(None, step.step(share=0.7).in_threads(functools.partial(_carry, image, mask), tasks)))
        if not gaps:
            continue
        box = union(gap.box for gap in gaps)
        score = _mean_score(gaps, box, step)
        for each in traced[label]:  # a slice that was traced along another axis has no more of it
            is_traced = np.isin(np.r_[box[each.axis]], each.slices)
            np.moveaxis(score, each.axis, 0)[is_traced] = -np.inf
        score[labels[box] > 0] = -np.inf
        completed[box][score > np.maximum(best[box], 0)] = label
        np.maximum(best[box], score, out=best[box])
        _add_doubts(doubts, gaps)
    return Completion(completed, special.expit(np.abs(best) / 2), doubts)


def _progress(count: int) -> Array:
    return (np.arange(1, count + 1, dtype=np.float32) / (count + 1))[:, None, None]


def _carry(image: Volume, mask: Array, task: tuple[int, int, int]) -> _Gap | None:
    """Register the slices of a gap, and carry both of its ends across. None if the structure is on neither."""
    axis, first, last = task
    stack = np.moveaxis(mask, axis, 0)
    drawn = bounding_box(stack[[first, last]])
    if is_empty(drawn):
        return None
    _, rows, columns = grow(drawn, _MARGIN_PIXELS, stack.shape)
    ends = stack[[first, last], rows, columns]
    slab = np.moveaxis(image.array, axis + 1, 1)[:, first : last + 1, rows, columns].clip(0, 1)
    slab = np.ascontiguousarray(slab, np.float32)
    pixel = np.delete(image.grid.spacing, axis)

    atlases, distances = [], []
    for end, distance in enumerate(_signed_distances(ends, pixel / pixel.min())):
        away = slice(None, None, -1 if end else 1)
        slices = slab[:, away]
        indices = _chained(slices[0, :-1])[:, away]
        labels = warp_labels(ends[end : end + 1].astype(np.uint16), indices, 2)
        atlases.append(AlignedAtlas(sample(slices[:, :1], indices), labels))
        distances.append(sample(distance[None], indices))
    t = _progress(last - first - 1)
    box = [rows, columns]
    box.insert(axis, slice(first + 1, last))
    return _Gap(axis, tuple(box), slab[:, 1:-1], atlases, (1 - t) * distances[0] + t * distances[1])


def _signed_distances(ends: Array, pixel: Array) -> list[Array]:
    """Measure the distance to each end's outline, positive inside. An empty end gets the other's, sunk below zero."""
    distances = []
    for mask in ends if ends.any(axis=(1, 2)).all() else [ends.any(axis=0)] * 2:
        inner = ndimage.distance_transform_edt(np.pad(mask, 1, "edge"), pixel)[1:-1, 1:-1]
        distances.append(np.where(mask, inner - 0.5, 0.5 - ndimage.distance_transform_edt(~mask, pixel)))
    return [
        np.asarray(distance if end.any() else distance - distance.max() / _ENDS_AT, np.float32)
        for end, distance in zip(ends, distances, strict=True)
    ]


def _chained(slices: Array) -> Array:
    """Give the pixels of each slice after the first their indices in the first, as (3, slices - 1, y, x)."""
    pixels = np.indices((1, *slices.shape[1:]), np.float32)
    last = np.array(pixels.shape[1:], np.float32).reshape(3, 1, 1, 1) - 1
    fields = [pixels]
    for k in range(1, len(slices)):
        fields.append(np.clip(sample(fields[-1], pixels + register_slices(slices[k], slices[k - 1])), 0, last))
    return np.concatenate(fields[1:], axis=1)


def _mean_score(gaps: Sequence[_Gap], box: Box, job: Job) -> Array:
    """Score a box. Where gaps along several axes cross, each counts by how near its traced slices are."""
    shape = tuple(side.stop - side.start for side in box)
    total, weights = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    for gap, step in job.over(gaps):
        t = gap.progress
        nearness = np.broadcast_to(1 / (t * (1 - t) * (len(t) + 1)) ** 2, gap.distance.shape)
        score = gap.distance + _FUSION_WEIGHT * (2 * _posterior(gap, step) - 1)
        part = tuple(slice(own.start - out.start, own.stop - out.start) for own, out in zip(gap.box, box, strict=True))
        total[part] += np.moveaxis(nearness * score, 0, gap.axis)
        weights[part] += np.moveaxis(nearness, 0, gap.axis)
    return np.divide(total, weights, out=np.full(shape, -np.inf, np.float32), where=weights > 0)


def _posterior(gap: _Gap, job: Job) -> Array:
    """Fuse the two carried slices, near enough to the outline for that to decide."""
    active = np.abs(gap.distance) <= _FUSION_WEIGHT
    ballot = weigh(
        gap.image,
        gap.atlases,
        active=active,
        label_count=2,
        window=_WINDOW,
        rule=_RULE,
        brightness=1,
        job=job.step(share=0.7),
    )
    voters = Voters([atlas.labels for atlas in gap.atlases], 2, Grid(active.shape, np.eye(4)))
    return voters.by_ballot(ballot, (gap.distance > 0).astype(np.uint16), job, ties_by_shape=False).soft.share_of(1)


def _add_doubts(doubts: dict[Slice, float], gaps: Sequence[_Gap]) -> None:
    """Count where the carried slices disagree. Tracing helps most in the middle of a long gap."""
    usual_area = max(np.mean([np.count_nonzero(gap.distance > 0) / len(gap.distance) for gap in gaps]), 1)
    for gap in gaps:
        first, last = (atlas.labels.winner for atlas in gap.atlases)
        t = gap.progress.ravel()
        disagreement = np.count_nonzero(first != last) / usual_area * 4 * t * (1 - t)
        for number, doubt in enumerate(disagreement.tolist(), gap.box[gap.axis].start):
            doubts[Slice(gap.axis, number)] = doubts.get(Slice(gap.axis, number), 0) + doubt
