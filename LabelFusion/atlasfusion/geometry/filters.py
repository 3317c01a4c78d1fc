"""Neighbourhood filters, several times as fast as scipy's. Beyond the edge, the edge's value goes on."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..runtime.kernels import frozen, load_kernels, uses_numba
from .grid import Array

Size = int | Sequence[int] | Array
"""An odd width in voxels: one for all axes, or one for each."""


def maximum_filter(array: Array, size: Size) -> Array:
    """Give the largest value in a box around each voxel. For a mask, that is its dilation."""
    return _extreme(np.maximum, array, size)


def minimum_filter(array: Array, size: Size) -> Array:
    """Give the smallest value in a box around each voxel. For a mask, that is its erosion."""
    return _extreme(np.minimum, array, size)


def _extreme(pick: np.ufunc, array: Array, size: Size) -> Array:
    result = np.array(array, order="C")
    for axis, width in enumerate(np.broadcast_to(size, array.ndim).tolist()):
        for _ in range(width // 2 if array.shape[axis] > 1 else 0):
            rows = result.swapaxes(0, axis)
            pairs = pick(rows[1:], rows[:-1])
            pick(pairs[1:], pairs[:-1], out=rows[1:-1])
            rows[0] = pairs[0]
            rows[-1] = pairs[-1]
    return result


def box_mean(volume: Array, width: int) -> Array:
    """Give the mean of a cube around each voxel of a (z, y, x) volume, in float32."""
    return convolved(volume, [np.full(width // 2 + 1, 1 / width)] * 3)


def gaussian_filter(volume: Array, sigma: float | Array, truncate: float = 3) -> Array:
    """Blur a (z, y, x) volume, in float32. Sigma is in voxels, and the filter ends after `truncate` of them."""
    return convolved(volume, [gaussian_taps(each, truncate) for each in np.broadcast_to(sigma, 3).tolist()])


def gaussian_taps(sigma: float, truncate: float = 3) -> Array:
    """Give a Gaussian's taps from the centre outward. Both sides together sum to one."""
    distances = np.arange(int(truncate * sigma + 0.5) + 1)
    taps = np.exp(-0.5 * (distances / (sigma or 1)) ** 2)
    return np.asarray(taps / (2 * taps.sum() - taps[0]))


def convolved(volume: Array, taps: Sequence[Array]) -> Array:
    """Apply a separable, symmetric filter to (..., z, y, x) volumes. Each axis's taps run from the centre outward."""
    out = np.empty(volume.shape, np.float32)
    if uses_numba():
        along_z, along_y, along_x = (np.asarray(each, np.float32) for each in taps)
        volumes = frozen(volume.astype(np.float32, copy=False)).reshape(-1, *volume.shape[-3:])
        load_kernels("geometry").convolve(volumes, along_z, along_y, along_x, out.reshape(volumes.shape))
        return out
    out[...] = volume
    for axis, half in enumerate(taps, -3):
        ndimage.correlate1d(out, np.concatenate([half[:0:-1], half]), axis, out, mode="nearest")
    return out
