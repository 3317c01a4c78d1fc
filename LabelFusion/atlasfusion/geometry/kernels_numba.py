"""Faster twins of the interpolation in `resample` and `soft_labels`, with the same results."""

from __future__ import annotations

import numpy as np
from numpy import float32, uint64

from ..runtime.jit import kernel
from .grid import Array


@kernel()
def interpolate(volume: Array, points: Array, out: Array) -> None:
    """Trilinear interpolation at (3, n) indices, which are first clamped to the volume."""
    nz, ny, nx = volume.shape
    for i in range(uint64(len(out))):
        pz = min(max(np.float64(points[0, i]), 0.0), nz - 1.0)
        py = min(max(np.float64(points[1, i]), 0.0), ny - 1.0)
        px = min(max(np.float64(points[2, i]), 0.0), nx - 1.0)
        z, y, x = max(int(pz), 0), max(int(py), 0), max(int(px), 0)
        fz, fy, fx = pz - z, py - y, px - x
        # Unsigned, so that numba omits its check for negative indices.
        z0, y0, x0 = uint64(z), uint64(y), uint64(x)
        z1, y1, x1 = uint64(min(z + 1, nz - 1)), uint64(min(y + 1, ny - 1)), uint64(min(x + 1, nx - 1))
        row00 = (1 - fx) * volume[z0, y0, x0] + fx * volume[z0, y0, x1]
        row01 = (1 - fx) * volume[z0, y1, x0] + fx * volume[z0, y1, x1]
        row10 = (1 - fx) * volume[z1, y0, x0] + fx * volume[z1, y0, x1]
        row11 = (1 - fx) * volume[z1, y1, x0] + fx * volume[z1, y1, x1]
        plane0 = (1 - fy) * row00 + fy * row01
        plane1 = (1 - fy) * row10 + fy * row11
        out[i] = (1 - fz) * plane0 + fz * plane1


@kernel()
def two_largest_shares(labels: Array, points: Array, whole: int, out: Array) -> None:
    """Soft labels at (3, n) indices into hard labels.

    A label's share is the sum of the trilinear weights of those of the eight corners that have it. `whole` is the
    number that stands for a share of 1.
    """
    nz, ny, nx = labels.shape
    corners = np.empty(8, np.uint16)  # the bits of an index are the steps along z, y and x
    weights = np.empty(8, np.float32)
    zero, one = float32(0), float32(1)
    for i in range(uint64(len(out))):
        pz = min(max(points[0, i], zero), float32(nz - 1))
        py = min(max(points[1, i], zero), float32(ny - 1))
        px = min(max(points[2, i], zero), float32(nx - 1))
        z, y, x = max(int(pz), 0), max(int(py), 0), max(int(px), 0)
        mixed = False
        for k in range(8):
            corner_z = uint64(min(z + (k >> 2), nz - 1))
            corner_y = uint64(min(y + (k >> 1 & 1), ny - 1))
            corner_x = uint64(min(x + (k & 1), nx - 1))
            corners[k] = labels[corner_z, corner_y, corner_x]
            mixed |= corners[k] != corners[0]
        first = second = corners[0]
        first_share = zero if mixed else one
        second_share = zero
        if mixed:
            fz, fy, fx = float32(pz - z), float32(py - y), float32(px - x)
            for k in range(8):
                weights[k] = (fz if k & 4 else one - fz) * (fy if k & 2 else one - fy) * (fx if k & 1 else one - fx)
        while mixed:  # take out one label at a time, keeping the two largest
            heaviest = 0
            for k in range(1, 8):
                heaviest = k if weights[k] > weights[heaviest] else heaviest
            label = corners[heaviest]
            share = zero
            mixed = False
            for k in range(8):
                if corners[k] == label:
                    share += weights[k]
                    weights[k] = 0
                mixed |= weights[k] > 0
            if share > first_share:
                second, second_share = first, first_share
                first, first_share = label, share
            elif share > second_share:
                second, second_share = label, share
        part = np.rint(float32(whole) * second_share / (first_share + second_share))
        out[i, 0] = first
        out[i, 1] = second if part > 0 else first
        out[i, 2] = part
