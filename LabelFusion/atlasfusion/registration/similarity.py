"""How alike two aligned images are, whatever their bias and gain; and giving one the contrast of the other."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ..geometry.filters import box_mean
from ..geometry.grid import Array, spread_indices

GreyMap = Callable[[Array], Array]
"""Takes an atlas's normalised intensities to the scan's."""

_NOISE = 0.02
_MOST_WINDOWS = 1500

_BINS = 32  # of a grey map
_CLEAR_GAIN = 0.15  # in similarity
_SAME_CONTRAST = 0.7  # a similarity


def local_contrast(image: Array, scale: float) -> Array:
    """Compute `(I - mean) / sd` of an image in 0..1, over windows that reach `scale` voxels each way."""
    size = 2 * round(scale) + 1
    centred = image - box_mean(image, size)
    return np.asarray(centred / np.sqrt(np.abs(box_mean(centred**2, size)) + (2 * _NOISE) ** 2))


def similarity(fixed: Array, moving: Array, region: Array) -> float:
    """Give the mean local correlation, over a sample of the region's voxels at which either image has a pattern.

    Windows are 5 voxels wide, and the images count from 0 to 1. A perfect match gives 1, and chance about 0.
    """
    voxels = np.flatnonzero(region)
    centres = np.unravel_index(voxels[spread_indices(len(voxels), _MOST_WINDOWS)], region.shape)
    reaches = [np.arange(-2, 3) if length > 1 else np.zeros(1, int) for length in region.shape]
    z, y, x = (
        (own[:, None] + reach).clip(0, n - 1) for own, reach, n in zip(centres, reaches, region.shape, strict=True)
    )
    rows = (z[:, :, None] * region.shape[1] + y[:, None]) * region.shape[2]
    places = (rows[..., None] + x[:, None, None]).reshape(len(z), math.prod(map(len, reaches)))
    first, second = (image.take(places).clip(0, 1) for image in (fixed, moving))
    first, second = (own - own.mean(axis=1, keepdims=True) for own in (first, second))
    pairs = (first, first), (second, second), (first, second)
    fixed_variance, moving_variance, covariance = (np.einsum("wv,wv->w", *pair) / places.shape[1] for pair in pairs)
    correlation = covariance / np.sqrt(fixed_variance * moving_variance + 1e-10)
    pattern = np.maximum(fixed_variance, moving_variance)
    weight = pattern / (pattern + _NOISE**2)
    return float((correlation * weight).sum(dtype=np.float64) / max(weight.sum(dtype=np.float64), 1.0))


def _fit_grey_map(scan: Array, atlas: Array) -> GreyMap:
    """Map each of an atlas's intensities to the scan's mean at the same voxels (Roche et al., MICCAI 1998)."""
    bins = np.rint(atlas * _BINS).astype(np.intp)
    counts = ndimage.gaussian_filter1d(np.bincount(bins, minlength=_BINS + 1).astype(float), 0.7)
    sums = ndimage.gaussian_filter1d(np.bincount(bins, scan, _BINS + 1).astype(float), 0.7)
    filled = np.flatnonzero(counts > 0)
    greys = np.interp(np.arange(_BINS + 1), filled, sums[filled] / counts[filled])
    return lambda values: np.asarray(np.interp(values, np.linspace(0, 1, _BINS + 1), greys), np.float32)


def other_contrast(scan: Array, atlas: Array, near: Array, suspected: bool) -> GreyMap | None:
    """Fit a map to the scan's contrast, if the atlas has another. Both are in 0..1, and roughly aligned.

    It has if mapping raises the local correlation clearly, over the voxels that are `near` the labels; or, when the
    pose has already `suspected` it, at all.
    """
    unmapped = similarity(scan, atlas, near)
    if unmapped > _SAME_CONTRAST or not near.any():
        return None
    mapping = _fit_grey_map(scan[near], atlas[near])
    gain = similarity(scan, mapping(atlas), near) - unmapped
    return mapping if gain > (0 if suspected else _CLEAR_GAIN) else None
