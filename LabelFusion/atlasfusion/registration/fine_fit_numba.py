"""The iterations of the fine fit, which `fine_fit.ascend_correlation` describes.

A cell is two voxels each way. Arrays over cells are (z, y, values, x), with a whole number of lanes along x. The values
are a cell's eight voxels, the bits of whose index are the steps along z, y and x; or three numbers, such as its shift.
Only `runs` of cells are worked on. Each is (z, y, first x, stop).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as f

from ..geometry.grid import Array
from ..geometry.kernels_numba import blend, lanes_between
from ..runtime.jit import IN_ORDER, inner, kernel
from ..runtime.lanes import WIDTH, filled, four_at, lane_sum, larger, load, magnitude, root, store

MARGIN = 2
"""The voxels of padding around the moving image, in which its edge goes on."""

# Filters over three cells each way, by the weight of either neighbour.
WINDOW_TAP = 0.22
_FORCE_TAP = 0.3
_MOMENTUM = 0.5
_FLAT_VARIANCE = 1e-5
_WEAK_FORCE_SHARE = 0.3  # of the usual force; below it, steps shorten


@kernel(fastmath=IN_ORDER)
def ascend(
    fixed: Array, windows: Array, padded: Array, weight: Array, runs: Array, lengths: Array, field_tap: float,
    field: Array, moved: Array, scratch: Array,
) -> None:  # fmt: skip
    """Do an iteration on the field for each of the steps' greatest `lengths`.

    `windows` are the fixed image's means and variances, and `weight` says how far each cell counts. `scratch` holds
    five arrays like the field: at first three of zeros, and then two copies of it.
    """
    nx = field.shape[3]
    columns = np.arange(nx).astype(np.float32)
    has_neighbours = np.ones(nx, np.float32)
    has_neighbours[0] = has_neighbours[-1] = 0
    row, pulls = np.zeros((3, nx + 2 * WIDTH), np.float32), np.empty((8, WIDTH), np.float32)
    moments, terms, forces, composed, last = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    steps = moments  # they are not needed at once
    for longest in lengths:
        pull_cells(padded, fixed, field, runs, columns, moved, moments)
        _window_terms(moments, windows, weight, runs, row, terms)
        _forces(terms, fixed, moved, weight, has_neighbours, runs, row, pulls, forces)
        knee = f(_WEAK_FORCE_SHARE) * _smooth(forces, f(_FORCE_TAP), runs, row, steps) + f(1e-12)
        _compose(field, steps, knee, longest, has_neighbours, runs, composed)
        _advance(composed, f(field_tap), runs, row, last, field)


@inner(fastmath=IN_ORDER)
def pull_cells(
    padded: Array, fixed: Array, field: Array, runs: Array, columns: Array, moved: Array, moments: Array
) -> None:
    """Read the moving image m at each cell's voxels, and give the cell's means of m, m m and f m.

    The voxels move as one, so they share weights and 27 neighbours.
    """
    _, ny, _, nx = field.shape
    depth, height, width = padded.shape
    for run in range(len(runs)):
        z, y = runs[run, 0], runs[run, 1]
        for x in range(runs[run, 2], runs[run, 3], WIDTH):
            at, voxel = (z * ny + y) * 3 * nx + x, (z * ny + y) * 8 * nx + x
            plane, fz = lanes_between(f(2) * (load(field, at) + f(z)) + f(MARGIN), depth - 1)
            line, fy = lanes_between(f(2) * (load(field, at + nx) + f(y)) + f(MARGIN), height - 1)
            column, fx = lanes_between(f(2) * (load(field, at + 2 * nx) + load(columns, x)) + f(MARGIN), width - 1)
            rows = plane * f(height) + line
            first = second = third = filled(0)
            below = _square(padded, rows, column, 0, fy, fx)
            for step in range(2):
                above = _square(padded, rows, column, (step + 1) * height * width, fy, fx)
                for k in range(4):
                    m = blend(below[k], above[k], fz)
                    store(moved, voxel + (4 * step + k) * nx, m)
                    first += m
                    second += m * m
                    third += m * load(fixed, voxel + (4 * step + k) * nx)
                below = above
            store(moments, at, first * f(1 / 8))
            store(moments, at + nx, second * f(1 / 8))
            store(moments, at + 2 * nx, third * f(1 / 8))


@inner(fastmath=IN_ORDER, forceinline=True)
def _square(values: Array, rows: Any, columns: Any, offset: int, fy: Any, fx: Any) -> tuple[Any, Any, Any, Any]:
    """Interpolate two by two points within three by three voxels."""
    width = values.shape[2]
    a = four_at(values, rows, width, columns, offset)
    a0, a1 = blend(a[0], a[1], fx), blend(a[1], a[2], fx)
    b = four_at(values, rows, width, columns, offset + width)
    b0, b1 = blend(b[0], b[1], fx), blend(b[1], b[2], fx)
    c = four_at(values, rows, width, columns, offset + 2 * width)
    c0, c1 = blend(c[0], c[1], fx), blend(c[1], c[2], fx)
    return blend(a0, b0, fy), blend(a1, b1, fy), blend(b0, c0, fy), blend(b1, c1, fy)


@inner(forceinline=True)
def _beside(cells: Array, z: int, y: int) -> tuple[int, int, int, int]:
    """Give the flat distances to the rows below, above, in front and behind. At an edge, a row stands in for them."""
    nz, ny, count, nx = cells.shape
    row = count * nx
    return ny * row * (z > 0), ny * row * (z < nz - 1), row * (y > 0), row * (y < ny - 1)


@inner(fastmath=IN_ORDER, forceinline=True)
def _three(values: Array, at: int, before: int, after: int, tap: Any) -> Any:
    return (f(1) - f(2) * tap) * load(values, at) + tap * (load(values, at - before) + load(values, at + after))


@inner(fastmath=IN_ORDER, forceinline=True)
def _smooth_across(source: Array, z: int, y: int, first: int, stop: int, tap: Any, row: Array) -> None:
    """Filter a run along z and y, into `row`. `_along` then finishes it."""
    _, ny, _, nx = source.shape
    below, above, front, back = _beside(source, z, y)
    for k in range(3):
        start, written = ((z * ny + y) * 3 + k) * nx, k * row.shape[1] + WIDTH
        for x in range(first, stop, WIDTH):
            at = start + x
            sides = _three(source, at - below, front, back, tap) + _three(source, at + above, front, back, tap)
            store(row, written + x, (f(1) - f(2) * tap) * _three(source, at, front, back, tap) + tap * sides)
        row[k, WIDTH + first - 1] = source[z, y, k, first - 1] if first else row[k, WIDTH]
        row[k, WIDTH + stop] = source[z, y, k, stop] if stop < nx else row[k, WIDTH + stop - 1]


@inner(fastmath=IN_ORDER, forceinline=True)
def _along(row: Array, x: int, tap: Any) -> tuple[Any, Any, Any]:
    at, pitch = WIDTH + x, row.shape[1]
    return _three(row, at, 1, 1, tap), _three(row, at + pitch, 1, 1, tap), _three(row, at + 2 * pitch, 1, 1, tap)


@inner(fastmath=IN_ORDER)
def _window_terms(moments: Array, windows: Array, weight: Array, runs: Array, row: Array, terms: Array) -> None:
    """Give c, b and a, where the derivative of a window's squared correlation by m is `a f - b m + c`."""
    _, ny, _, nx = moments.shape
    for run in range(len(runs)):
        z, y, first, stop = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        _smooth_across(moments, z, y, first, stop, f(WINDOW_TAP), row)
        start = (z * ny + y) * nx
        for x in range(first, stop, WIDTH):
            mean, square, product = _along(row, x, f(WINDOW_TAP))
            own_mean, own_variance = load(windows, 2 * start + x), load(windows, 2 * start + nx + x)
            variance, covariance = larger(square - mean * mean, 0) + f(_FLAT_VARIANCE), product - mean * own_mean
            a = load(weight, start + x) * magnitude(covariance) / (variance * (own_variance + f(_FLAT_VARIANCE)))
            b = a * covariance / variance
            store(terms, 3 * start + x, b * mean - a * own_mean)
            store(terms, 3 * start + nx + x, b)
            store(terms, 3 * start + 2 * nx + x, a)


@inner(fastmath=IN_ORDER)
def _forces(
    terms: Array, fixed: Array, moved: Array, weight: Array, has_neighbours: Array, runs: Array, row: Array,
    pulls: Array, forces: Array,
) -> None:  # fmt: skip
    """Give the direction of steepest ascent, from the terms of all the windows that hold a cell.

    Each of a cell's voxels adds the derivative by its value, times the slope between its two neighbours.
    """
    _, ny, _, nx = terms.shape
    for run in range(len(runs)):
        z, y, first, stop = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        _smooth_across(terms, z, y, first, stop, f(WINDOW_TAP), row)
        below, above, front, back = _beside(moved, z, y)
        start = (z * ny + y) * nx
        for x in range(first, stop, WIDTH):
            c, b, a = _along(row, x, f(WINDOW_TAP))
            voxel, counts = 8 * start + x, load(weight, start + x)
            for k in range(8):
                store(pulls, k * WIDTH, a * load(fixed, voxel + k * nx) - b * load(moved, voxel + k * nx) + c)
            store(forces, 3 * start + x, _force(pulls, moved, voxel, 4, below, above) * counts)
            store(forces, 3 * start + nx + x, _force(pulls, moved, voxel, 2, front, back) * counts)
            counts *= load(has_neighbours, x)
            store(forces, 3 * start + 2 * nx + x, _force(pulls, moved, voxel, 1, 1, 1) * counts)


@inner(fastmath=IN_ORDER, forceinline=True)
def _force(pulls: Array, moved: Array, voxel: int, bit: int, before: int, after: int) -> Any:
    """Sum along the axis that has this bit, where the neighbouring cells lie `before` and `after`."""
    nx, lower, upper = moved.shape[3], filled(0), filled(0)
    for k in range(8):
        if not k & bit:
            low, high = voxel + k * nx, voxel + (k + bit) * nx
            lower += load(pulls, k * WIDTH) * (load(moved, high) - load(moved, high - before))
            upper += load(pulls, (k + bit) * WIDTH) * (load(moved, low + after) - load(moved, low))
    return lower + upper


@inner(fastmath=IN_ORDER)
def _smooth(vectors: Array, tap: Any, runs: Array, row: Array, out: Array) -> Any:
    """Filter vectors, and give `sum(n^2) / sum(n)` of their lengths n: the usual one, however many of them are zero."""
    _, ny, _, nx = vectors.shape
    squares = lengths = filled(0)
    for run in range(len(runs)):
        z, y, first, stop = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        _smooth_across(vectors, z, y, first, stop, tap, row)
        for x in range(first, stop, WIDTH):
            vector = _along(row, x, tap)
            for k in range(3):
                store(out, ((z * ny + y) * 3 + k) * nx + x, vector[k])
            square = vector[0] * vector[0] + vector[1] * vector[1] + vector[2] * vector[2]
            squares += square
            lengths += root(square)
    return lane_sum(squares) / (lane_sum(lengths) + f(1e-30))


@inner(fastmath=IN_ORDER)
def _compose(
    field: Array, steps: Array, knee: Any, longest: Any, has_neighbours: Array, runs: Array, out: Array
) -> None:
    """Compute `step(x) + field(x + step(x))`, to first order, since a step is a fraction of a cell.

    A step of length n is first scaled to `longest * n / sqrt(n^2 + knee^2)`.
    """
    _, ny, _, nx = field.shape
    for run in range(len(runs)):
        z, y = runs[run, 0], runs[run, 1]
        below, above, front, back = _beside(field, z, y)
        for x in range(runs[run, 2], runs[run, 3], WIDTH):
            cell = (z * ny + y) * 3 * nx + x
            dz, dy, dx = load(steps, cell), load(steps, cell + nx), load(steps, cell + 2 * nx)
            scale = longest / root(dz * dz + dy * dy + dx * dx + knee * knee)
            step = (dz, dy, dx)
            dx *= load(has_neighbours, x)
            for k in range(3):
                at = cell + k * nx
                change = dz * (load(field, at + above) - load(field, at - below))
                change += dy * (load(field, at + back) - load(field, at - front))
                change += dx * (load(field, at + 1) - load(field, at - 1))
                store(out, at, load(field, at) + scale * (step[k] + f(0.5) * change))


@inner(fastmath=IN_ORDER)
def _advance(composed: Array, tap: Any, runs: Array, row: Array, last: Array, field: Array) -> None:
    """Smooth the composed field, and go on beyond it by a share of its change since the `last` (Nesterov, 1983)."""
    _, ny, _, nx = field.shape
    for run in range(len(runs)):
        z, y, first, stop = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        _smooth_across(composed, z, y, first, stop, tap, row)
        for x in range(first, stop, WIDTH):
            vector = _along(row, x, tap)
            for k in range(3):
                at = ((z * ny + y) * 3 + k) * nx + x
                store(field, at, vector[k] + f(_MOMENTUM) * (vector[k] - load(last, at)))
                store(last, at, vector[k])
