"""Where structures lie in a scan. Poses of different atlases are compared by the layouts that they imply."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.grid import Array, Grid, Volume
from .patterns import Features, Pattern, labelled_points, moments
from .pose_search import (
    Pose,
    all_rotations,
    at_scales,
    combined_score,
    correlations,
    distinct,
    likely_rotations,
    refine_starts,
    score_poses,
)

AGREEING = 0.5
"""The `agreement` from which on two layouts are the same."""

_SIZE_TOLERANCE = 0.5  # of the logarithm of a ratio of radii


@dataclass(frozen=True, eq=False)
class Layout:
    """Where structures lie in the scan, and how large they are."""

    structures: Array
    centroids: Array
    """(3, structures) in the scan's millimetres."""
    radii: Array | None
    """Of gyration, in millimetres, if they are known."""
    rotation: Array
    """Of the pose that led to it."""

    @classmethod
    def of(cls, labels: Volume) -> Layout:
        structures, centroids, _ = moments(*labelled_points(labels))
        return cls(structures, centroids, None, np.eye(3))

    @classmethod
    def at(cls, pattern: Pattern, pose: Pose) -> Layout:
        radii = pattern.radii * pose.scale(pattern.grid)
        return cls(pattern.structures, pose.carry(pattern.centroids), radii, pose.rotation)

    @classmethod
    def median(cls, layouts: Sequence[Layout]) -> Layout:
        """Give each structure its median place and size, and take the first layout's rotation."""
        labels = np.concatenate([layout.structures for layout in layouts])
        values = np.hstack([np.vstack([layout.centroids, np.asarray(layout.radii)]) for layout in layouts])
        structures = np.unique(labels)
        medians = np.array([np.median(values[:, labels == label], axis=1) for label in structures]).T
        return cls(structures, medians[:3], medians[3], layouts[0].rotation)

    def shared_with(self, other: Layout | Pattern) -> tuple[Array, Array]:
        """Give the indices, here and there, of the structures that both have."""
        if np.array_equal(self.structures, other.structures):  # as usual, and far quicker
            return (np.arange(len(self.structures)),) * 2
        _, own, theirs = np.intersect1d(self.structures, other.structures, assume_unique=True, return_indices=True)
        return own, theirs

    def agreement(self, other: Layout, by_size: bool = True) -> float:
        """Give the mean over structures of `exp(-(distance / radius)^2 - (log(ratio of radii) / tolerance)^2)`.

        Layouts that share no structure cannot disagree. Both must know their radii.
        """
        assert self.radii is not None and other.radii is not None
        own, theirs = self.shared_with(other)
        if not len(own):
            return 1.0
        here, there = self.radii[own], other.radii[theirs]
        misfits = np.square(self.centroids[:, own] - other.centroids[:, theirs]).sum(axis=0) / (here * there)
        if by_size:
            misfits += np.square(np.log(here / there) / _SIZE_TOLERANCE)
        return float(np.exp(-misfits).mean())


def poses_on(layout: Layout, pattern: Pattern, scan: Sequence[Features], grid: Grid) -> list[Pose]:
    """Give the best poses that start with the pattern's structures on the layout's, and last the first start itself."""
    starts = starts_on(layout, pattern, scan, grid)
    if not starts:
        return []
    refined = refine_starts(pattern, scan, [(1, pose) for pose in starts], keep=2)
    return refined + score_poses(pattern, scan, starts[:1])


def starts_on(layout: Layout, pattern: Pattern, scan: Sequence[Features], grid: Grid) -> list[Pose]:
    """Centre the pattern's structures on the layout's: at its rotation, and at the few others that fit best."""
    theirs, own = layout.shared_with(pattern)
    if not len(own):
        return []
    wanted, centroids = layout.centroids[:, theirs], pattern.centroids[:, own]
    scale = 1.0 if layout.radii is None else float(np.median(layout.radii[theirs] / pattern.radii[own]))
    rotations = [layout.rotation[None], likely_rotations(pattern.grid, grid), all_rotations(pattern.grid, grid)]
    linears = at_scales(np.concatenate(rotations), [scale], grid.planar)
    positions = wanted.mean(axis=1) - linears @ centroids.mean(axis=1)
    distances = np.square(linears @ centroids + positions[..., None] - wanted).sum(axis=1)
    agreeing = np.exp(-distances / (scale * pattern.radii[own]) ** 2).mean(axis=1)
    near = np.flatnonzero(agreeing >= 0.6 * agreeing.max())
    matches = correlations(pattern.views[1], scan[1], linears[near], positions[near], stride=3)
    merits = combined_score(*matches.T) * agreeing[near]
    starts = [Pose(linears[k], positions[k], float(merit)) for k, merit in zip(near, merits, strict=True)]
    return distinct([Pose(linears[0], positions[0], np.inf), *starts], scan[1], 4)
