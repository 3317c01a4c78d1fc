"""Registering one person's visits to each other, and carrying atlases from one to another."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse

from ..data.atlas import AlignedAtlas, Atlas, sample_mask
from ..geometry.grid import Array, Box, Grid, Volume, grow, transform_points
from ..geometry.labels import structure_boxes
from ..geometry.resample import Warp, index_field, index_matrix, inside, resample, sample, smoothed
from ..runtime.spill import Spill
from .pair import RegistrationError, find_rigid
from .similarity import similarity

_MOST_VOXELS = 6_000_000
_IN_VIEW = 0.9
# The widths are standard deviations of Gaussians, in voxels.
_NOISE_WIDTH = 0.5
_CONTRAST_WIDTH = 1.5
_MOTION_WIDTH = 2.0
_LEAST_CONTRAST = 0.02  # of the intensity range; below it is mostly noise
_DAMPING = 0.1  # of the mean squared gradient
_STEP = 1.5  # a Gauss-Newton step is 1, and from 2 on it overshoots
_ITERATIONS = 8
_OUTLINE_WIDTH = 1.3
_EDGE_WIDTH = 0.5
_OUTLINE_ITERATIONS = 4


@dataclass(frozen=True, eq=False)
class Link:
    """From one visit to another."""

    matrix: Array
    """Rigid, in millimetres."""
    similarity: float
    """After the rigid alignment."""
    warp: Warp | None = None

    def indices(self, fixed: Grid, moving: Grid) -> Array:
        return self.warp.indices(fixed, moving) if self.warp else index_field(moving, fixed, self.matrix)


@dataclass(frozen=True, eq=False)
class Side:
    """One of two visits."""

    image: Volume
    region: Box
    """Around the structures."""


def link_visits(registered: bool, deformable: bool, pair: tuple[Side, Side]) -> tuple[Link, Link] | None:
    """Register two visits: the way from the first to the second, and the way back. None if they cannot be aligned."""
    first, second = pair
    try:
        matrix = np.eye(4) if registered else find_rigid(first.image, second.image, second.region)
    except RegistrationError:
        return None
    there = _rigid_link(first, second, matrix)
    as_stored = index_field(second.image.grid, first.image.grid.crop(first.region))
    if inside(as_stored, second.image.grid.shape).mean() > _IN_VIEW:  # the search can take a half turn of like parts
        there = max(there, _rigid_link(first, second, np.eye(4)), key=lambda link: link.similarity)
    matrix = there.matrix
    back = _rigid_link(second, first, np.linalg.inv(matrix))
    if not deformable:
        return there, back
    warp_there, warp_back = follow_change(first.image.crop(first.region), second.image, matrix)
    return replace(there, warp=warp_there), replace(back, warp=warp_back)


def _rigid_link(start: Side, end: Side, matrix: Array) -> Link:
    fixed = start.image.crop(start.region)
    indices = index_field(end.image.grid, fixed.grid, matrix)
    moved = sample(end.image.array, indices)
    return Link(matrix, similarity(fixed.array, moved, inside(indices, end.image.grid.shape)))


def follow_change(first: Volume, second: Volume, matrix: Array) -> tuple[Warp, Warp]:
    """Find the slight deformation between two visits that `matrix` aligns rigidly: from the first, and back to it.

    A tenth of a structure's volume is about a tenth of a voxel at its boundary. Atlas registration is made for shifts
    a hundred times as large, and smooths this away. So this is optical flow in the manner of Lucas and Kanade, on the
    local contrasts `a` and `b`. Each visit goes half of the way, so that interpolation blurs both alike:

        u += step * G[g (a(x - u/2) - b(x + u/2))] / (G[|g|^2] + damping)

    where `g` is the gradient of their mean and `G` a Gaussian window. Only the steps are smoothed, never `u` itself,
    so nothing pulls the change towards zero. It follows shifts of up to about a voxel.
    """
    if first.grid.size > _MOST_VOXELS:
        first = resample(first, first.grid.with_spacing(first.grid.spacing_for(_MOST_VOXELS)))
    grid = first.grid
    a, b, seen = _on_one_grid(first, second, matrix)
    a = _local_contrast(a, grid)
    b = _local_contrast(b, grid)

    axes = np.flatnonzero(grid.axes)
    voxel_sides = _voxel_sides(grid)
    gradients = {axis: seen * np.gradient((a + b) / 2, voxel_sides[axis], axis=axis) for axis in axes}
    stiffness = _blurred(np.sum([np.square(g) for g in gradients.values()], axis=0), grid, _MOTION_WIDTH)
    stiffness += _DAMPING * stiffness.mean() + 1e-12

    voxels = np.indices(grid.shape, np.float32)
    half_shift = np.zeros_like(voxels)
    for _ in range(_ITERATIONS):
        difference = sample(a, voxels - half_shift) - sample(b, voxels + half_shift)
        for axis, gradient in gradients.items():
            step = _STEP * _blurred(gradient * difference, grid, _MOTION_WIDTH) / stiffness
            half_shift[axis] += step / (2 * voxel_sides[axis])

    # The shift is known halfway between the visits, and each needs it at its own voxels.
    there = 2 * sample(half_shift, voxels + half_shift)
    back = -2 * sample(half_shift, voxels - half_shift)
    return Warp(matrix, there, grid), Warp(np.linalg.inv(matrix), back, Grid(grid.shape, matrix @ grid.affine))


def outline_change(first: Volume, second: Volume, matrix: Array, labels: Array, label_count: int) -> Array:
    """Measure by what share each label's volume grows from one visit to another, from the images alone.

    Optical flow smooths over a thin structure, in which opposite sides move toward each other. So here each outline
    moves in or out as a whole, by `u = sum_k s_k grad G[mask_k]`. The `s_k` make `g . u = a - b` hold, as in
    `follow_change`, on average along each outline. The growth is the mean of `div u` within the label. `labels`
    lie on the first visit's grid.
    """
    grid, boxes = first.grid, structure_boxes(labels)
    a, moved, seen = _on_one_grid(first, second, matrix)
    a, b = _local_contrast(a, grid), _local_contrast(moved, grid)
    sides = {axis: side for axis, side in enumerate(_voxel_sides(grid)) if grid.axes[axis]}
    gradients = {axis: seen * np.gradient((a + b) / 2, side, axis=axis) for axis, side in sides.items()}
    numbers = np.arange(grid.size).reshape(grid.shape)

    def shift(values: Array, width: float) -> dict[int, Array]:
        smooth = _blurred(values.astype(np.float32), grid, width)
        return {axis: np.gradient(smooth, side, axis=axis) for axis, side in sides.items()}

    def effects(width: float) -> sparse.csr_array:
        """Give `g . grad G[mask]` as (labels, voxels)."""
        rows = []
        for label, found in boxes.items():
            box = grow(found, np.ceil(1 + 3 * width / np.array(_voxel_sides(grid))).astype(int), grid.shape)
            effect = np.sum([gradients[k][box] * u for k, u in shift(labels[box] == label, width).items()], axis=0)
            near = effect != 0
            rows.append(sparse.csr_array((effect[near], numbers[box][near], [0, near.sum()]), (1, grid.size), float))
        return sparse.vstack(rows)

    # Only the outline itself is weighed. A neighbour's edge, which moves less or more, would be extrapolated from.
    weights, sizes = effects(_EDGE_WIDTH), np.zeros(label_count)
    system = (weights @ effects(_OUTLINE_WIDTH).T).toarray()
    for iteration in range(_OUTLINE_ITERATIONS):
        if iteration:  # the contrast of a thin structure changes with its width, so it is taken anew
            voxels = np.indices(grid.shape, np.float32)
            for axis, along in shift(sizes[labels], _OUTLINE_WIDTH).items():
                voxels[axis] += along / sides[axis]
            b = _local_contrast(_on_one_grid(first, second, matrix, voxels)[1], grid)
        sizes[list(boxes)] += np.linalg.lstsq(system, weights @ (a - b).ravel(), rcond=1e-6)[0]
    field = shift(sizes[labels], _OUTLINE_WIDTH)
    growth = np.sum([np.gradient(along, sides[axis], axis=axis) for axis, along in field.items()], axis=0)
    counts = np.bincount(labels.ravel(), minlength=label_count)
    return np.asarray(np.bincount(labels.ravel(), growth.ravel(), label_count) / np.maximum(counts, 1))


def _on_one_grid(
    first: Volume, second: Volume, matrix: Array, voxels: Array | None = None
) -> tuple[Array, Array, Array]:
    """Give both visits on the first's grid, and where the second is in view. Elsewhere it is a copy of the first.

    The second is taken at the indices `voxels` of that grid, if they are given.
    """
    second = smoothed(second, first.grid.spacing[first.grid.axes].min())
    voxels = np.indices(first.grid.shape, np.float32) if voxels is None else voxels
    indices = transform_points(index_matrix(second.grid, first.grid, matrix), voxels)
    seen = inside(indices, second.grid.shape)
    moved = _sample_sharply(second.array, indices)
    return first.array.clip(0, 1), np.where(seen, moved, first.array).clip(0, 1), seen


def _sample_sharply(image: Array, indices: Array) -> Array:
    """Interpolate by cubic splines. Linear interpolation would blur one visit only, which looks like change."""
    axes = np.array(image.shape) > 1
    return np.asarray(ndimage.map_coordinates(image.squeeze(), indices[axes], order=3, mode="nearest"))


def _local_contrast(image: Array, grid: Grid) -> Array:
    """Compute `(I - G[I]) / sqrt(G[(I - G[I])^2] + floor^2)`, in which bias fields vanish and faint edges count."""
    image = _blurred(image, grid, _NOISE_WIDTH)
    detail = image - _blurred(image, grid, _CONTRAST_WIDTH)
    return detail / np.sqrt(_blurred(np.square(detail), grid, _CONTRAST_WIDTH) + _LEAST_CONTRAST**2)


def _voxel_sides(grid: Grid) -> list[float]:
    """Give a voxel's sides, relative to that of a cube of the same volume."""
    return [float(side) for side in grid.spacing / grid.spacing_for(np.inf)]


def _blurred(values: Array, grid: Grid, width: float) -> Array:
    sigmas = grid.axes * width / np.array(_voxel_sides(grid))
    return np.asarray(ndimage.gaussian_filter(values, sigmas, mode="nearest", truncate=2.5))


class Carrier:
    """Brings the atlases that were registered to another visit onto this one, interpolating each only once."""

    def __init__(self, link: Link, here: Grid, other: Side, label_count: int, compare_there: bool) -> None:
        """With `compare_there`, the atlases' patches will be compared with the other visit's and not this one's."""
        there = other.image.grid.crop(other.region)
        self._indices = link.indices(here, there)
        self._unseen = ~inside(self._indices, there.shape)
        self._visit = None
        if compare_there:
            indices = link.indices(here, other.image.grid)
            self._visit = np.array([_sample_sharply(channel, indices) for channel in other.image.array])
        self._label_count = label_count
        self._spill = Spill()

    def carry(self, atlas: Atlas, aligned: AlignedAtlas) -> AlignedAtlas:
        assert aligned.positions is not None
        carried = atlas.warped(atlas.indices_at(sample(aligned.positions, self._indices)), self._label_count)
        carried.labels.mark_unseen(self._unseen, self._label_count)
        if aligned.abstains is not None:
            carried.labels.mark_unseen(sample_mask(aligned.abstains, self._indices), self._label_count)
        return replace(carried, positions=None, abstains=None, visit=self._visit).spilled(self._spill)
