"""Where a result is worth checking."""

from __future__ import annotations

import numpy as np

from ..geometry.filters import gaussian_filter
from ..geometry.grid import Array, Grid, bounding_box, grow, is_empty, transform_points

_DOUBTFUL_BELOW = 0.9
_BLUR_VOXELS = 1.5
_APART_VOXELS = 8
_MAD_TO_DEVIATION = 1.4826
_LEAST_RELATIVE_SPREAD = 0.02
_LEAST_VALUES = 5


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


def outliers(values: Array, limit: float = 3.5) -> Array:
    """Signed robust z-scores where they pass the limit, else 0. Fewer than five values have no outliers.

    `z = (value - median) / (1.4826 MAD)`, where MAD is the median absolute deviation. The divisor is at least 2% of
    the median, so that a small difference does not stand out from values that are nearly equal.
    """
    if len(values) < _LEAST_VALUES:
        return np.zeros(len(values))
    median = np.median(values)
    deviation = _MAD_TO_DEVIATION * np.median(np.abs(values - median))
    spread = max(deviation, _LEAST_RELATIVE_SPREAD * abs(median), 1e-12)
    scores = (values - median) / spread
    return np.where(np.abs(scores) > limit, scores, 0)
