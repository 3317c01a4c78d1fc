"""What can be seen of a result's quality without the truth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..geometry.filters import maximum_filter, minimum_filter
from ..geometry.grid import Array, Box, Grid

_MOST_VOXELS = 400_000
_BAND_VOXELS = 2
_LARGEST_LOG_RATIO = 1.5


class Witness(NamedTuple):
    """An atlas on the result's grid."""

    labels: Array
    """With the label count where it does not see."""
    pattern: Array
    """Its image's local contrast: less the local mean, over the local standard deviation."""


@dataclass(frozen=True, eq=False)
class QualityEvidence:
    """Each array has one value for each structure, without the background."""

    present: Array
    """Whether the result has the structure, or most atlases put it within the scan."""
    best_overlap: Array
    """The highest Dice of an atlas with the result. If none has this shape, the vote has made it up."""
    atlas_overlap: Array
    """The Dice of the atlases with each other."""
    atlas_likeness: Array
    """The correlation of the atlases' images with each other, near the result's boundary.

    If each has found the same anatomy they look alike there, however noisy the scan is and whatever its contrast.
    """
    size_excess: Array
    """How far the volume lies outside the atlases' range, as the logarithm of a ratio."""
    boundary_share: Array
    """The share of the structure's voxels that touch another label. Thin structures lose Dice most easily."""
    atlas_count: int

    def mean(self, values: Array) -> float:
        """Over the structures that are present."""
        return float(values[self.present].mean()) if self.present.any() else 0.0


def thinning(grid: Grid) -> Box:
    """Slices that take every few voxels, along the finest axes first, until few enough are left."""
    steps = np.ones(3, int)
    while grid.size / steps.prod() > _MOST_VOXELS:
        steps[np.where(grid.axes, grid.spacing * steps, np.inf).argmin()] += 1
    return tuple(slice(None, None, step) for step in steps.tolist())


def gather_evidence(
    labels: Array, spacing: Array, witnesses: Sequence[Witness], volumes: Array, traced_volumes: Array
) -> QualityEvidence:
    """Compare a result with the atlases that voted on it, and those with each other.

    Args:
        labels: The result's label indices.
        spacing: Its voxel size in millimetres.
        witnesses: At least two atlases. Each is compared with the next, so the cost grows only with their number.
        volumes: The result's, for each label and the background, in cubic millimetres.
        traced_volumes: (atlases, labels): the library's own.
    """
    count = len(volumes)
    pairs = list(zip(witnesses, [*witnesses[1:], witnesses[0]], strict=True))
    with_result = np.array([_overlap(witness.labels, labels, count) for witness in witnesses])
    with_each_other = np.sum([_overlap(first.labels, second.labels, count) for first, second in pairs], axis=0)
    in_atlases = np.mean([_sums(witness.labels, count) > 0 for witness in witnesses], axis=0)
    touching = maximum_filter(labels, 3) != minimum_filter(labels, 3)
    return QualityEvidence(
        present=((volumes > 0) | (in_atlases > 0.5))[1:],
        best_overlap=_share(with_result[:, 0], with_result[:, 1]).max(axis=0)[1:],
        atlas_overlap=_share(*with_each_other)[1:],
        atlas_likeness=_likeness_near_boundaries(labels, spacing, pairs, count)[1:],
        size_excess=_size_excess(volumes, traced_volumes)[1:],
        boundary_share=_share(_sums(labels[touching], count), _sums(labels, count))[1:],
        atlas_count=len(witnesses),
    )


def _sums(labels: Array, count: int, values: Array | None = None) -> Array:
    """For each label, its number of voxels, or the sum of their values."""
    return np.bincount(labels.ravel(), values, count)[:count]


def _share(part: Array, total: Array) -> Array:
    return part / np.maximum(total, 1e-6)


def _overlap(first: Array, second: Array, count: int) -> Array:
    """For each label, the numerator and the denominator of Dice, where both see."""
    compared = (first != count) & (second != count) & ((first > 0) | (second > 0))
    first = first[compared]
    second = second[compared]
    return np.array([2 * _sums(first[first == second], count), _sums(first, count) + _sums(second, count)])


def _likeness_near_boundaries(
    labels: Array, spacing: Array, pairs: Sequence[tuple[Witness, Witness]], count: int
) -> Array:
    """For each label, the mean over the pairs of `sum(a b) / sqrt(sum(a a) sum(b b))` in a band around its boundary."""
    finest = spacing[np.array(labels.shape) > 1].min()
    size = 2 * np.round(_BAND_VOXELS * finest / np.maximum(spacing, finest)).astype(int) + 1
    highest = maximum_filter(labels, size)
    band = highest != minimum_filter(labels, size)
    owners = np.where(labels > 0, labels, highest)[band]

    def correlation(first: Array, second: Array) -> Array:
        energy = _sums(owners, count, first**2) * _sums(owners, count, second**2)
        return _share(_sums(owners, count, first * second), np.sqrt(energy))

    return np.mean([correlation(first.pattern[band], second.pattern[band]) for first, second in pairs], axis=0)


def _size_excess(volumes: Array, traced_volumes: Array) -> Array:
    """An atlas that lacks a structure says nothing of its size."""
    smallest = np.where(traced_volumes > 0, traced_volumes, traced_volumes.max(axis=0)).min(axis=0)
    nearest_traced = np.clip(volumes, smallest, traced_volumes.max(axis=0))
    tiny = np.finfo(float).tiny
    excess = np.abs(np.log(volumes + tiny) - np.log(nearest_traced + tiny))
    return np.minimum(excess, _LARGEST_LOG_RATIO)
