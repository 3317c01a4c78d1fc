"""Faster twins of the interpolation and the filters in `resample`, `filters` and `soft_labels`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy import float32, uint64

from ..runtime.jit import IN_ORDER, inner, kernel
from ..runtime.lanes import WIDTH, filled, larger, load, rounded_down, smaller, store, two_at
from .grid import Array

_STRETCH = 256


@kernel(fastmath=IN_ORDER, _nrt=False)
def interpolate(volumes: Array, points: Array, out: Array) -> None:
    """Interpolate (count, z, y, x) volumes trilinearly at (3, n) indices, which are first clamped to them.

    There must be at least `WIDTH` points, and two voxels along x.
    """
    count, nz, ny, nx = volumes.shape
    size, plane, row = points.shape[1], ny * nx * (nz > 1), nx * (ny > 1)
    for first in range(0, size, WIDTH):
        i = min(first, size - WIDTH)  # the last lanes overlap those before
        z, fz = lanes_between(load(points, i), nz)
        y, fy = lanes_between(load(points, size + i), ny)
        x, fx = lanes_between(load(points, 2 * size + i), nx)
        rows = z * float32(ny) + y
        for k in range(count):
            start = k * nz * ny * nx
            a = _within(two_at(volumes, rows, nx, x, start), fx)
            b = _within(two_at(volumes, rows, nx, x, start + row), fx)
            c = _within(two_at(volumes, rows, nx, x, start + plane), fx)
            d = _within(two_at(volumes, rows, nx, x, start + plane + row), fx)
            store(out, k * size + i, blend(blend(a, b, fy), blend(c, d, fy), fz))


@inner(fastmath=IN_ORDER, forceinline=True)
def lanes_between(positions: Any, length: int) -> tuple[Any, Any]:
    """Do as `between`, in each lane."""
    clamped = smaller(larger(positions, 0), length - 1)
    below = smaller(rounded_down(clamped), max(length - 2, 0))
    return below, clamped - below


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


@inner(fastmath=IN_ORDER, forceinline=True)
def _within(pair: tuple[Any, Any], share: Any) -> Any:
    return blend(pair[0], pair[1], share)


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


@kernel(fastmath=IN_ORDER)
def two_largest_shares(labels: Array, points: Array, whole: int, unseen: int, out: Array) -> None:
    """Interpolate hard labels at (3, n) indices, as soft labels. Beyond the field of view, the label is `unseen`.

    A label's share is the sum of the trilinear weights of those of the eight corners that have it. `whole` is the
    number that stands for a share of 1.
    """
    nz, ny, nx = labels.shape
    flat = labels.ravel()
    plane, row, one = uint64(ny * nx * (nz > 1)), uint64(nx * (ny > 1)), uint64(nx > 1)
    places, fractions = np.empty(_STRETCH, np.int32), np.empty((3, _STRETCH), np.float32)
    half = float32(0.5)
    for first in range(0, len(out), _STRETCH):
        start, length = uint64(first), uint64(min(_STRETCH, len(out) - first))
        for i in range(length):  # apart from the rest, this vectorises
            pz, py, px = points[0, start + i], points[1, start + i], points[2, start + i]
            z, fractions[0, i] = between(pz, nz)
            y, fractions[1, i] = between(py, ny)
            x, fractions[2, i] = between(px, nx)
            within = (pz <= float32(nz) - half) & (py <= float32(ny) - half) & (px <= float32(nx) - half)
            within &= min(pz, py, px) >= -half
            places[i] = (z * np.int32(ny) + y) * np.int32(nx) + x if within else -1
        for i in range(length):
            winner = runner_up = np.uint16(unseen)
            part = float32(0)
            if places[i] >= 0:
                low, high = uint64(places[i]), uint64(places[i]) + plane
                corners = (
                    flat[low], flat[low + one], flat[low + row], flat[low + row + one],
                    flat[high], flat[high + one], flat[high + row], flat[high + row + one],
                )  # fmt: skip
                winner = runner_up = corners[0]
                if min(corners) != max(corners):
                    winner, runner_up, share = _two_heaviest(corners, fractions[0, i], fractions[1, i], fractions[2, i])
                    part = np.rint(float32(whole) * share)
            out[start + i, 0], out[start + i, 1], out[start + i, 2] = winner, runner_up if part > 0 else winner, part


@inner(fastmath=IN_ORDER, forceinline=True)
def _two_heaviest(corners: tuple[Any, ...], fz: Any, fy: Any, fx: Any) -> tuple[Any, Any, Any]:
    """Give the two labels with most weight at a point among eight corners, and the second's share of their weight.

    Of labels with equal weight, that of the earlier corner leads.
    """
    one, zero = float32(1), float32(0)
    first = second = corners[0]
    first_share = second_share = zero
    left = 255  # a bit for each corner whose label has not had its turn
    while left:
        label = corners[trailing_zeros(left)]
        share = zero
        for k in range(8):
            weight = (fz if k & 4 else one - fz) * (fy if k & 2 else one - fy) * (fx if k & 1 else one - fx)
            share += weight * float32(corners[k] == label)
            left &= ~((corners[k] == label) << k)
        if share > first_share:
            second, second_share = first, first_share
            first, first_share = label, share
        elif share > second_share:
            second, second_share = label, share
    return first, second, second_share / (first_share + second_share)
