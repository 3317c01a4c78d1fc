"""How alike two aligned images are, whatever their bias and gain."""

from __future__ import annotations

import numpy as np

from ..geometry.filters import box_mean
from ..geometry.grid import Array

_NOISE = 0.02


def local_contrast(image: Array, scale: float) -> Array:
    """An image in 0..1 less its local mean, over its local standard deviation."""
    size = 2 * round(scale) + 1
    centred = image - box_mean(image, size)
    return np.asarray(centred / np.sqrt(np.abs(box_mean(centred**2, size)) + (2 * _NOISE) ** 2))


def similarity(fixed: Array, moving: Array, seen: Array, region: Array | None = None) -> float:
    """The mean local correlation, over the voxels of the region where either image has a pattern.

    Windows are 5 voxels wide. 1 is a perfect match, and unrelated images give about 0.
    """

    def mean(values: Array) -> Array:
        return np.asarray(box_mean(values, 5))

    fixed_mean = mean(fixed)
    moving_mean = mean(moving)
    fixed_variance = np.abs(mean(fixed**2) - fixed_mean**2)
    moving_variance = np.abs(mean(moving**2) - moving_mean**2)
    covariance = mean(fixed * moving) - fixed_mean * moving_mean
    correlation = covariance / np.sqrt(fixed_variance * moving_variance + 1e-10)
    pattern = np.maximum(fixed_variance, moving_variance)
    weight = pattern / (pattern + _NOISE**2) * (seen if region is None else seen & region)
    return float((correlation * weight).sum(dtype=np.float64) / max(weight.sum(dtype=np.float64), 1.0))
