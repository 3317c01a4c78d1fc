"""Blank is not anatomy: what a mask has removed from one image says nothing about the other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..geometry.filters import box_mean, maximum_filter
from ..geometry.grid import Array, Grid, Volume, transform_points
from ..geometry.intensity import BLACK, blank
from ..geometry.resample import index_field, index_matrix, inside, regridded, sample

_VOXELS = 150_000
_WINDOW_SHARE = 0.06
_RIM_VOXELS = 2
_GREY = 0.03
_LOCAL_SHARE = 0.8
_OVERALL_SHARE = 0.65


@dataclass(frozen=True, eq=False)
class Removed:
    """The parts that were removed from one of two images and not from the other, as masks in each image's own space.

    They are settled once, at the affine. A deformation could otherwise stretch a stripped brain to the scalp, and
    then find nothing missing.
    """

    fixed: Volume | None = None
    moving: Volume | None = None

    @classmethod
    def between(cls, fixed: Volume, moving: Volume, matrix: Array) -> Removed:
        grid = fixed.grid.with_spacing(fixed.grid.spacing_for(_VOXELS))
        indices = index_field(moving.grid, grid, matrix)
        # Without blurring, which would spread the anatomy into the blank.
        here = regridded(fixed.array, fixed.grid, grid)
        there = sample(moving.array, indices)
        from_fixed = removed(here, np.where(inside(indices, moving.grid.shape), there, 0))
        from_moving = removed(there, here)
        carried = Grid(grid.shape, matrix @ grid.affine)
        return cls(
            Volume(from_fixed.astype(np.float32), grid) if from_fixed.any() else None,
            Volume(from_moving.astype(np.float32), carried) if from_moving.any() else None,
        )

    def kept(self, fixed: Grid, moving: Grid, indices: Array) -> Array:
        """The voxels of a grid in the fixed image that neither has lost, given their indices in the moving one."""
        result = np.ones(fixed.shape, bool)
        if self.fixed:
            result &= regridded(self.fixed.array, self.fixed.grid, fixed) < 0.5
        if self.moving:
            result &= sample(self.moving.array, transform_points(index_matrix(self.moving.grid, moving), indices)) < 0.5
        return result


def removed(image: Array, other: Array) -> Array:
    """The blank of a normalised image where another, roughly aligned, shows that there was anatomy.

    That is where the other goes on across most of the blank's rim, nearby or overall: the scalp beside a stripped
    brain, or the face of a defaced head. Where both end at about one place, the outline is worth matching.
    """
    missing = blank(image)
    if not missing.any():
        return missing
    rim = missing & maximum_filter(~missing, 2 * _RIM_VOXELS + 1)
    shown = rim & (other > _GREY)
    missing = ndimage.binary_propagation(missing, mask=image <= BLACK)  # with its thin parts
    if shown.sum() > _OVERALL_SHARE * rim.sum():
        return np.asarray(missing)
    width = 2 * round(_WINDOW_SHARE * 2 * float(np.median(image.shape))) + 1
    counts = [box_mean(mask.astype(np.float32), width) for mask in (shown, rim)]
    return np.asarray(missing & (counts[0] > _LOCAL_SHARE * counts[1] + 1e-4))
