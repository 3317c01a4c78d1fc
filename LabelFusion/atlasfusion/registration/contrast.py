"""Giving an atlas the scan's contrast, so that what compares intensities can go on as usual."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..geometry.grid import Array
from .similarity import similarity

_BINS = 32
_CLEAR_GAIN = 0.15
_SAME_CONTRAST = 0.7


@dataclass(frozen=True, eq=False)
class GreyMap:
    """A piecewise linear function from an atlas's normalised intensities to the scan's."""

    greys: Array
    """Its values at equal steps from 0 to 1."""

    @classmethod
    def fitted(cls, scan: Array, atlas: Array) -> GreyMap:
        """The mean of the scan where the atlas has each intensity (Roche et al., MICCAI 1998), from paired voxels."""
        bins = np.rint(atlas * _BINS).astype(np.intp)
        counts = ndimage.gaussian_filter1d(np.bincount(bins, minlength=_BINS + 1).astype(float), 0.7)
        sums = ndimage.gaussian_filter1d(np.bincount(bins, scan, _BINS + 1).astype(float), 0.7)
        filled = np.flatnonzero(counts > 0)
        return cls(np.interp(np.arange(_BINS + 1), filled, sums[filled] / counts[filled]))

    def __call__(self, atlas: Array) -> Array:
        return np.asarray(np.interp(atlas, np.linspace(0, 1, _BINS + 1), self.greys), np.float32)


def other_contrast(scan: Array, atlas: Array, near: Array, suspected: bool) -> GreyMap | None:
    """The map to the scan's contrast, if the atlas has another. Both are in 0..1, and roughly aligned.

    It has if mapping raises the local correlation clearly, over the voxels that are `near` the labels; or, when the
    pose has already `suspected` it, at all.
    """
    unmapped = similarity(scan, atlas, near)
    if unmapped > _SAME_CONTRAST or not near.any():
        return None
    mapping = GreyMap.fitted(scan[near], atlas[near])
    gain = similarity(scan, mapping(atlas), near) - unmapped
    return mapping if gain > (0 if suspected else _CLEAR_GAIN) else None
