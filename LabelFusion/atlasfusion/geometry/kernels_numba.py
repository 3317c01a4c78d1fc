"""Faster twins of the interpolation in `resample` and `soft_labels`, with the same results."""

from __future__ import annotations

import numpy as np
from numpy import float32 as f
from numpy import uint64 as u

from ..runtime.jit import kernel
from .grid import Array


@kernel()
def interpolate(volume: Array, points: Array, out: Array) -> None:
    nz, ny, nx = volume.shape
    for i in range(u(len(out))):
        pz = min(max(np.float64(points[0, i]), 0.0), nz - 1.0)
        py = min(max(np.float64(points[1, i]), 0.0), ny - 1.0)
        px = min(max(np.float64(points[2, i]), 0.0), nx - 1.0)
        z, y, x = max(int(pz), 0), max(int(py), 0), max(int(px), 0)
        fz, fy, fx = pz - z, py - y, px - x
        z0, y0, x0, z1, y1, x1 = u(z), u(y), u(x), u(min(z + 1, nz - 1)), u(min(y + 1, ny - 1)), u(min(x + 1, nx - 1))
        a = (1 - fx) * volume[z0, y0, x0] + fx * volume[z0, y0, x1]
        b = (1 - fx) * volume[z0, y1, x0] + fx * volume[z0, y1, x1]
        c = (1 - fx) * volume[z1, y0, x0] + fx * volume[z1, y0, x1]
        d = (1 - fx) * volume[z1, y1, x0] + fx * volume[z1, y1, x1]
        out[i] = (1 - fz) * ((1 - fy) * a + fy * b) + fz * ((1 - fy) * c + fy * d)


@kernel()
def two_largest_shares(labels: Array, points: Array, whole: int, out: Array) -> None:
    """For hard labels."""
    nz, ny, nx = labels.shape
    corners, weights = np.empty(8, np.uint16), np.empty(8, np.float32)
    for i in range(u(len(out))):
        pz = min(max(points[0, i], f(0)), f(nz - 1))
        py = min(max(points[1, i], f(0)), f(ny - 1))
        px = min(max(points[2, i], f(0)), f(nx - 1))
        z, y, x, mixed = max(int(pz), 0), max(int(py), 0), max(int(px), 0), False
        for k in range(8):
            corners[k] = labels[
                u(min(z + (k >> 2), nz - 1)), u(min(y + (k >> 1 & 1), ny - 1)), u(min(x + (k & 1), nx - 1))
            ]
            mixed |= corners[k] != corners[0]
        first, second, top, rival = corners[0], corners[0], f(0 if mixed else 1), f(0)
        if mixed:
            fz, fy, fx = f(pz - z), f(py - y), f(px - x)
            for k in range(8):
                along = (fz if k & 4 else f(1) - fz) * (fy if k & 2 else f(1) - fy)
                weights[k] = along * (fx if k & 1 else f(1) - fx)
        while mixed:
            heaviest = 0
            for k in range(1, 8):
                heaviest = k if weights[k] > weights[heaviest] else heaviest
            label, share, mixed = corners[heaviest], f(0), False
            for k in range(8):
                if corners[k] == label:
                    share, weights[k] = share + weights[k], 0
                mixed |= weights[k] > 0
            if share > top:
                first, second, top, rival = label, first, share, top
            elif share > rival:
                second, rival = label, share
        part = np.rint(f(whole) * rival / (top + rival))
        out[i, 0], out[i, 1], out[i, 2] = first, second if part > 0 else first, part
