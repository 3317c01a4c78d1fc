"""The length term: the area of the soft boundaries, and its derivative."""

from __future__ import annotations

import numpy as np

from ..geometry.grid import Array

_FLAT = 0.05
"""Rounds off `|grad p|` near zero, where it would have no derivative."""


def boundary_length(memberships: Array, spacing: Array) -> tuple[float, Array]:
    """`sum |grad p| / 2` over all labels, since each boundary belongs to two; and its derivative by p.

    `|grad p|` is `sqrt(grad p . grad p + flat²) - flat`, by forward differences. The derivative is
    `-div(grad p / |grad p|) / 2`, the curvature term of a level set's flow.

    Args:
        memberships: (labels, z, y, x) probabilities p.
        spacing: The voxel size along (z, y, x), in units of the finest.
    """
    axes = [axis for axis in (1, 2, 3) if memberships.shape[axis] > 1]
    gradient = []
    for axis in axes:
        slope = np.zeros_like(memberships)
        slope.swapaxes(0, axis)[:-1] = np.diff(memberships, axis=axis).swapaxes(0, axis) / np.float32(spacing[axis - 1])
        gradient.append(slope)
    magnitude = np.sqrt(sum(slope * slope for slope in gradient) + np.float32(_FLAT**2))
    derivative = np.zeros_like(memberships)
    for axis, slope in zip(axes, gradient, strict=True):
        flow = (slope / (magnitude * np.float32(2 * spacing[axis - 1]))).swapaxes(0, axis)[:-1]
        derivative.swapaxes(0, axis)[:-1] -= flow
        derivative.swapaxes(0, axis)[1:] += flow
    length = float((magnitude - np.float32(_FLAT)).sum(dtype=np.float64)) / 2
    return length, derivative
