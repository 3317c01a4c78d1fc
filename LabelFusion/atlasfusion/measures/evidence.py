"""What can be seen of a result's quality without the truth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..geometry.filters import gaussian_filter, maximum_filter, minimum_filter
from ..geometry.grid import Array, Box, Grid

_MOST_VOXELS = 400_000
_AROUND_VOXELS = 5
_NOISE_SIGMA_VOXELS = 0.7


class Witness(NamedTuple):
    """An atlas on the result's grid, or the scan with its result."""

    labels: Array
    """With the label count where it does not see."""
    image: Array
    """From 0 to 1."""


@dataclass(frozen=True, eq=False)
class QualityEvidence:
    """Each array has one value for each structure, without the background."""

    present: Array
    """Whether the result has the structure, or most atlases put it within the scan."""
    best_overlap: Array
    """The highest Dice of an atlas with the result. If none has this shape, the vote has made it up."""
    likeness: Array
    """The correlation of the scan with the atlases' mean image, in and around the structure."""
    boundary_share: Array
    """The share of the structure's voxels that touch another label. Thin structures lose Dice most easily."""
    atlas_count: int
    pose_shortfall: float
    """How far the pose's score, as a share of the atlases' on each other, is under three quarters; else 0.

    Deformation can make unrelated anatomy look alike; a pose cannot.
    """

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
    result: Witness, witnesses: Sequence[Witness], volumes: Array, pose_shortfall: float
) -> QualityEvidence:
    """Compare a result with the atlases that voted on it.

    Args:
        result: The scan, with the label indices that it was given.
        witnesses: At least two atlases.
        volumes: The result's, for each label and the background, in cubic millimetres.
        pose_shortfall: As in `QualityEvidence`.
    """
    count, labels = len(volumes), result.labels
    with_result = np.array([_overlap(witness.labels, labels, count) for witness in witnesses])
    in_atlases = np.mean([_sums(witness.labels, count) > 0 for witness in witnesses], axis=0)
    touching = maximum_filter(labels, 3) != minimum_filter(labels, 3)
    return QualityEvidence(
        present=((volumes > 0) | (in_atlases > 0.5))[1:],
        best_overlap=_share(with_result[:, 0], with_result[:, 1]).max(axis=0)[1:],
        likeness=_likeness(result, witnesses, count)[1:],
        boundary_share=_share(_sums(labels[touching], count), _sums(labels, count))[1:],
        atlas_count=len(witnesses),
        pose_shortfall=pose_shortfall,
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


def _likeness(result: Witness, witnesses: Sequence[Witness], count: int) -> Array:
    """For each label, Pearson's correlation over its voxels and the background within two voxels of them."""
    nearest = maximum_filter(result.labels, _AROUND_VOXELS)
    around = nearest > 0
    owners = np.where(result.labels > 0, result.labels, nearest)[around]
    scan = gaussian_filter(result.image, _NOISE_SIGMA_VOXELS)[around].astype(np.float64)
    atlases = np.array([witness.image[around] for witness in witnesses], np.float64).mean(axis=0)

    def covariance(first: Array, second: Array) -> Array:
        product, first_mean, second_mean = (
            _share(_sums(owners, count, v), voxels) for v in (first * second, first, second)
        )
        return np.asarray(product - first_mean * second_mean)

    voxels = _sums(owners, count)
    return np.asarray(
        covariance(scan, atlases) / np.sqrt(covariance(scan, scan) * covariance(atlases, atlases) + 1e-12)
    )
