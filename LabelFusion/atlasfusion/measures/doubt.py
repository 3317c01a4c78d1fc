"""Where a result is worth checking."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..geometry.grid import Array, Grid, bounding_box, grow, is_empty, transform_points

_APART = 8


def least_certain_places(confidence: Array, grid: Grid, count: int = 12) -> list[list[float]]:
    """Centres of the most doubtful neighbourhoods, worst first and well apart, in RAS millimetres."""
    box = bounding_box(confidence < 0.9)
    if is_empty(box):
        return []
    box = grow(box, 2, grid.shape)
    doubt = ndimage.gaussian_filter(1 - confidence[box], 1.5) * (confidence[box] < 0.9)
    places: list[list[float]] = []
    while len(places) < count and doubt.max() > 0:
        peak = np.array(np.unravel_index(doubt.argmax(), doubt.shape))
        s, p, left = transform_points(grid.crop(box).affine, peak).tolist()
        places.append([round(-left, 3), round(-p, 3), round(s, 3)])
        doubt[grow(tuple(slice(i, i + 1) for i in peak.tolist()), _APART, doubt.shape)] = 0
    return places


def outliers(values: Array, limit: float = 3.5) -> Array:
    """Signed robust z-scores where they pass the limit, else 0. Fewer than five values have no outliers."""
    centre = np.median(values)
    spread = max(1.4826 * np.median(np.abs(values - centre)), 0.02 * abs(centre), 1e-12)
    scores = (values - centre) / spread
    return np.where((np.abs(scores) > limit) & (len(values) >= 5), scores, 0)
