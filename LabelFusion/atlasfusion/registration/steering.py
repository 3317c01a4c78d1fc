"""Letting drawn labels steer an atlas: how well it reproduces them, and the deformation that pulls it onto them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..geometry.filters import gaussian_filter
from ..geometry.grid import Array, Grid, Volume, bounding_box, grow, transform_points
from ..geometry.resample import Warp, index_matrix, regridded, sample

_MOST_POINTS = 1500  # within a structure
_FIELD_VOXELS = 30_000
_WIDTHS = (1, 1, 0.5, 0.5, 0.5, 0.25, 0.25, 0.25)  # of each step's Gaussian, in radii of the structures
_INERTIA = 0.2  # of the greatest density of misplaced points
_REACH = 1.5  # radii


class Hint(NamedTuple):
    """Points of the scan at which one structure is known to be present or absent."""

    label: int
    points: Array
    """(3, n) in millimetres."""
    inside: Array
    """(n,) bool."""

    @classmethod
    def sampled(cls, label: int, mask: Array, known: Array, grid: Grid) -> Hint:
        """Take an even sample of the known voxels."""
        voxels = np.flatnonzero(known)
        inside = mask.ravel()[voxels]
        share = min(_MOST_POINTS / max(inside.sum(), 1), 20 * _MOST_POINTS / len(voxels))
        taken = np.random.default_rng(0).random(len(voxels)) < share
        return cls(label, transform_points(grid.affine, np.unravel_index(voxels[taken], grid.shape)), inside[taken])


def labels_at(labels: Array, indices: Array) -> Array:
    """Give the label nearest to each of (3, n) indices, and 0 beyond the edge."""
    nearest = np.rint(indices).astype(int)
    within = np.clip(nearest, 0, np.array(labels.shape)[:, None] - 1)
    return np.asarray(labels[tuple(within)] * (within == nearest).all(axis=0))


def reproduced(hints: Iterable[Hint], labels: Volume, matrix: Array) -> float:
    """Give the mean Dice on the hints' points, for labels to whose millimetres `matrix` leads. 1 if none is drawn."""
    to_index = np.linalg.inv(labels.grid.affine) @ matrix
    scores = []
    for hint in hints:
        if hint.inside.any():
            found = labels_at(labels.array, transform_points(to_index, hint.points)) == hint.label
            scores.append(2 * np.sum(found & hint.inside) / (found.sum() + hint.inside.sum()))
    return float(np.mean(scores or [1]))


class _Surface(NamedTuple):
    faces: KDTree
    """The middles of the faces between a structure's voxels and the others, in millimetres."""
    radius: float
    """Of the ball that has its volume."""

    @classmethod
    def of(cls, mask: Volume) -> _Surface:
        mask = mask.crop(grow(bounding_box(mask.array), 1, mask.grid.shape))
        padded = np.pad(mask.array, 1)
        faces = [np.argwhere(np.diff(padded, axis=axis)) - 1 + np.eye(3)[axis] / 2 for axis in range(3)]
        points = transform_points(mask.grid.affine, np.concatenate(faces).T).T
        volume = np.count_nonzero(mask.array) * mask.grid.spacing.prod()
        return cls(KDTree(points, balanced_tree=False), float(np.cbrt(volume * 3 / (4 * np.pi))))


class Pull:
    """Deforms warps to one atlas so that its structures take in the points that are drawn, and give up the others.

    This is the iterative closest point method. Each point on the wrong side of a structure's surface asks for the shift
    `u` to the nearest place on it, and a step is `G * u / (G * 1 + inertia)`, with ever narrower Gaussians `G` over
    those points. So the deformation fades with the distance from them.
    """

    def __init__(self, hints: Iterable[Hint], labels: Volume) -> None:
        self._labels = labels
        masks = ((hint, labels.array == hint.label) for hint in hints)
        self._pairs = [(hint, _Surface.of(Volume(mask, labels.grid))) for hint, mask in masks if mask.any()]

    def __call__(self, warp: Warp) -> Warp:
        if not self._pairs:
            return warp
        grid = warp.grid.with_spacing(warp.grid.spacing_for(_FIELD_VOXELS))
        radius = np.median([surface.radius for _, surface in self._pairs])
        field = np.zeros((3, *grid.shape), np.float32)
        for width in _WIDTHS:
            asked = [self._shifts(hint, surface, warp, field, grid) for hint, surface in self._pairs]
            points, shifts = (np.concatenate(part, axis=1) for part in zip(*asked, strict=True))
            if not points.size:
                break
            cells = np.ravel_multi_index(tuple(np.rint(points).astype(int)), grid.shape, mode="clip")
            density, *sums = (
                gaussian_filter(
                    np.bincount(cells, values, grid.size).reshape(grid.shape), width * radius / grid.spacing
                )
                for values in (None, *shifts)
            )
            field += np.array(sums) / (density + _INERTIA * density.max())
        scale = (grid.spacing / warp.grid.spacing).astype(np.float32)[:, None, None, None]
        return warp.after(regridded(scale * field, grid, warp.grid), warp.grid)

    def _shifts(self, hint: Hint, surface: _Surface, warp: Warp, field: Array, grid: Grid) -> tuple[Array, Array]:
        """Give the misplaced points and the shifts that they ask for, in voxels of the field's grid."""
        atlas = self._labels
        points = transform_points(np.linalg.inv(grid.affine), hint.points).astype(np.float32)
        indices = warp.carry(
            transform_points(index_matrix(warp.grid, grid), points + sample(field, points)), atlas.grid
        )
        wrong = np.flatnonzero((labels_at(atlas.array, indices) == hint.label) != hint.inside)
        landed = transform_points(atlas.grid.affine, indices[:, wrong]).T
        distances, nearest = surface.faces.query(landed, distance_upper_bound=_REACH * surface.radius)
        near = np.isfinite(distances)
        back = np.linalg.inv(warp.matrix @ grid.affine)[:3, :3]
        return points[:, wrong[near]], back @ (surface.faces.data[nearest[near]] - landed[near]).T
