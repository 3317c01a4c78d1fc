"""The length term: the area of the soft boundaries, and its derivative."""

from __future__ import annotations

import numpy as np

from ..geometry.grid import Array

_FLAT = 0.05


def boundary_length(memberships: Array, spacing: Array) -> tuple[float, Array]:
    """`sum |grad p| / 2` over all labels, since each boundary belongs to two. The finest `spacing` is 1."""
    axes = [axis for axis in (1, 2, 3) if memberships.shape[axis] > 1]
    slopes = []
    for axis in axes:
        slope = np.zeros_like(memberships)
        slope.swapaxes(0, axis)[:-1] = np.diff(memberships, axis=axis).swapaxes(0, axis) / np.float32(spacing[axis - 1])
        slopes.append(slope)
    steepness = np.sqrt(sum(slope * slope for slope in slopes) + np.float32(_FLAT**2))
    derivative = np.zeros_like(memberships)
    for axis, slope in zip(axes, slopes, strict=True):
        flow = (slope / (steepness * np.float32(2 * spacing[axis - 1]))).swapaxes(0, axis)[:-1]
        derivative.swapaxes(0, axis)[:-1] -= flow
        derivative.swapaxes(0, axis)[1:] += flow
    return float((steepness - np.float32(_FLAT)).sum(dtype=np.float64)) / 2, derivative
