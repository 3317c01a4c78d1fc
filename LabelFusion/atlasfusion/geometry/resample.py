"""Resampling of intensities, labels and coordinate fields."""

from __future__ import annotations

import functools

import numpy as np
from scipy import ndimage

from ..runtime.kernels import load_kernels, numba_works
from .grid import Array, Grid, Volume, transform_points, translation

IDENTITY = np.eye(4)


def index_matrix(source: Grid, target: Grid, matrix: Array = IDENTITY) -> Array:
    """From indices of `target` to indices of `source`; `matrix` does the same in millimetres."""
    return np.linalg.inv(source.affine) @ matrix @ target.affine


def index_field(source: Grid, target: Grid, matrix: Array = IDENTITY) -> Array:
    """For each voxel of `target`, its (fractional) index in `source`: (3, z, y, x)."""
    return transform_points(index_matrix(source, target, matrix), np.indices(target.shape, np.float32, sparse=True))


def inside(indices: Array, shape: tuple[int, ...]) -> Array:
    """Where an index field falls within the field of view."""
    return np.logical_and.reduce([(i >= -0.5) & (i <= n - 0.5) for i, n in zip(indices, shape, strict=True)])


def sample(array: Array, indices: Array) -> Array:
    """Linear interpolation. Beyond the edge, the edge's value goes on: there is no black fill."""
    out = np.empty(array.shape[:-3] + indices.shape[1:], np.float32)
    for volume, values in zip(array.reshape(-1, *array.shape[-3:]), out.reshape(-1, *indices.shape[1:]), strict=True):
        if volume.dtype == indices.dtype == np.float32 and numba_works():
            load_kernels("geometry", "numba").interpolate(
                frozen(volume), frozen(indices.reshape(3, -1)), values.ravel()
            )
        else:
            ndimage.map_coordinates(volume, indices, values, order=1, mode="nearest")
    return out


def frozen(array: Array) -> Array:
    """Contiguous and read-only, so that numba compiles a kernel for one kind of array only."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def smoothed(volume: Volume, millimetres: float | Array) -> Volume:
    """Blur a one-channel volume just enough for it to be sampled at this spacing.

    Along an axis whose voxels grow by a ratio r above 1.2, the Gaussian's sigma is `0.4 sqrt(r² - 1)` voxels.
    """
    ratio = np.where(volume.grid.axes, millimetres / volume.grid.spacing, 1)
    sigma = np.where(ratio > 1.2, 0.4 * np.sqrt(np.maximum(ratio**2 - 1, 0)), 0)
    if not sigma.any():
        return volume
    return Volume(ndimage.gaussian_filter(volume.array, sigma, mode="nearest", truncate=3), volume.grid)


def resample(volume: Volume, grid: Grid, matrix: Array = IDENTITY) -> Volume:
    """A one-channel volume on another grid, without aliasing."""
    if grid is volume.grid and matrix is IDENTITY:
        return volume
    blurred = smoothed(volume, grid.spacing[grid.axes].min())
    return Volume(sample(blurred.array, index_field(volume.grid, grid, matrix)), grid)


def reduced(volume: Volume, grid: Grid) -> Volume:
    """As `resample`, but fast for a much coarser grid, since whole blocks of voxels are averaged first."""
    factors = np.where(volume.grid.axes, grid.spacing[grid.axes].min() / volume.grid.spacing / 1.5, 1)
    factors = np.clip(factors.astype(int), 1, np.maximum(np.array(volume.grid.shape) // 4, 1))
    if (factors == 1).all():
        return resample(volume, grid)
    array = volume.array
    for axis, factor in enumerate(factors.tolist()):
        if factor > 1:
            rows = np.moveaxis(array, axis, 0)
            stop = len(rows) // factor * factor
            total = functools.reduce(np.add, (rows[k:stop:factor] for k in range(factor)))
            array = np.moveaxis(total / np.float32(factor), 0, axis)
    blocks = Grid(array.shape, volume.grid.affine @ translation((factors - 1) / 2) @ np.diag([*factors, 1]))
    return resample(Volume(array, blocks), grid)


def resample_nearest(volume: Volume, grid: Grid) -> Array:
    """Labels on another grid; zero where the volume does not reach."""
    if volume.grid.same_as(grid):
        return volume.array
    # The nudge settles centres that fall exactly between two voxels the same way everywhere.
    matrix = index_matrix(volume.grid, grid)
    return np.asarray(
        ndimage.affine_transform(
            volume.array, matrix[:3, :3], matrix[:3, 3] + 1e-6, grid.shape, order=0, mode="grid-constant"
        )
    )
