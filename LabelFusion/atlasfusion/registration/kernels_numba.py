"""The steps of the built-in deformable registration. Volumes are (z, y, x) float32, and fields (3, z, y, x)."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as f
from numpy import uint64 as u

from ..geometry.grid import Array
from ..runtime.jit import kernel

_FLAT_VARIANCE = 1e-5
# A kernel that another calls is compiled twice, and which copy runs depends on numba's cache. So both must add in
# the same order, or a first run would differ from the next.
_IN_ORDER = {"contract", "nnan", "ninf", "nsz"}


@kernel(fastmath=_IN_ORDER, _nrt=False)
def _five_taps(out: Array, source: Array, step: int, count: int, centre: Any, near: Any, far: Any) -> None:
    s, a, b, c = u(step), f(centre), f(near), f(far)
    for i in range(u(count)):
        inner, outer = source[i + s] + source[i + u(3) * s], source[i] + source[i + u(4) * s]
        out[i] = a * source[i + u(2) * s] + b * inner + c * outer


@kernel(fastmath=True)
def blur(source: Array, out: Array, near: float, far: float) -> None:
    """A separable filter of five taps that sum to one. Beyond the edge, the edge's value goes on."""
    nz, ny, nx = source.shape
    width, a, b, c = nx + 4, f(1 - 2 * near - 2 * far), f(near), f(far)
    plane, other = np.zeros((ny + 4) * width, np.float32), np.zeros((ny + 4) * width, np.float32)
    for z in range(nz):
        z0, z1, z3, z4 = u(max(z - 2, 0)), u(max(z - 1, 0)), u(min(z + 1, nz - 1)), u(min(z + 2, nz - 1))
        for row in range(ny + 4):
            y, at = u(min(max(row - 2, 0), ny - 1)), u(row * width + 2)
            for x in range(u(nx)):
                inner, outer = source[z1, y, x] + source[z3, y, x], source[z0, y, x] + source[z4, y, x]
                plane[at + x] = a * source[u(z), y, x] + b * inner + c * outer
            plane[at - u(2)] = plane[at - u(1)] = plane[at]
            plane[at + u(nx + 1)] = plane[at + u(nx)] = plane[at + u(nx - 1)]
        _five_taps(other, plane, width, ny * width, a, b, c)
        _five_taps(plane, other, 1, ny * width - 4, a, b, c)
        for line in range(u(ny)):
            at = u(line) * u(width)
            for x in range(u(nx)):
                out[u(z), line, x] = plane[at + x]


@kernel(fastmath=_IN_ORDER, _nrt=False)
def _locate(shift: Array, z: int, y: int, corner: Array, fractions: Array) -> None:
    """For a row of shifted voxels, the flat index of the lowest of the eight neighbours, and the way to the others."""
    _, nz, ny, nx = shift.shape
    last_z, last_y, last_x = f(max(nz - 2, 0)), f(max(ny - 2, 0)), f(max(nx - 2, 0))
    for x in range(u(nx)):
        pz = min(max(f(z) + shift[0, u(z), u(y), x], f(0)), f(nz - 1))
        py = min(max(f(y) + shift[1, u(z), u(y), x], f(0)), f(ny - 1))
        px = min(max(f(np.int32(x)) + shift[2, u(z), u(y), x], f(0)), f(nx - 1))
        lz, ly, lx = min(np.floor(pz), last_z), min(np.floor(py), last_y), min(np.floor(px), last_x)
        corner[x] = (np.int32(lz) * np.int32(ny) + np.int32(ly)) * np.int32(nx) + np.int32(lx)
        fractions[0, x], fractions[1, x], fractions[2, x] = pz - lz, py - ly, px - lx


@kernel(fastmath=_IN_ORDER, _nrt=False)
def _gather(values: Array, corner: Array, fractions: Array, steps: tuple[int, int, int], out: Array) -> None:
    p, r, one = u(steps[0]), u(steps[1]), u(steps[2])
    for x in range(u(len(out))):
        i, fz, fy, fx = u(corner[x]), fractions[0, x], fractions[1, x], fractions[2, x]
        a = values[i] + fx * (values[i + one] - values[i])
        b = values[i + r] + fx * (values[i + r + one] - values[i + r])
        c = values[i + p] + fx * (values[i + p + one] - values[i + p])
        d = values[i + p + r] + fx * (values[i + p + r + one] - values[i + p + r])
        low = a + fy * (b - a)
        out[x] = low + fz * (c + fy * (d - c) - low)


@kernel(fastmath=True)
def pull(volumes: Array, shift: Array, out: Array) -> None:
    """Each of (n, z, y, x) volumes at the voxels moved by `shift`, by linear interpolation."""
    count, nz, ny, nx = volumes.shape
    flat, corner, fractions = volumes.reshape(count, -1), np.empty(nx, np.uint32), np.empty((3, nx), np.float32)
    for z in range(nz):
        for y in range(ny):
            _locate(shift, z, y, corner, fractions)
            for k in range(count):
                _gather(flat[k], corner, fractions, (ny * nx * (nz > 1), nx * (ny > 1), 1 * (nx > 1)), out[k, z, y])


@kernel(fastmath=True)
def window_terms(fixed_mean: Array, fixed_variance: Array, seen: Array, moments: Array) -> None:
    """Replace the windows' means of m, m m and f m by c, b and a: a window's derivative by m is `a f - b m + c`."""
    means, variances, weights, flat = fixed_mean.ravel(), fixed_variance.ravel(), seen.ravel(), moments.reshape(3, -1)
    first, second, third = flat[0], flat[1], flat[2]
    for i in range(u(len(means))):
        mean = first[i]
        variance, covariance = max(second[i] - mean * mean, f(0)) + f(_FLAT_VARIANCE), third[i] - mean * means[i]
        a = weights[i] * abs(covariance) / (variance * (variances[i] + f(_FLAT_VARIANCE)))
        b = a * covariance / variance
        first[i], second[i], third[i] = b * mean - a * means[i], b, a


@kernel(fastmath=True)
def forces(fixed: Array, moved: Array, seen: Array, terms: Array) -> None:
    """Replace c, b and a, averaged over the windows that hold each voxel, by the direction of steepest ascent."""
    nz, ny, nx = fixed.shape
    pulls, slope = np.empty(nx, np.float32), np.zeros(nx, np.float32)
    for z in range(u(nz)):
        below, above = u(np.maximum(np.int64(z) - 1, 0)), u(np.minimum(np.int64(z) + 1, nz - 1))
        for y in range(u(ny)):
            front, back = u(np.maximum(np.int64(y) - 1, 0)), u(np.minimum(np.int64(y) + 1, ny - 1))
            for x in range(u(nx)):
                derivative = terms[2, z, y, x] * fixed[z, y, x] - terms[1, z, y, x] * moved[z, y, x] + terms[0, z, y, x]
                pulls[x] = derivative * seen[z, y, x]
            for x in range(u(max(nx - 2, 0))):
                slope[x + u(1)] = moved[z, y, x + u(2)] - moved[z, y, x]
            for x in range(u(nx)):
                terms[0, z, y, x] = pulls[x] * (moved[above, y, x] - moved[below, y, x])
            for x in range(u(nx)):
                terms[1, z, y, x] = pulls[x] * (moved[z, back, x] - moved[z, front, x])
            for x in range(u(nx)):
                terms[2, z, y, x] = pulls[x] * slope[x]


@kernel(fastmath=True)
def limit(field: Array, knee: float, longest: float) -> None:
    """Scale each vector to the length `longest * n / sqrt(n^2 + knee^2)`, where n is its own."""
    flat = field.reshape(3, -1)
    z, y, x = flat[0], flat[1], flat[2]
    for i in range(u(len(z))):
        scale = f(longest) / np.sqrt(z[i] * z[i] + y[i] * y[i] + x[i] * x[i] + f(knee * knee))
        z[i], y[i], x[i] = z[i] * scale, y[i] * scale, x[i] * scale


@kernel()
def count_differing_bits(fixed: Array, padded: Array, cell: int, totals: Array) -> None:
    """Add up, by cell and shift, the bits in which descriptors differ, and from bit 20 up the number of pairs.

    Every other voxel counts, as on a chessboard. `padded` is the moving image, padded by the search radius. A
    descriptor whose top bit is set is unknown.
    """
    nz, ny, nx = fixed.shape
    depth, height, width = totals.shape[3:]
    _, rows, columns = padded.shape
    flat, sums = padded.ravel(), totals.ravel()
    count = depth * height * width
    offsets = np.empty(count, np.uint64)
    for k in range(count):
        offsets[k] = (k // (height * width) * rows + k // width % height) * columns + k % width
    for z in range(nz):
        for y in range(ny):
            for x in range((z + y) % 2, nx, 2):
                own = fixed[z, y, x]
                if own >> u(63):
                    continue
                start = u((z * rows + y) * columns + x)
                first = u(((z // cell * totals.shape[1] + y // cell) * totals.shape[2] + x // cell) * count)
                for k in range(u(count)):
                    other = flat[start + offsets[k]]
                    bits = own ^ other  # the compiler turns the next four lines into one instruction
                    bits = bits - ((bits >> u(1)) & u(0x5555555555555555))
                    bits = (bits & u(0x3333333333333333)) + ((bits >> u(2)) & u(0x3333333333333333))
                    bits = (bits + (bits >> u(4))) & u(0x0F0F0F0F0F0F0F0F)
                    bits = (bits * u(0x0101010101010101)) >> u(56)
                    sums[first + k] += np.uint32((bits + u(1 << 20)) & ((other >> u(63)) - u(1)))


@kernel()
def cheapest(costs: Array, shifts: Array, field: Array, coupling: float, chosen: Array) -> None:
    """For each cell, the index of the shift that minimises `cost + coupling |shift - field|^2`."""
    total = np.empty(costs.shape[1], np.float32)
    for cell in range(u(len(costs))):
        fz, fy, fx = field[0, cell], field[1, cell], field[2, cell]
        for k in range(u(len(total))):
            dz, dy, dx = shifts[0, k] - fz, shifts[1, k] - fy, shifts[2, k] - fx
            total[k] = costs[cell, k] + f(coupling) * (dz * dz + dy * dy + dx * dx)
        best, least = 0, total[0]
        for k in range(len(total)):
            if total[k] < least:
                best, least = k, total[k]
        chosen[cell] = best
