"""The distance kernel without numba."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..geometry.grid import Array


def distance_to(mask: Array, points: Array, spacing: Array) -> Array:
    """Measure the millimetres from each of (n, 3) voxels to the nearest one of the mask; inf if it is empty."""
    if not mask.any():
        return np.full(len(points), np.inf)
    nearest = ndimage.distance_transform_edt(~mask, spacing, return_distances=False, return_indices=True)
    offsets = nearest[:, *points.T].T - points
    return np.asarray(np.linalg.norm(offsets * spacing, axis=1))
