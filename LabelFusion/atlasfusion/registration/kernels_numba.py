"""The kernels of the searches for poses and displacements in numba. `kernels_numpy` documents them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as f
from numpy import uint64 as u

from ..geometry.grid import Array
from ..geometry.kernels_numba import between, blend
from ..runtime.jit import IN_ORDER, inner, kernel
from ..runtime.lanes import BYTE_WIDTH, filled, load, smaller, store
from .kernels_numpy import COST_UNIT, LEAST_COST, LEAST_GAIN_TRUST, LEAST_TRUST, LEVEL_LIMITS

_STRETCH = 512


@inner(forceinline=True)
def _sum_threes(source: Array, step: int, out: Array) -> None:
    """Add each value's neighbours at this distance, or nothing if it is 0. The first and last `step` are left as is."""
    for i in range(u(len(out) - 2 * step)):
        out[i + u(step)] = source[i + u(step)] + (source[i] + source[i + u(2 * step)] if step else 0)


@inner(forceinline=True)
def _sum_windows(values: Array, steps: Array, scratch: Array, out: Array) -> None:
    """Sum over three places along each axis, for values that lie amid zeros."""
    _sum_threes(values, steps[0], out)
    _sum_threes(out, steps[1], scratch)
    _sum_threes(scratch, steps[2], out)


@kernel()
def patch_distances(padded: Array, pairs: Array, steps: Array) -> tuple[Array, Array, Array]:
    size, reach = len(padded), steps.max()
    distances = np.zeros((len(pairs), size), np.float32)
    squares, sums = np.zeros(size, np.float32), np.zeros(size, np.float32)
    least, mean = np.full(size, np.inf, np.float32), np.zeros(size, np.float32)
    for k in range(len(pairs)):
        first, second, own = u(reach + pairs[k, 0]), u(reach + pairs[k, 1]), distances[k]
        for i in range(u(size - 2 * reach)):
            difference = padded[first + i] - padded[second + i]
            squares[u(reach) + i] = difference * difference
        _sum_windows(squares, steps, sums, own)
        for i in range(u(size)):
            least[i] = min(least[i], own[i])
            mean[i] += own[i]
    return distances, least, mean / f(len(pairs)) - least


@kernel()
def likeness_levels(distances: Array, least: Array, scales: Array) -> Array:
    levels = np.empty(distances.shape, np.uint8)
    for k in range(u(len(distances))):
        for i in range(u(len(scales))):
            ratio, level = (distances[k, i] - least[i]) * scales[i], 1
            for limit in LEVEL_LIMITS:
                level += ratio <= f(limit)
            levels[k, i] = level
    return levels


@kernel()
def count_differences(fixed: Array, moving: Array, starts: Array, count: int) -> Array:
    (voxels, channels, size), pitch = fixed.shape, moving.shape[2]
    totals = np.empty((len(starts), 2, count), np.uint8)
    for cell in range(0, count, BYTE_WIDTH):
        for shift in range(len(starts)):
            differences = pairs = load(fixed, 0) * 0
            for voxel in range(voxels):
                here, there = voxel * channels * size + cell, starts[shift, voxel] + cell
                own, other = load(fixed, here), load(moving, there)
                known, total = smaller(smaller(own, other), 1), own + other
                shared = own * 0
                for channel in range(1, channels):
                    shared += smaller(load(fixed, here + channel * size), load(moving, there + channel * pitch))
                differences += (total - shared - shared) * known
                pairs += known
            store(totals, 2 * shift * count + cell, differences)
            store(totals, (2 * shift + 1) * count + cell, pairs)
    return totals


@kernel()
def window_costs(totals: Array, steps: Array, doubt: Any, inertia: Array) -> Array:
    count, margin = u(totals.shape[2]), u(2 * steps.max())
    room = np.zeros((5, totals.shape[2] + 4 * steps.max()), np.int32)
    differences, pairs, scratch, sums, other_sums = room[0], room[1], room[2], room[3], room[4]
    for shift in range(u(len(totals))):
        for i in range(count):
            differences[margin + i] += totals[shift, 0, i]
            pairs[margin + i] += totals[shift, 1, i]
    _sum_windows(differences, steps, scratch, sums)
    _sum_windows(pairs, steps, scratch, other_sums)
    usual = np.empty(count, np.float32)
    for i in range(count):
        usual[i] = f(sums[margin + i]) / f(other_sums[margin + i] + 1)

    costs, both = np.empty((len(totals), totals.shape[2]), np.uint16), differences
    for shift in range(u(len(totals))):
        for i in range(count):
            both[margin + i] = np.int32(totals[shift, 0, i]) + (np.int32(totals[shift, 1, i]) << 16)
        _sum_windows(both, steps, scratch, sums)
        constant = inertia[shift] - f(LEAST_COST)
        for i in range(count):
            own, paired = f(np.int32(sums[margin + i] & 0xFFFF)), f(np.int32(sums[margin + i] >> 16))
            costs[shift, i] = np.int32(((own - paired * usual[i]) / (paired + doubt) + constant) * f(COST_UNIT))
    return costs


@kernel()
def cheapest(costs: Array, shifts: Array, field: Array, coupling: Any) -> Array:
    """All is in 16 bits, of which a vector holds twice as many. The shifts along x follow each other."""
    count, radius, w = costs.shape[1], shifts.max(), np.uint16
    chosen, least, outer = np.zeros(count, w), np.empty(_STRETCH, w), np.empty(_STRETCH, w)
    penalties = np.empty((3, 2 * radius + 1, _STRETCH), w)
    for first in range(0, count, _STRETCH):
        start, length = u(first), u(min(_STRETCH, count - first))
        for axis in range(u(3)):
            for k in range(2 * radius + 1):
                for i in range(length):
                    distance = f(k - radius) - field[axis, start + i]
                    penalties[axis, u(k), i] = np.int32(coupling * f(COST_UNIT) * (distance * distance))
        least[:] = 2**16 - 1
        best = chosen[first:]
        for k in range(len(costs)):
            if not k or shifts[2, k] <= shifts[2, k - 1] or shifts[1, k] != shifts[1, k - 1]:
                along_z, along_y = penalties[0, shifts[0, k] + radius], penalties[1, shifts[1, k] + radius]
                for i in range(length):
                    outer[i] = along_z[i] + along_y[i]
            own, along_x, index = costs[k, first:], penalties[2, shifts[2, k] + radius], w(k)
            for i in range(length):
                total, so_far = w(own[i] + outer[i] + along_x[i]), least[i]
                best[i] = max(best[i], w(index * w(total < so_far)))  # the index only grows
                least[i] = min(total, so_far)
    return chosen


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
def normal_sums(features: Array, matrices: Array, points: Array, weights: Array, own: Array, pairs: Array) -> Array:
    count = len(weights)
    found, terms = np.empty((count, 8), np.float32), np.empty((9, count), np.float32)
    sums = np.empty((len(matrices), 9 * len(pairs)))
    for pose in range(len(matrices)):
        _gather(features, matrices[pose], points, found)
        total_trust = _terms(found, weights, own, terms)
        for k in range(9):
            for j in range(len(pairs)):
                one = f(0)
                for i in range(u(count)):
                    one += terms[k, i] * pairs[j, i]
                sums[pose, k * len(pairs) + j] = one / total_trust
    return sums


@inner(fastmath=IN_ORDER)
def _terms(found: Array, weights: Array, own: Array, terms: Array) -> Any:
    """Sum the nine terms at each point over the features, each times its trust. Gives the sum of those."""
    count = len(weights)
    terms[:] = 0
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
    return total_trust
