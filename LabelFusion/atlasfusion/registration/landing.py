"""Where a registration puts an atlas's structures, even those parts that lie beyond the scan."""

from __future__ import annotations

import numpy as np

from ..geometry.grid import Array, Grid, transform_points
from ..geometry.resample import sample
from ..measures.field_of_view import Landing, Shapes

_STEPS = 16
_FITTED_SIDE = 8


def landed(shapes: Shapes, atlas: Grid, indices: Array, region: Grid) -> Landing:
    """From the index in a grid of the atlas of each voxel of a region of the scan.

    That field is inverted at each point, by half steps. Beyond the region it goes on as its affine part does.
    """
    wanted = transform_points(np.linalg.inv(atlas.affine), shapes.points.reshape(3, -1))
    affine = _affine_part(indices).astype(np.float32)
    forth, back = affine[:, :3], np.linalg.pinv(affine[:, :3])
    last = np.array(region.shape, np.float32)[:, None] - 1
    found = back @ (wanted - affine[:, 3:])
    for _ in range(_STEPS):
        nearest = found.clip(0, last)
        found += 0.5 * back @ (wanted - sample(indices, nearest) - forth @ (found - nearest))
    return Landing(shapes, transform_points(region.affine, found).reshape(shapes.points.shape))


def _affine_part(indices: Array) -> Array:
    """The (3, 4) matrix that is nearest to an index field, by least squares."""
    z, y, x = np.meshgrid(*(np.linspace(0, length - 1, _FITTED_SIDE).astype(int) for length in indices.shape[1:]))
    voxels = np.reshape([z, y, x, np.ones_like(z)], (4, -1))
    return np.linalg.lstsq(voxels.T, indices[:, z, y, x].reshape(3, -1).T, rcond=None)[0].T
