"""Where a result is worth checking."""

from __future__ import annotations

import numpy as np

from ..geometry.filters import gaussian_filter
from ..geometry.grid import Array, Grid, bounding_box, grow, is_empty, transform_points

_DOUBTFUL_BELOW = 0.9
_BLUR_VOXELS = 1.5
_APART_VOXELS = 8


def least_certain_places(confidence: Array, grid: Grid, count: int = 12) -> list[list[float]]:
    """Centres of the most doubtful neighbourhoods, worst first and well apart, in RAS millimetres.

    They are the peaks of the blurred `1 - confidence`, among the voxels that are doubtful themselves.
    """
    doubtful = confidence < _DOUBTFUL_BELOW
    box = bounding_box(doubtful)
    if is_empty(box):
        return []
    box = grow(box, 2, grid.shape)
    doubt = gaussian_filter(1 - confidence[box], _BLUR_VOXELS)
    doubt[~doubtful[box]] = 0
    places: list[list[float]] = []
    while len(places) < count and doubt.max() > 0:
        peak = np.array(np.unravel_index(doubt.argmax(), doubt.shape))
        superior, posterior, left = transform_points(grid.crop(box).affine, peak).tolist()
        places.append([round(-left, 3), round(-posterior, 3), round(superior, 3)])
        peak_box = tuple(slice(index, index + 1) for index in peak.tolist())
        doubt[grow(peak_box, _APART_VOXELS, doubt.shape)] = 0
    return places
