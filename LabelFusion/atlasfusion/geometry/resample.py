"""Resampling of intensities, labels and coordinate fields."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from ..runtime.kernels import frozen, load_kernels, uses_numba
from .filters import gaussian_filter, gaussian_taps
from .grid import Array, Grid, Volume, transform_points

IDENTITY = np.eye(4)
_SKEW = 1e-7  # in voxels per voxel: what rounding leaves between two grids with the same axes

_LANES = 8
_INVERSION_STEPS = 24
_MOST_KEPT_VOXELS = 1_000_000


def index_matrix(source: Grid, target: Grid, matrix: Array = IDENTITY) -> Array:
    """Give the matrix from indices of `target` to indices of `source`; `matrix` does the same in millimetres."""
    return np.linalg.inv(source.affine) @ matrix @ target.affine


def index_field(source: Grid, target: Grid, matrix: Array = IDENTITY) -> Array:
    """Give each voxel of `target` its (fractional) index in `source`, as (3, z, y, x)."""
    return transform_points(index_matrix(source, target, matrix), np.indices(target.shape, np.float32, sparse=True))


def inside(indices: Array, shape: tuple[int, ...]) -> Array:
    """Find where an index field falls within the field of view."""
    within = np.ones(indices.shape[1:], bool)
    for along, length in zip(indices, shape, strict=True):
        within &= along >= -0.5
        within &= along <= length - 0.5
    return within


def sample(array: Array, indices: Array) -> Array:
    """Interpolate linearly. Beyond the edge, the edge's value goes on: there is no black fill."""
    out = np.empty(array.shape[:-3] + indices.shape[1:], np.float32)
    volumes = array.reshape(-1, *array.shape[-3:])
    fills_lanes = array.shape[-1] > 1 and indices[0].size >= _LANES
    if array.dtype == indices.dtype == np.float32 and fills_lanes and uses_numba():
        points = frozen(indices.reshape(3, -1))
        load_kernels("geometry").interpolate(frozen(volumes), points, out.reshape(len(volumes), -1))
        return out
    for volume, values in zip(volumes, out.reshape(-1, *indices.shape[1:]), strict=True):
        ndimage.map_coordinates(volume, indices, values, order=1, mode="nearest")
    return out


def smoothed(volume: Volume, millimetres: float | Array) -> Volume:
    """Blur a one-channel volume just enough for it to be sampled at this spacing."""
    sigma = _sigma_against_aliasing(volume.grid, millimetres)
    return Volume(gaussian_filter(volume.array, sigma), volume.grid) if sigma.any() else volume


def _sigma_against_aliasing(grid: Grid, millimetres: float | Array) -> Array:
    """Give a blur of `0.4 sqrt(r² - 1)` voxels along each axis whose voxels grow by a ratio r above 1.2."""
    ratio = np.where(grid.axes, millimetres / grid.spacing, 1)
    return np.where(ratio > 1.2, 0.4 * np.sqrt(np.maximum(ratio**2 - 1, 0)), 0)


def resample(volume: Volume, grid: Grid, matrix: Array = IDENTITY) -> Volume:
    """Bring a one-channel volume onto another grid, without aliasing."""
    if grid is volume.grid and matrix is IDENTITY:
        return volume
    finest = grid.spacing[grid.axes].min()
    to_source = index_matrix(volume.grid, grid, matrix)
    if _is_along_axes(to_source):
        sigma = _sigma_against_aliasing(volume.grid, finest)
        return Volume(_by_axes(volume.array, to_source, grid.shape, sigma), grid)
    return Volume(sample(smoothed(volume, finest).array, index_field(volume.grid, grid, matrix)), grid)


def regridded(array: Array, source: Grid, target: Grid) -> Array:
    """Interpolate (..., z, y, x) values linearly from one grid onto another, with no blurring."""
    to_source = index_matrix(source, target)
    if not _is_along_axes(to_source):
        return sample(array, index_field(source, target))
    return _by_axes(array, to_source, target.shape, np.zeros(3))


def _is_along_axes(matrix: Array) -> bool:
    linear = matrix[:3, :3]
    return bool(np.abs(linear - np.diag(linear.diagonal())).max() < _SKEW)


def _by_axes(array: Array, to_source: Array, shape: tuple[int, ...], sigma: Array) -> Array:
    """Blur and interpolate along one axis at a time. Rows are the slowest, so they go when the array is smallest."""
    growth = np.divide(shape, array.shape[-3:])
    result = array.astype(np.float32, copy=False)
    for axis in sorted((1, 0, 2), key=lambda axis: 1 if axis == 2 else growth[axis]):
        *leading, length = result.shape[: result.ndim - 2 + axis]
        trailing = result.shape[result.ndim - 2 + axis :]
        step, first = round(to_source[axis, axis], 9), round(to_source[axis, 3], 9)
        starts, weights = _band(length, shape[axis], step, first, round(float(sigma[axis]), 9))
        rows = result.reshape(math.prod(leading), length, -1)
        result = _combined(rows, starts, weights).reshape(*leading, shape[axis], *trailing)
    return result


@functools.lru_cache(256)
def _band(length: int, count: int, step: float, first: float, sigma: float) -> tuple[Array, Array]:
    """Give, for `count` positions along an axis, the first voxel that each reads, and the (count, taps) weights."""
    positions = np.clip(first + step * np.arange(count), 0, length - 1)
    below = np.floor(positions).astype(np.int64)
    half = gaussian_taps(sigma)
    blur = np.concatenate([half[:0:-1], half])
    fraction = (positions - below)[:, None]
    taps = (1 - fraction) * np.append(blur, 0) + fraction * np.append(0, blur)
    read = np.clip(below[:, None] + np.arange(1 - len(half), len(half) + 1), 0, length - 1)
    width = min(taps.shape[1], length)
    starts = np.minimum(read[:, 0], length - width)
    weights = np.zeros((count, width))
    np.add.at(weights, (np.arange(count)[:, None], read - starts[:, None]), taps)
    return frozen(starts), frozen(weights.astype(np.float32))


def _combined(rows: Array, starts: Array, weights: Array) -> Array:
    """Compute `out[i, j] = sum_t weights[j, t] rows[i, starts[j] + t]`."""
    blocks, length, width = rows.shape
    count, taps = weights.shape
    if uses_numba():
        out = np.empty((blocks, count, width), np.float32)
        load_kernels("geometry").combine_rows(frozen(rows), starts, weights, out)
        return out
    columns = (starts[:, None] + np.arange(taps)).ravel()
    matrix = sparse.csr_array((weights.ravel(), columns, np.arange(count + 1) * taps), (count, length))
    combined = matrix @ rows.swapaxes(0, 1).reshape(length, -1)
    return np.ascontiguousarray(combined.reshape(count, blocks, width).swapaxes(0, 1))


def resample_nearest(volume: Volume, grid: Grid) -> Array:
    """Bring labels onto another grid; zero where the volume does not reach."""
    if volume.grid.same_as(grid):
        return volume.array
    # The nudge settles centres that fall exactly between two voxels the same way everywhere.
    matrix = index_matrix(volume.grid, grid)
    if _is_along_axes(matrix):
        array = volume.array
        for axis, (count, length) in enumerate(zip(grid.shape, volume.grid.shape, strict=True)):
            nearest = np.floor(matrix[axis, axis] * np.arange(count) + matrix[axis, 3] + 0.5 + 1e-6).astype(int)
            array = array.take(nearest, axis, mode="clip")
            array.swapaxes(0, axis)[(nearest < 0) | (nearest >= length)] = 0
        return array
    return np.asarray(
        ndimage.affine_transform(
            volume.array, matrix[:3, :3], matrix[:3, 3] + 1e-6, grid.shape, order=0, mode="grid-constant"
        )
    )


@dataclass(frozen=True, eq=False)
class Warp:
    """A point of the fixed image is moved by `shift`, and then taken by `matrix` into the moving image."""

    matrix: Array
    shift: Array
    """(3, z, y, x), in voxels of `grid`. Beyond the grid, its edge's shift goes on."""
    grid: Grid

    def indices(self, fixed: Grid, moving: Grid) -> Array:
        """Give each voxel of a grid in the fixed image's space its index in a grid in the moving image's."""
        to_moving = index_matrix(moving, self.grid, self.matrix)
        to_moving[:3, 3] = 0
        indices = transform_points(to_moving, self.shift)
        if self.grid is not fixed:
            indices = regridded(indices, self.grid, fixed)
        affine = index_matrix(moving, fixed, self.matrix)
        z, y, x = np.indices(fixed.shape, np.float32, sparse=True)
        for along, (by_z, by_y, by_x, shift) in zip(indices, affine[:3].tolist(), strict=True):
            along += by_z * z + shift
            along += by_y * y + by_x * x
        return indices

    def carry(self, indices: Array, moving: Grid) -> Array:
        """Take indices of `grid` to indices of a grid in the moving image's space."""
        return transform_points(index_matrix(moving, self.grid, self.matrix), indices + sample(self.shift, indices))

    def after(self, shift: Array, grid: Grid) -> Warp:
        """Compose: first move by `shift`, in voxels of a grid with the same axes, and then do as this warp does."""
        moved = transform_points(index_matrix(self.grid, grid), np.indices(grid.shape, np.float32) + shift)
        scale = (self.grid.spacing / grid.spacing).astype(np.float32)[:, None, None, None]
        return Warp(self.matrix, shift + sample(scale * self.shift, moved), grid)

    def thinned(self) -> Warp:
        """Put a large, smooth warp on a coarser grid, so that many fit in memory."""
        if self.grid.size <= _MOST_KEPT_VOXELS:
            return self
        grid = self.grid.with_spacing(self.grid.spacing_for(_MOST_KEPT_VOXELS))
        scale = (self.grid.spacing / grid.spacing).astype(np.float32)[:, None, None, None]
        return Warp(self.matrix, scale * regridded(self.shift, self.grid, grid), grid)

    def inverse(self, moving: Grid) -> Warp:
        """Invert the warp, on a grid in the moving image's space."""
        matrix, grid = np.linalg.inv(self.matrix), moving.with_spacing(moving.spacing_for(self.grid.size))
        back = index_matrix(grid, self.grid, self.matrix)
        shift = transform_points(back, self.inverse_indices(grid, self.grid)) - np.indices(grid.shape, np.float32)
        return Warp(matrix, shift, grid)

    def inverse_indices(self, moving: Grid, fixed: Grid) -> Array:
        """Give each voxel of a grid in the moving image's space its index in a grid in the fixed image's."""
        wanted = index_field(self.grid, moving, np.linalg.inv(self.matrix))
        indices = wanted.copy()
        for _ in range(_INVERSION_STEPS):  # half steps converge wherever space is stretched less than fourfold
            indices += 0.5 * (wanted - indices - sample(self.shift, indices))
        return transform_points(index_matrix(fixed, self.grid), indices)
