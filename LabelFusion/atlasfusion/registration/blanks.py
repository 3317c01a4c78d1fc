"""Blank is not anatomy: what a mask has removed from one image says nothing about the other."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..geometry.grid import Array
from ..geometry.intensity import BLACK, blank

_VOXELS = 50_000
_WINDOW_SHARE = 0.05
_GREY = 0.05


def comparable(fixed: Array, moving: Array) -> Array:
    """Where two roughly aligned images in 0..1 can be compared.

    That is not where one is blank and the other shows anatomy in most of the blank nearby: the scalp beside a
    stripped brain, or the face of a defaced head. Where both are blank but for a rim, the outline is worth matching.
    """
    dimension = sum(length > 1 for length in fixed.shape)
    step = max(1, round((fixed.size / _VOXELS) ** (1 / max(dimension, 1))))
    some = (slice(None, None, step),) * 3
    result = np.ones(fixed.shape, bool)
    for image, other in ((fixed, moving), (moving, fixed)):
        missing = blank(image[some])
        if not missing.any():
            continue
        sigma = _WINDOW_SHARE * missing.size ** (1 / max(dimension, 1))
        shown = ndimage.gaussian_filter((missing & (other[some] > _GREY)).astype(np.float32), sigma, truncate=2)
        removed = shown > 0.5 * ndimage.gaussian_filter(missing.astype(np.float32), sigma, truncate=2)
        for axis, length in enumerate(fixed.shape):
            removed = removed.take(np.arange(length) // step, axis)
        result &= ~(removed & (image <= BLACK))
    return result
