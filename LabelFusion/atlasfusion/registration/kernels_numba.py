"""The kernels of registration in numba: the steps of the fine fit, and then the twins of `kernels_numpy`.

Volumes are (z, y, x) float32, and fields (3, z, y, x). A cell is two voxels each way. Its eight voxels are kept as
(8, cells): the bits of the first index are the steps along z, y and x. A row of cells is a whole number of lanes long.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as f
from numpy import uint64 as u

from ..geometry.grid import Array
from ..geometry.kernels_numba import between, blend
from ..runtime.jit import IN_ORDER, inner, kernel
from ..runtime.lanes import WIDTH, filled, load, store
from .kernels_numpy import LEAST_GAIN_TRUST, LEAST_TRUST

_FLAT_VARIANCE = 1e-5


MARGIN = 2
"""The voxels of padding around the moving image, in which its edge goes on."""


@kernel(fastmath=IN_ORDER)
def pull_cells(padded: Array, field: Array, moved: Array) -> None:
    """Read the moving image at each cell's voxels. They move as one, so they share weights and 27 neighbours."""
    _, cz, cy, cx = field.shape
    nz, ny, nx = padded.shape
    values, row, plane = padded.ravel(), u(nx), u(ny * nx)
    corners, fractions = np.empty(cy * cx, np.uint32), np.empty((3, cy * cx), np.float32)
    for z in range(u(cz)):
        for y in range(u(cy)):
            for x in range(u(cx)):
                i = y * u(cx) + x
                lz, fractions[0, i] = between(f(2) * (f(z) + field[0, z, y, x]) + f(MARGIN), nz - 1)
                ly, fractions[1, i] = between(f(2) * (f(y) + field[1, z, y, x]) + f(MARGIN), ny - 1)
                lx, fractions[2, i] = between(f(2) * (f(np.int32(x)) + field[2, z, y, x]) + f(MARGIN), nx - 1)
                corners[i] = (lz * np.int32(ny) + ly) * np.int32(nx) + lx
        for j in range(u(cy * cx)):
            at, cell = u(corners[j]), z * u(cy * cx) + j
            fz, fy, fx = fractions[0, j], fractions[1, j], fractions[2, j]
            below = _square(values, at, row, fy, fx)
            middle = _square(values, at + plane, row, fy, fx)
            above = _square(values, at + plane + plane, row, fy, fx)
            for k in range(4):
                moved[k, cell] = blend(below[k], middle[k], fz)
                moved[4 + k, cell] = blend(middle[k], above[k], fz)


@inner(fastmath=IN_ORDER, inline="always")
def _square(values: Array, at: Any, row: Any, fy: Any, fx: Any) -> tuple[Any, Any, Any, Any]:
    """Interpolate two by two points within three by three voxels."""
    a0, a1 = blend(values[at], values[at + u(1)], fx), blend(values[at + u(1)], values[at + u(2)], fx)
    at += row
    b0, b1 = blend(values[at], values[at + u(1)], fx), blend(values[at + u(1)], values[at + u(2)], fx)
    at += row
    c0, c1 = blend(values[at], values[at + u(1)], fx), blend(values[at + u(1)], values[at + u(2)], fx)
    return blend(a0, b0, fy), blend(a1, b1, fy), blend(b0, c0, fy), blend(b1, c1, fy)


@kernel(fastmath=IN_ORDER)
def cell_moments(fixed: Array, moved: Array, moments: Array) -> None:
    """Give each cell's means of m, m m and f m, where f is the fixed image and m the moved one."""
    means = moments.reshape(3, -1)
    for i in range(0, fixed.shape[1], WIDTH):
        first = second = third = filled(0)
        for k in range(8):
            m = load(moved, k * moved.shape[1] + i)
            first += m
            second += m * m
            third += m * load(fixed, k * fixed.shape[1] + i)
        store(means, i, first * f(1 / 8))
        store(means, means.shape[1] + i, second * f(1 / 8))
        store(means, 2 * means.shape[1] + i, third * f(1 / 8))


@kernel(fastmath=IN_ORDER)
def forces(fixed: Array, moved: Array, seen: Array, terms: Array) -> None:
    """Replace c, b and a, averaged over the windows that hold each cell, by the direction of steepest ascent.

    Each of a cell's voxels adds the derivative by its value, times the slope between its two neighbours.
    """
    nz, ny, nx = seen.shape
    cells, plane = nz * ny * nx, ny * nx
    pulls = np.empty((8, WIDTH), np.float32)
    inner = np.ones(nx, np.float32)  # the first and the last cell of a row have no neighbour in it
    inner[0] = inner[-1] = 0
    for z in range(nz):
        for y in range(ny):
            before = (plane * (z > 0), nx * (y > 0), 1)
            after = (plane * (z < nz - 1), nx * (y < ny - 1), 1)
            for x in range(0, nx, WIDTH):
                i = z * plane + y * nx + x
                c, b, a = load(terms, i), load(terms, cells + i), load(terms, 2 * cells + i)
                for k in range(8):
                    store(pulls, k * WIDTH, a * load(fixed, k * cells + i) - b * load(moved, k * cells + i) + c)
                for axis in range(3):
                    bit = 4 >> axis
                    force = filled(0)
                    for k in range(8):
                        if not k & bit:
                            low, high = k * cells + i, (k + bit) * cells + i
                            force += load(pulls, k * WIDTH) * (load(moved, high) - load(moved, high - before[axis]))
                            force += load(pulls, (k + bit) * WIDTH) * (
                                load(moved, low + after[axis]) - load(moved, low)
                            )
                    store(terms, axis * cells + i, force * load(seen, i) * (load(inner, x) if axis == 2 else filled(1)))


@kernel(fastmath=IN_ORDER)
def compose(field: Array, step: Array, out: Array) -> None:
    """Compute `step(x) + field(x + step(x))`, to first order, since a step is a fraction of a cell."""
    _, nz, ny, nx = field.shape
    size, plane = nz * ny * nx, ny * nx
    for axis in range(3):
        for z in range(nz):
            below, above = (max(z - 1, 0) - z) * plane, (min(z + 1, nz - 1) - z) * plane
            for y in range(ny):
                front, back = (max(y - 1, 0) - y) * nx, (min(y + 1, ny - 1) - y) * nx
                row = z * plane + y * nx
                for x in range(0, nx, WIDTH):
                    cell = row + x
                    at = axis * size + cell
                    change = load(step, cell) * (load(field, at + above) - load(field, at + below))
                    change += load(step, size + cell) * (load(field, at + back) - load(field, at + front))
                    store(out, at, load(field, at) + load(step, at) + f(0.5) * change)
                for x in range(u(nx - 2)):
                    slope = field[u(axis), u(z), u(y), x + u(2)] - field[u(axis), u(z), u(y), x]
                    out[u(axis), u(z), u(y), x + u(1)] += f(0.5) * step[2, u(z), u(y), x + u(1)] * slope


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
def limit(field: Array, knee_share: float, longest: float) -> None:
    """Scale each vector to the length `longest * n / sqrt(n^2 + knee^2)`, where n is its own.

    The knee is a share of `sum(n^2) / sum(n)`, which is the usual length however much of the image is empty.
    """
    flat = field.reshape(3, -1)
    z, y, x = flat[0], flat[1], flat[2]
    squares = lengths = f(0)
    for i in range(u(len(z))):
        square = z[i] * z[i] + y[i] * y[i] + x[i] * x[i]
        squares += square
        lengths += np.sqrt(square)
    knee = f(knee_share) * squares / (lengths + f(1e-30)) + f(1e-12)
    for i in range(u(len(z))):
        scale = f(longest) / np.sqrt(z[i] * z[i] + y[i] * y[i] + x[i] * x[i] + knee * knee)
        z[i], y[i], x[i] = z[i] * scale, y[i] * scale, x[i] * scale


@kernel()
def count_differing_bits(fixed: Array, padded: Array, cell: int, totals: Array) -> None:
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
def window_costs(totals: Array, doubt: Any, inertia: Array) -> Array:
    nz, ny, nx, count = totals.shape
    width = u(nx * count)
    rows = totals.reshape(nz, ny, nx * count)
    costs = np.empty((nz * ny * nx, count), np.float32)
    plane, row, sums = np.empty((ny, nx * count), np.uint32), np.empty(nx * count, np.uint32), np.empty(count, np.int32)
    for z in range(nz):
        below, above = u(max(z - 1, 0)), u(min(z + 1, nz - 1))
        for y in range(ny):
            for i in range(width):
                plane[u(y), i] = rows[below, u(y), i] + rows[u(z), u(y), i] + rows[above, u(y), i]
        for y in range(ny):
            front, back = u(max(y - 1, 0)), u(min(y + 1, ny - 1))
            for i in range(width):
                row[i] = plane[front, i] + plane[u(y), i] + plane[back, i]
            for x in range(nx):
                left, here, right = u(max(x - 1, 0) * count), u(x * count), u(min(x + 1, nx - 1) * count)
                all_bits = all_pairs = 0
                for k in range(u(count)):
                    sums[k] = row[left + k] + row[here + k] + row[right + k]
                    all_bits += sums[k] & 0xFFFFF
                    all_pairs += sums[k] >> 20
                usual, cell = f(all_bits / (all_pairs + 1)), u((z * ny + y) * nx + x)
                for k in range(u(count)):
                    bits, pairs = f(np.int32(sums[k] & 0xFFFFF)), f(np.int32(sums[k] >> 20))
                    costs[cell, k] = (bits - pairs * usual) / (pairs + doubt) + inertia[k]
    return costs


@kernel()
def cheapest(costs: Array, shifts: Array, field: Array, coupling: float, chosen: Array) -> None:
    """Round the sum and put the index in the ten bits below it, since a plain minimum of integers vectorises."""
    for cell in range(u(len(costs))):
        fz, fy, fx = field[0, cell], field[1, cell], field[2, cell]
        least = np.int32(2**31 - 1)
        for k in range(u(costs.shape[1])):
            dz, dy, dx = shifts[0, k] - fz, shifts[1, k] - fy, shifts[2, k] - fx
            total = costs[cell, k] + f(coupling) * (dz * dz + dy * dy + dx * dx)
            least = min(least, np.int32(np.int32(total * f(1024)) << 10 | np.int32(k)))
        chosen[cell] = least & 1023


@inner(fastmath=IN_ORDER)
def _gather(features: Array, matrix: Array, points: Array, found: Array) -> None:
    """Interpolate the eight features at each point, as (n, 8). They are zero outside the field of view."""
    nz, ny, nx, _ = features.shape
    plane, row, one = 8 * ny * nx * (nz > 1), 8 * nx * (ny > 1), 8 * (nx > 1)
    for i in range(len(found)):
        a, b, c = points[0, u(i)], points[1, u(i)], points[2, u(i)]
        pz = matrix[0, 0] * a + matrix[0, 1] * b + matrix[0, 2] * c + matrix[0, 3]
        py = matrix[1, 0] * a + matrix[1, 1] * b + matrix[1, 2] * c + matrix[1, 3]
        px = matrix[2, 0] * a + matrix[2, 1] * b + matrix[2, 2] * c + matrix[2, 3]
        if not (-0.5 <= pz <= nz - 0.5 and -0.5 <= py <= ny - 0.5 and -0.5 <= px <= nx - 0.5):
            store(found, 8 * i, filled(0))
            continue
        (z, fz), (y, fy), (x, fx) = between(pz, nz), between(py, ny), between(px, nx)
        low = 8 * ((z * ny + y) * nx + x)
        high = low + plane
        front = blend(load(features, low), load(features, low + one), fx)
        back = blend(load(features, low + row), load(features, low + row + one), fx)
        below = blend(front, back, fy)
        front = blend(load(features, high), load(features, high + one), fx)
        back = blend(load(features, high + row), load(features, high + row + one), fx)
        store(found, 8 * i, blend(below, blend(front, back, fy), fz))


@inner(fastmath=IN_ORDER)
def _energies(found: Array, weights: Array, own: Array, feature: int) -> tuple[float, float, float]:
    """Give the weighted sums of `f m`, `f f` and `m m`."""
    product = energy = own_energy = f(0)
    for i in range(u(len(found))):
        scan, pattern = found[i, u(4 * feature)], own[i, u(feature)]
        product += weights[i] * scan * pattern
        energy += weights[i] * scan * scan
        own_energy += weights[i] * pattern * pattern
    return product, energy, own_energy  # type: ignore[return-value]


@kernel(fastmath=IN_ORDER)
def correlations(features: Array, matrices: Array, points: Array, weights: Array, own: Array) -> Array:
    found = np.empty((len(weights), 8), np.float32)
    result = np.empty((len(matrices), 2))
    for k in range(len(matrices)):
        _gather(features, matrices[k], points, found)
        for feature in range(2):
            product, energy, own_energy = _energies(found, weights, own, feature)
            result[k, feature] = product / np.sqrt(energy * own_energy + 1e-6)
    return result


@kernel(fastmath=True)
def normal_sums(features: Array, matrix: Array, points: Array, weights: Array, own: Array, pairs: Array) -> Array:
    count = len(weights)
    found = np.empty((count, 8), np.float32)
    _gather(features, matrix, points, found)
    terms = np.zeros((9, count), np.float32)
    total_trust = f(0)
    for feature in range(2):
        product, energy, own_energy = _energies(found, weights, own, feature)
        correlation = product / np.sqrt((energy + 1e-6) * own_energy + 1e-9)
        trust = f(max(abs(correlation), LEAST_TRUST))
        gain = np.sqrt((energy + 1e-6) / (own_energy + 1e-9)) / max(trust, LEAST_GAIN_TRUST)
        signed_gain = f(-gain if feature == 0 and correlation < 0 else gain)
        total_trust += trust
        first = u(4 * feature)
        for i in range(u(count)):
            residual = signed_gain * own[i, u(feature)] - found[i, first]
            z, y, x = found[i, first + u(1)], found[i, first + u(2)], found[i, first + u(3)]
            for k, term in enumerate(
                (z * z, z * y, z * x, y * y, y * x, x * x, z * residual, y * residual, x * residual)
            ):
                terms[k, i] += trust * term
    sums = np.empty((9, len(pairs)))
    for k in range(9):
        for j in range(len(pairs)):
            one = f(0)
            for i in range(u(count)):
                one += terms[k, i] * pairs[j, i]
            sums[k, j] = one / total_trust
    return sums
