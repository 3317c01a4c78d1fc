"""Faster twins of the interpolation and the filters in `resample`, `filters` and `soft_labels`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32, uint64

from ..runtime.jit import IN_ORDER, inner, kernel
from ..runtime.lanes import WIDTH, filled, load, store
from .grid import Array

_STRETCH = 256


@kernel(fastmath=IN_ORDER)
def interpolate(volumes: Array, points: Array, out: Array) -> None:
    """Interpolate (count, z, y, x) volumes trilinearly at (3, n) indices, which are first clamped to them.

    Where the points lie is found for a stretch of them at a time, which vectorises, and serves every volume.
    """
    count, nz, ny, nx = volumes.shape
    flat = volumes.reshape(count, -1)
    plane, row, one = uint64(ny * nx * (nz > 1)), uint64(nx * (ny > 1)), uint64(nx > 1)
    corners, fractions = np.empty(_STRETCH, np.uint32), np.empty((3, _STRETCH), np.float32)
    for first in range(0, points.shape[1], _STRETCH):
        start, length = uint64(first), uint64(min(_STRETCH, points.shape[1] - first))
        for i in range(length):
            z, fractions[0, i] = between(points[0, start + i], nz)
            y, fractions[1, i] = between(points[1, start + i], ny)
            x, fractions[2, i] = between(points[2, start + i], nx)
            corners[i] = (z * np.int32(ny) + y) * np.int32(nx) + x
        for k in range(uint64(count)):
            for i in range(length):
                at, fz, fy, fx = uint64(corners[i]), fractions[0, i], fractions[1, i], fractions[2, i]
                a = blend(flat[k, at], flat[k, at + one], fx)
                b = blend(flat[k, at + row], flat[k, at + row + one], fx)
                c = blend(flat[k, at + plane], flat[k, at + plane + one], fx)
                d = blend(flat[k, at + plane + row], flat[k, at + plane + row + one], fx)
                out[k, start + i] = blend(blend(a, b, fy), blend(c, d, fy), fz)


@inner(fastmath=IN_ORDER)
def between(position: Any, length: int) -> tuple[Any, Any]:
    """Give the voxel before a position on an axis, and the share of the way to the next. It is clamped to the axis."""
    clamped = min(max(position, float32(0)), float32(length - 1))
    below = min(np.floor(clamped), float32(max(length - 2, 0)))
    return np.int32(below), clamped - below


@inner(fastmath=IN_ORDER)
def blend(first: Any, second: Any, share: Any) -> Any:
    """Interpolate linearly between numbers or lanes."""
    return first + share * (second - first)


@kernel(fastmath=IN_ORDER)
def combine_rows(rows: Array, starts: Array, weights: Array, out: Array) -> None:
    """Compute `out[i, j] = sum_t weights[j, t] rows[i, starts[j] + t]`, for (blocks, length, width) rows."""
    blocks, length, width = rows.shape
    count, taps = weights.shape
    source, target = rows.ravel(), out.ravel()
    for i in range(blocks):
        for j in range(count):
            read, write = (i * length + starts[j]) * width, (i * count + j) * width
            if width < WIDTH:
                for x in range(width):
                    one = float32(0)
                    for t in range(uint64(taps)):
                        one += weights[uint64(j), t] * source[uint64(read + x) + t * uint64(width)]
                    target[uint64(write + x)] = one
                continue
            for stretch in range(0, width, WIDTH):
                x = min(stretch, width - WIDTH)  # the last stretch overlaps the one before
                lanes = filled(0)
                for t in range(taps):
                    lanes += weights[uint64(j), uint64(t)] * load(source, read + t * width + x)
                store(target, write + x, lanes)


@kernel(fastmath=IN_ORDER)
def convolve(source: Array, along_z: Array, along_y: Array, along_x: Array, out: Array) -> None:
    """Apply a separable, symmetric filter to (count, z, y, x) volumes, by planes, which stay in the cache.

    Taps run from the centre.
    """
    count, nz, ny, nx = source.shape
    values, filtered, size = source.ravel(), out.ravel(), ny * nx
    ry, rx = len(along_y) - 1, len(along_x) - 1
    stride = nx + 2 * rx + WIDTH
    plane = np.zeros((ny + 2 * ry) * nx + 2 * WIDTH, np.float32)
    padded = np.zeros(ny * stride + WIDTH, np.float32)
    last = np.empty(size + WIDTH, np.float32)
    for z in range(count * nz):
        first = z - z % nz
        middle = plane[ry * nx :]
        centre = along_z[0] if nz > 1 else np.float32(1)
        for i in range(uint64(size)):
            middle[i] = centre * values[uint64(z * size) + i]
        for t in range(1, len(along_z) if nz > 1 else 1):
            below, above, tap = uint64(max(z - t, first) * size), uint64(min(z + t, first + nz - 1) * size), along_z[t]
            for i in range(uint64(size)):
                middle[i] += tap * (values[below + i] + values[above + i])
        for t in range(ry):
            for x in range(uint64(nx)):
                plane[uint64(t * nx) + x] = middle[x]
                middle[uint64(size + t * nx) + x] = middle[uint64(size - nx) + x]
        for y in range(ny):
            start = y * stride + rx
            _convolve_row(plane, (y + ry) * nx, nx, along_y, padded, start, nx)
            for t in range(1, rx + 1):
                padded[uint64(start - t)] = padded[uint64(start)]
                padded[uint64(start + nx - 1 + t)] = padded[uint64(start + nx - 1)]
        for y in range(ny):
            _convolve_row(padded, y * stride + rx, 1, along_x, last, y * nx, nx)
        for i in range(uint64(size)):
            filtered[uint64(z * size) + i] = last[i]


@inner(fastmath=IN_ORDER)
def _convolve_row(source: Array, read: int, step: int, taps: Array, out: Array, write: int, count: int) -> None:
    """Filter a row. It runs on to a whole number of lanes, for which both arrays must have room."""
    if len(taps) == 2:  # most calls, and twice as fast without the inner loop
        centre, side = taps[0], taps[1]
        for x in range(0, count, WIDTH):
            at = read + x
            store(
                out, write + x, centre * load(source, at) + side * (load(source, at - step) + load(source, at + step))
            )
        return
    for x in range(0, count, WIDTH):
        at = read + x
        lanes = taps[0] * load(source, at)
        for t in range(1, len(taps)):
            lanes += taps[uint64(t)] * (load(source, at - t * step) + load(source, at + t * step))
        store(out, write + x, lanes)


@kernel()
def two_largest_shares(labels: Array, points: Array, whole: int, out: Array) -> None:
    """Interpolate hard labels at (3, n) indices, as soft labels.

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
