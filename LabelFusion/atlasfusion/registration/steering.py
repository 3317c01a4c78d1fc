"""Letting drawn labels steer an atlas: how well it reproduces them, and the deformation that pulls it onto them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.atlas import AlignedAtlas
from ..geometry.filters import gaussian_filter
from ..geometry.grid import Array, Grid, Volume, bounding_box, grow, transform_points
from ..geometry.resample import IDENTITY, Warp, index_matrix, regridded, sample
from .patterns import Features, Pattern
from .pose_search import Pose, at_scales, combined_score, correlations, distinct, likely_rotations

_MOST_POINTS = 1500  # within a structure
_POSE_POINTS = 100  # within a structure
_SCALES = (0.6, 0.7, 0.85, 1.0, 1.2, 1.4, 1.65)
_LEVELS = (-0.3, 0, 0.3)  # how far a drawn slice may lie from the structures' middle, in their radii
_STARTS = 4
_OVERLAP_POWER = 4
_LEAST_ERROR = 0.05  # 1 less Dice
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
            scores.append(float(_dice(found, hint.inside)))
    return float(np.mean(scores or [1]))


def weights_by(hints: Sequence[Hint], atlases: Mapping[str, AlignedAtlas], grid: Grid) -> dict[str, float]:
    """Weigh the atlases on a grid by `1 / e^2`, where `e` is 1 less their Dice on the drawn labels. The best gets 1."""
    dice = {name: reproduced(hints, Volume(own.labels.winner, grid), IDENTITY) for name, own in atlases.items()}
    errors = {name: max(1 - score, _LEAST_ERROR) for name, score in dice.items()}
    return {name: (min(errors.values()) / error) ** 2 for name, error in errors.items()}


def fitting_poses(
    hints: Sequence[Hint], labels: Volume, pattern: Pattern, scan: Sequence[Features], grid: Grid
) -> list[Pose]:
    """Find a few poses that lay an atlas's structures on the drawn ones, at any size, and that match the image too.

    Matching the images alone seldom finds the size of an organ that is far larger or smaller than the atlas's.
    """
    hints = [hint for hint in hints if hint.label in pattern.structures]
    if not hints:
        return []
    own = np.searchsorted(pattern.structures, [hint.label for hint in hints])
    drawn = [hint.points[:, hint.inside] for hint in hints]
    middle = np.mean([points.mean(axis=1) for points in drawn], axis=0)
    flat = np.concatenate(drawn, axis=1) - middle[:, None]
    across = np.linalg.eigh(flat @ flat.T)[1][:, 0] * pattern.radii[own].mean()
    turned = at_scales(likely_rotations(pattern.grid, grid), _SCALES, grid.planar)
    linears = np.concatenate([turned] * len(_LEVELS))
    positions = (
        middle + np.repeat(_LEVELS, len(turned))[:, None] * across - linears @ pattern.centroids[:, own].mean(axis=1)
    )

    overlaps = []
    for hint in hints:
        some = slice(None, None, 1 + hint.inside.sum() // _POSE_POINTS)
        landed = np.linalg.inv(linears) @ (hint.points[:, some] - positions[..., None]) + pattern.centre[:, None]
        indices = transform_points(np.linalg.inv(labels.grid.affine), np.concatenate(landed, axis=1))
        overlaps.append(
            _dice(labels_at(labels.array, indices).reshape(len(linears), -1) == hint.label, hint.inside[some])
        )
    matches = combined_score(*correlations(pattern.views[1], scan[1], linears, positions, stride=3).T)
    merits = matches * np.mean(overlaps, axis=0) ** _OVERLAP_POWER
    return distinct(list(map(Pose, linears, positions, merits.tolist())), scan[1], _STARTS)


def _dice(found: Array, drawn: Array) -> Array:
    return np.asarray(2 * np.sum(found & drawn, axis=-1) / np.maximum(found.sum(axis=-1) + drawn.sum(), 1))


class _Surface(NamedTuple):
    faces: Any
    """A k-d tree of the middles of the faces between a structure's voxels and the others, in millimetres."""
    radius: float
    """Of the ball that has its volume."""

    @classmethod
    def of(cls, mask: Volume) -> _Surface:
        mask = mask.crop(grow(bounding_box(mask.array), 1, mask.grid.shape))
        padded = np.pad(mask.array, 1)
        faces = [np.argwhere(np.diff(padded, axis=axis)) - 1 + np.eye(3)[axis] / 2 for axis in range(3)]
        from scipy.spatial import KDTree  # slow to import, and `segment` has no use for it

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
