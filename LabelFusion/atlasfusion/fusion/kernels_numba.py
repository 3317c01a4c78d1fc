"""The fusion kernels in numba. `kernels_numpy` documents them and gives the same results.

Indices in the hot loops are unsigned: numba then omits its check for negative ones, and LLVM
vectorises. Nothing that feeds the patch search uses fastmath, so both twins find the same patches.
"""

from __future__ import annotations

import numpy as np
from numpy import uint64 as u

from ..data.soft_labels import WHOLE
from ..geometry.grid import Array
from ..runtime.jit import kernel
from .patches import FLAT, NO_MATCH

_VECTOR = 16
_BANKS = 4


@kernel(_nrt=False)
def _sum_taps(out: Array, source: Array, step: int, taps: int, count: int) -> None:
    s = u(step)
    if taps == 5:
        for i in range(u(count)):
            out[i] = source[i] + source[i + s] + source[i + u(2) * s] + source[i + u(3) * s] + source[i + u(4) * s]
        return
    for i in range(u(count)):
        out[i] = source[i]
    for tap in range(1, taps):
        shift = u(tap * step)
        for i in range(u(count)):
            out[i] += source[i + shift]


@kernel(_nrt=False)
def _sum_products(out: Array, a: Array, at: int, bt: int, step: int, taps: int, count: int) -> None:
    s, p, q = u(step), u(at), u(bt)
    if taps == 5:
        for i in range(u(count)):
            out[i] = (
                a[p + i] * a[q + i]
                + a[p + i + s] * a[q + i + s]
                + a[p + i + u(2) * s] * a[q + i + u(2) * s]
                + a[p + i + u(3) * s] * a[q + i + u(3) * s]
                + a[p + i + u(4) * s] * a[q + i + u(4) * s]
            )
        return
    for i in range(u(count)):
        out[i] = a[p + i] * a[q + i]
    for tap in range(1, taps):
        shift = u(tap * step)
        for i in range(u(count)):
            out[i] += a[p + i + shift] * a[q + i + shift]


@kernel()
def patch_statistics(images: Array, steps: Array, radius: Array) -> tuple[Array, Array]:
    mean, scale = np.zeros_like(images), np.zeros_like(images)
    size, taps = images.shape[1], 2 * radius + 1
    n = taps[0] * taps[1] * taps[2]
    reach = (steps * radius).sum()
    sums, scratch = np.empty((2, size)), np.empty(size)
    for k in range(len(images)):
        image, total, squares = images[k], sums[0], sums[1]
        for i in range(size):
            value = np.float64(image[i])
            total[i], squares[i] = value, value * value
        for moment in (total, squares):
            count = size - 2 * radius[0] * steps[0]
            _sum_taps(scratch, moment, steps[0], taps[0], count)
            count -= 2 * radius[1] * steps[1]
            _sum_taps(moment, scratch, steps[1], taps[1], count)
            _sum_taps(scratch, moment, 1, taps[2], size - 2 * reach)
            for i in range(size - 2 * reach):
                moment[i] = scratch[i]
        means, scales = mean[k, reach:], scale[k, reach:]
        for i in range(size - 2 * reach):
            centre = total[i] * (1.0 / n)
            variance = np.float32((squares[i] - total[i] * centre) * (1.0 / max(n - 1, 1)))
            means[i] = centre
            scales[i] = np.float32(1) / np.sqrt(variance) if variance > np.float32(FLAT**2) else np.float32(0)
    return mean, scale


@kernel()
def search(
    images: Array, mean: Array, scale: Array, steps: Array, radius: Array, shifts: Array, voxels: Array
) -> Array:
    atlases, channels, size = len(images) - 1, images.shape[1], images.shape[2]
    matches = np.empty((len(voxels), atlases), np.int16)
    taps, plane = 2 * radius + 1, steps[0]
    scratch = np.zeros((4, plane + 4 * _VECTOR), np.float32)
    one, two, score, best = scratch[0], scratch[1], scratch[2], scratch[3]
    chosen = np.empty(plane + 4 * _VECTOR, np.int32)
    sums = mean[0].ravel() * np.float32(taps[0] * taps[1] * taps[2])
    values, means, scales = images.ravel(), mean.ravel(), scale.ravel()
    room = size - (steps * radius).sum() - shifts.max() - 2 * _VECTOR
    first = 0
    while first < len(voxels):  # one plane at a time, so that everything stays in the cache
        last = np.searchsorted(voxels, (voxels[first] // plane + 1) * plane)
        start, count = voxels[first], voxels[last - 1] - voxels[first] + 1
        # Where the block has room, loops run on to a whole number of vectors, which spares their scalar ends.
        unit = _VECTOR if start + count <= room else 1
        for atlas in range(atlases):
            best[:], chosen[:] = -np.inf, NO_MATCH
            _search_plane(
                values, means, scales, sums, steps, radius, shifts, start, count, unit,
                (atlas + 1) * channels * size, channels, size, one, two, score, best, chosen,
            )  # fmt: skip
            for v in range(first, last):
                matches[v, atlas] = chosen[voxels[v] - start]
        first = last
    return matches


@kernel(_nrt=False)
def _search_plane(
    values: Array, means: Array, scales: Array, sums: Array, steps: Array, radius: Array, shifts: Array,
    start: int, count: int, unit: int, atlas: int, channels: int, size: int,
    one: Array, two: Array, score: Array, best: Array, chosen: Array,
) -> None:  # fmt: skip
    """Without reference counting, which would cost as much as these short loops."""
    rz, ry, rx = radius[0], radius[1], radius[2]
    reach = rz * steps[0] + ry * steps[1] + rx
    count = -(-count // unit) * unit
    row_count = -(-(count + 2 * rx) // unit) * unit
    plane_count = -(-(count + 2 * rx + 2 * ry * steps[1]) // unit) * unit
    for k in range(len(shifts)):
        index = np.int32(k)
        for c in range(channels):
            own = c * size + start
            other = atlas + own + shifts[k]
            _sum_products(one, values, own - reach, other - reach, steps[0], 2 * rz + 1, plane_count)
            _sum_taps(two, one, steps[1], 2 * ry + 1, row_count)
            p, q = u(own), u(other)
            if channels == 1 and rx == 2:  # the usual case, in one pass
                for i in range(u(count)):
                    cross = two[i] + two[i + u(1)] + two[i + u(2)] + two[i + u(3)] + two[i + u(4)]
                    found = (cross - sums[p + i] * means[q + i]) * scales[q + i] * scales[p + i]
                    chosen[i] = max(chosen[i], index if found > best[i] else np.int32(NO_MATCH))
                    best[i] = max(best[i], found)
                continue
            _sum_taps(one, two, 1, 2 * rx + 1, count)
            for i in range(u(count)):
                found = (one[i] - sums[p + i] * means[q + i]) * scales[q + i] * scales[p + i]
                score[i] = score[i] + found if c else found
            if c == channels - 1:
                for i in range(u(count)):
                    chosen[i] = max(chosen[i], index if score[i] > best[i] else np.int32(NO_MATCH))
                    best[i] = max(best[i], score[i])


@kernel(fastmath={"reassoc", "contract"})
def error_products(
    images: Array, mean: Array, scale: Array, against: Array, patch: Array, shifts: Array, voxels: Array, matches: Array
) -> Array:
    atlases, channels, n = len(images) - 1, images.shape[1], len(patch)
    products = np.empty((len(voxels), atlases, atlases), np.float32)
    length = -(-channels * n // 32) * 32  # whole vectors, with no remainder loop
    errors, target = np.zeros((atlases, length), np.float32), np.empty(n, np.float32)
    norm = np.float32(1 / max(n - 1, 1) / channels)
    for v in range(len(voxels)):
        for c in range(channels):
            for a in range(atlases):
                if a == 0 or against[a] != against[a - 1]:
                    at, t = voxels[v], u(against[a])
                    for p in range(n):
                        target[p] = (images[t, c, u(at + patch[p])] - mean[t, c, at]) * scale[t, c, at]
                if matches[v, a] == NO_MATCH:
                    errors[a] = 0
                    continue
                at = voxels[v] + shifts[matches[v, a]]
                centre, factor = mean[a + 1, c, at], scale[a + 1, c, at]
                for p in range(n):
                    errors[a, u(c * n + p)] = abs((images[a + 1, c, u(at + patch[p])] - centre) * factor - target[p])
        for a in range(atlases):
            for b in range(a + 1):
                total = np.float32(0)
                for p in range(length):
                    total += errors[a, p] * errors[b, p]
                products[v, a, b] = products[v, b, a] = total * norm
    return products


@kernel(fastmath={"contract"})
def solve(matrices: Array, right: Array) -> Array:
    count, n = right.shape
    solution = np.empty((count, n))
    lanes = 32  # the systems are solved side by side, which is what vectorises
    m, x, factor = np.ones((n, n, lanes)), np.ones((n, lanes)), np.empty(lanes)
    for start in range(0, count, lanes):
        width = min(lanes, count - start)
        for v in range(width):
            for i in range(n):
                x[i, v] = right[start + v, i]
                for j in range(i, n):
                    m[i, j, v] = matrices[start + v, i, j]
        for k in range(n):
            for i in range(k + 1, n):
                for v in range(width):
                    factor[v] = m[k, i, v] / m[k, k, v]
                    x[i, v] -= factor[v] * x[k, v]
                for j in range(i, n):
                    for v in range(width):
                        m[i, j, v] -= factor[v] * m[k, j, v]
        for k in range(n - 1, -1, -1):
            for j in range(k + 1, n):
                for v in range(width):
                    x[k, v] -= m[k, j, v] * x[j, v]
            for v in range(width):
                x[k, v] /= m[k, k, v]
                solution[start + v, k] = x[k, v]
    return solution


@kernel()
def renumber(soft: Array, label_count: int) -> Array:
    occurs, voxels = np.zeros(label_count + 1, np.bool_), soft.reshape(-1, 3)
    occurs[0] = occurs[label_count] = True
    for i in range(len(voxels)):
        occurs[voxels[i, 0]] = occurs[voxels[i, 1]] = True
    rank = np.cumsum(occurs) - 1
    for i in range(len(voxels)):
        voxels[i, 0], voxels[i, 1] = rank[voxels[i, 0]], rank[voxels[i, 1]]
    return np.flatnonzero(occurs)[:-1]


@kernel()
def vote(
    soft: Array, rows: Array, matches: Array, weights: Array, patch: Array, shifts: Array, voxels: Array, labels: int
) -> Array:
    """Matches and weights are first laid out by position, so that a vote takes few loads and no branch."""
    atlases, size = len(soft), soft.shape[1]
    sources, laid_out = np.zeros((size, atlases), np.int64), np.zeros((size, atlases), np.float32)
    for i in range(size):
        if rows[i] >= 0:
            for a in range(atlases):
                sources[i, a] = 3 * (a * size + shifts[max(matches[rows[i], a], 0)])
                laid_out[i, a] = weights[rows[i], a]
    votes, banks = np.empty((len(voxels), labels), np.float32), np.zeros((labels + 1, 2 * _BANKS), np.float32)
    flat, is_soft = soft.ravel(), bool(soft[:, :, 2].any())
    for v in range(len(voxels)):
        _collect(banks.ravel(), flat, is_soft, rows, sources.ravel(), laid_out.ravel(), atlases, patch, voxels[v])
        for label in range(labels):
            votes[v, label] = banks[label].sum()
        banks[:] = 0
    return votes


@kernel(_nrt=False)
def _collect(
    banks: Array, soft: Array, is_soft: bool, rows: Array, sources: Array, weights: Array,
    atlases: int, patch: Array, at: int,
) -> None:  # fmt: skip
    """One voxel's votes. Each label has several sums, so that consecutive atlases do not wait for one another."""
    here, width = u(3 * at), u(2 * _BANKS)
    for p in range(len(patch)):
        centre = u(at + patch[p])
        if rows[centre] < 0:
            continue
        start = centre * u(atlases)
        if not is_soft:
            for a in range(u(atlases)):
                label = soft[here + u(sources[start + a])]
                banks[label * width + (a & u(2 * _BANKS - 1))] += weights[start + a]
            continue
        for a in range(u(atlases)):
            source, weight, bank = here + u(sources[start + a]), weights[start + a], a & u(_BANKS - 1)
            second = weight * np.float32(soft[source + u(2)]) * np.float32(1 / WHOLE)
            banks[soft[source] * width + bank] += weight - second
            banks[soft[source + u(1)] * width + u(_BANKS) + bank] += second
