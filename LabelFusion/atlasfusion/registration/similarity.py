"""How alike two aligned images are, whatever their bias and gain; and giving one the contrast of the other."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..geometry.filters import box_mean
from ..geometry.grid import Array, spread_indices

_NOISE = 0.02
_MOST_WINDOWS = 1500

_BINS = 32  # of a grey map
_LEVELS = 4096  # that it tells apart
_CLEAR_GAIN = 0.15  # in similarity
_SAME_CONTRAST = 0.7  # a similarity


@dataclass(frozen=True, eq=False)
class GreyMap:
    """Takes an atlas's normalised intensities to the scan's."""

    greys: Array
    """At even steps from 0 to 1."""

    def __call__(self, values: Array) -> Array:
        table = np.interp(np.linspace(0, _BINS, _LEVELS + 1), np.arange(_BINS + 1), self.greys).astype(np.float32)
        return table.take((values * _LEVELS + 0.5).astype(np.intp), mode="clip")


def local_contrast(image: Array, scale: float) -> Array:
    """Compute `(I - mean) / sd` of an image in 0..1, over windows that reach `scale` voxels each way."""
    size = 2 * round(scale) + 1
    centred = image - box_mean(image, size)
    return np.asarray(centred / np.sqrt(np.abs(box_mean(centred**2, size)) + (2 * _NOISE) ** 2))


def similarity(fixed: Array, moving: Array, region: Array) -> float:
    """Give the mean local correlation, over a sample of the region's voxels at which either image has a pattern.

    Windows are 5 voxels wide, and the images count from 0 to 1. A perfect match gives 1, and chance about 0.
    """
    places = _windows(region)
    return _mean_correlation(fixed.take(places), moving.take(places))


def _windows(region: Array) -> Array:
    """Give the flat indices, as (windows, voxels), around a sample of a mask's voxels."""
    voxels = np.flatnonzero(region)
    centres = np.unravel_index(voxels[spread_indices(len(voxels), _MOST_WINDOWS)], region.shape)
    reaches = [np.arange(-2, 3) if length > 1 else np.zeros(1, int) for length in region.shape]
    z, y, x = (
        (own[:, None] + reach).clip(0, n - 1) for own, reach, n in zip(centres, reaches, region.shape, strict=True)
    )
    rows = (z[:, :, None] * region.shape[1] + y[:, None]) * region.shape[2]
    return (rows[..., None] + x[:, None, None]).reshape(len(z), math.prod(map(len, reaches)))


def _mean_correlation(fixed: Array, moving: Array) -> float:
    first, second = fixed.clip(0, 1), moving.clip(0, 1)
    first, second = (own - own.mean(axis=1, keepdims=True) for own in (first, second))
    pairs = (first, first), (second, second), (first, second)
    fixed_variance, moving_variance, covariance = (np.einsum("wv,wv->w", *pair) / first.shape[1] for pair in pairs)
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
    return GreyMap(np.interp(np.arange(_BINS + 1), filled, sums[filled] / counts[filled]))


def other_contrast(scan: Array, atlas: Array, near: Array, suspected: bool) -> GreyMap | None:
    """Fit a map to the scan's contrast, if the atlas has another. Both are in 0..1, and roughly aligned.

    It has if mapping raises the local correlation clearly, over the voxels that are `near` the labels; or, when the
    pose has already `suspected` it, at all.
    """
    places = _windows(near)
    own, theirs = scan.take(places), atlas.take(places)
    unmapped = _mean_correlation(own, theirs)
    if unmapped > _SAME_CONTRAST or not near.any():
        return None
    mapping = _fit_grey_map(scan[near], atlas[near])
    gain = _mean_correlation(own, mapping(theirs)) - unmapped
    return mapping if gain > (0 if suspected else _CLEAR_GAIN) else None
