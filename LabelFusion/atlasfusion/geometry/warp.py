"""The outcome of a deformable registration."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .grid import Array, Grid, transform_points
from .resample import index_field, index_matrix, regridded, sample

_INVERSION_STEPS = 24
_MOST_KEPT_VOXELS = 1_000_000


@dataclass(frozen=True, eq=False)
class Warp:
    """A point of the fixed image is moved by `shift`, and then taken by `matrix` into the moving image."""

    matrix: Array
    shift: Array
    """(3, z, y, x), in voxels of `grid`. Beyond the grid, its edge's shift goes on."""
    grid: Grid

    def indices(self, fixed: Grid, moving: Grid) -> Array:
        """For each voxel of a grid in the fixed image's space, its index in a grid in the moving image's."""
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
        """The warp that first moves by `shift`, in voxels of a grid with the same axes, and then does as this one."""
        moved = transform_points(index_matrix(self.grid, grid), np.indices(grid.shape, np.float32) + shift)
        scale = (self.grid.spacing / grid.spacing).astype(np.float32)[:, None, None, None]
        return Warp(self.matrix, shift + sample(scale * self.shift, moved), grid)

    def thinned(self) -> Warp:
        """A large, smooth warp on a coarser grid, so that many fit in memory."""
        if self.grid.size <= _MOST_KEPT_VOXELS:
            return self
        grid = self.grid.with_spacing(self.grid.spacing_for(_MOST_KEPT_VOXELS))
        scale = (self.grid.spacing / grid.spacing).astype(np.float32)[:, None, None, None]
        return Warp(self.matrix, scale * regridded(self.shift, self.grid, grid), grid)

    def inverse(self, moving: Grid) -> Warp:
        """The way back, from a grid in the moving image's space."""
        matrix, grid = np.linalg.inv(self.matrix), moving.with_spacing(moving.spacing_for(self.grid.size))
        back = index_matrix(grid, self.grid, self.matrix)
        shift = transform_points(back, self.inverse_indices(grid, self.grid)) - np.indices(grid.shape, np.float32)
        return Warp(matrix, shift, grid)

    def inverse_indices(self, moving: Grid, fixed: Grid) -> Array:
        """For each voxel of a grid in the moving image's space, its index in a grid in the fixed image's."""
        wanted = index_field(self.grid, moving, np.linalg.inv(self.matrix))
        indices = wanted.copy()
        for _ in range(_INVERSION_STEPS):  # half steps converge wherever space is stretched less than fourfold
            indices += 0.5 * (wanted - indices - sample(self.shift, indices))
        return transform_points(index_matrix(fixed, self.grid), indices)
