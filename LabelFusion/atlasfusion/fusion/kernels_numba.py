"""The fusion kernels in numba. `kernels_numpy` documents them and gives the same results.

Indices in the hot loops are unsigned: numba then omits its check for negative ones, and LLVM
vectorises. Nothing that feeds the patch search uses fastmath, so both twins find the same patches.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import uint64

from ..geometry.grid import Array
from ..runtime.jit import kernel
from ..runtime.lanes import WIDTH, filled, lane_sum, load, magnitude, store
from .patches import FLAT, NO_MATCH
from .votes_numba import renumber, stretches, vote

__all__ = ["error_products", "patch_statistics", "renumber", "search", "solve", "vote"]

_VECTOR = 16
"""The float32 values in the widest vector register."""


@kernel(_nrt=False)
def _round_up(count: int, unit: int) -> int:
    return (count + unit - 1) // unit * unit


@kernel(_nrt=False)
def _sum_taps(out: Array, source: Array, step: int, taps: int, count: int) -> None:
    """One axis of a box sum: `out[i]` is the sum of `source[i + tap * step]` over the taps."""
    if taps == 5:
        _sum_in_one_pass(out, source, step, 5, count)
    elif taps == 9:
        _sum_in_one_pass(out, source, step, 9, count)
    else:
        for i in range(uint64(count)):
            out[i] = source[i]
        for tap in range(1, taps):
            shift = uint64(tap * step)
            for i in range(uint64(count)):
                out[i] += source[i + shift]


@kernel(_nrt=False, inline="always")
def _sum_in_one_pass(out: Array, source: Array, step: int, taps: int, count: int) -> None:
    """It vectorises where the number of taps is a constant: those of the default patch, in thin and in thick slices."""
    for i in range(uint64(count)):
        total = source[i]
        for tap in range(1, taps):
            total += source[i + uint64(tap * step)]
        out[i] = total


@kernel(_nrt=False)
def _sum_products(out: Array, values: Array, target: int, atlas: int, step: int, taps: int, count: int) -> None:
    """As `_sum_taps`, of the product of the two stretches of `values` that start at `target` and at `atlas`."""
    t, a = uint64(target), uint64(atlas)
    if taps == 5:
        _products_in_one_pass(out, values, t, a, step, 5, count)
    elif taps == 3:
        _products_in_one_pass(out, values, t, a, step, 3, count)
    else:
        _products_in_one_pass(out, values, t, a, step, 1, count)
        for tap in range(1, taps):
            shift = uint64(tap * step)
            for i in range(uint64(count)):
                out[i] += values[t + i + shift] * values[a + i + shift]


@kernel(_nrt=False, inline="always")
def _products_in_one_pass(out: Array, values: Array, t: Any, a: Any, step: int, taps: int, count: int) -> None:
    for i in range(uint64(count)):
        total = values[t + i] * values[a + i]
        for tap in range(1, taps):
            total += values[t + i + uint64(tap * step)] * values[a + i + uint64(tap * step)]
        out[i] = total


@kernel()
def patch_statistics(images: Array, steps: Array, radius: Array) -> tuple[Array, Array]:
    """Each patch's mean and 1 / its standard deviation, from box sums of the values and of their squares."""
    mean = np.zeros_like(images)
    scale = np.zeros_like(images)
    size = images.shape[1]
    taps = 2 * radius + 1
    patch_size = taps[0] * taps[1] * taps[2]
    reach = (steps * radius).sum()
    total, squares, scratch = np.empty(size), np.empty(size), np.empty(size)
    for k in range(len(images)):
        image = images[k]
        for i in range(size):
            value = np.float64(image[i])
            total[i] = value
            squares[i] = value * value
        for moment in (total, squares):
            count = size - 2 * radius[0] * steps[0]
            _sum_taps(scratch, moment, steps[0], taps[0], count)
            count -= 2 * radius[1] * steps[1]
            _sum_taps(moment, scratch, steps[1], taps[1], count)
            _sum_taps(scratch, moment, 1, taps[2], size - 2 * reach)
            for i in range(size - 2 * reach):
                moment[i] = scratch[i]
        means = mean[k, reach:]
        scales = scale[k, reach:]
        for i in range(size - 2 * reach):
            average = total[i] * (1.0 / patch_size)
            variance = np.float32((squares[i] - total[i] * average) * (1.0 / max(patch_size - 1, 1)))
            means[i] = average
            scales[i] = np.float32(1) / np.sqrt(variance) if variance > np.float32(FLAT**2) else np.float32(0)
    return mean, scale


@kernel()
def search(
    images: Array, mean: Array, scale: Array, steps: Array, radius: Array, shifts: Array, voxels: Array
) -> Array:
    """Each atlas's best correlated patch, for one plane of voxels at a time, so that everything stays in the cache."""
    image_count, channels, size = images.shape
    matches = np.empty((len(voxels), image_count - 1), np.int16)
    taps = 2 * radius + 1
    plane = steps[0]
    scratch = np.zeros((4, plane + 4 * _VECTOR), np.float32)
    cross, partial, score, best = scratch[0], scratch[1], scratch[2], scratch[3]
    chosen = np.empty(plane + 4 * _VECTOR, np.int32)
    target_sums = mean[0].ravel() * np.float32(taps[0] * taps[1] * taps[2])
    values, means, scales = images.ravel(), mean.ravel(), scale.ravel()
    room = size - (steps * radius).sum() - shifts.max() - 2 * _VECTOR
    first = 0
    while first < len(voxels):
        last = np.searchsorted(voxels, (voxels[first] // plane + 1) * plane)
        start = voxels[first]
        count = voxels[last - 1] - start + 1
        # Where the block has room, loops run on to a whole number of vectors, which spares their scalar ends.
        unit = _VECTOR if start + count <= room else 1
        for atlas in range(image_count - 1):
            best[:] = -np.inf
            chosen[:] = NO_MATCH
            atlas_start = (atlas + 1) * channels * size
            _search_plane(
                values, means, scales, target_sums, steps, radius, shifts, start, count, unit,
                atlas_start, channels, size, cross, partial, score, best, chosen,
            )  # fmt: skip
            for voxel in range(first, last):
                matches[voxel, atlas] = chosen[voxels[voxel] - start]
        first = last
    return matches


@kernel(_nrt=False)
def _search_plane(
    values: Array, means: Array, scales: Array, target_sums: Array, steps: Array, radius: Array, shifts: Array,
    start: int, count: int, unit: int, atlas_start: int, channels: int, size: int,
    cross: Array, partial: Array, score: Array, best: Array, chosen: Array,
) -> None:  # fmt: skip
    """Try all shifts of one atlas at `count` positions from `start`, and keep the `best` score and its `chosen` shift.

    The products of target and atlas are summed along z into `cross`, along y into `partial`, and along x into `cross`
    again. There is no reference counting here, which would cost as much as these short loops.
    """
    rz, ry, rx = radius[0], radius[1], radius[2]
    reach = rz * steps[0] + ry * steps[1] + rx
    count = _round_up(count, unit)
    row_count = _round_up(count + 2 * rx, unit)
    plane_count = _round_up(count + 2 * rx + 2 * ry * steps[1], unit)
    for k in range(len(shifts)):
        index = np.int32(k)  # it only grows, so `max` below takes it without a branch
        for channel in range(channels):
            target = channel * size + start
            atlas = atlas_start + target + shifts[k]
            _sum_products(cross, values, target - reach, atlas - reach, steps[0], 2 * rz + 1, plane_count)
            _sum_taps(partial, cross, steps[1], 2 * ry + 1, row_count)
            t, a = uint64(target), uint64(atlas)
            if channels == 1 and rx == 2:  # the usual case, in one pass
                for i in range(uint64(count)):
                    product = (
                        partial[i]
                        + partial[i + uint64(1)]
                        + partial[i + uint64(2)]
                        + partial[i + uint64(3)]
                        + partial[i + uint64(4)]
                    )
                    correlation = (product - target_sums[t + i] * means[a + i]) * scales[a + i] * scales[t + i]
                    chosen[i] = max(chosen[i], index if correlation > best[i] else np.int32(NO_MATCH))
                    best[i] = max(best[i], correlation)
                continue
            _sum_taps(cross, partial, 1, 2 * rx + 1, count)
            if channels == 1:
                for i in range(uint64(count)):
                    correlation = (cross[i] - target_sums[t + i] * means[a + i]) * scales[a + i] * scales[t + i]
                    chosen[i] = max(chosen[i], index if correlation > best[i] else np.int32(NO_MATCH))
                    best[i] = max(best[i], correlation)
                continue
            for i in range(uint64(count)):
                correlation = (cross[i] - target_sums[t + i] * means[a + i]) * scales[a + i] * scales[t + i]
                score[i] = score[i] + correlation if channel else correlation
            if channel == channels - 1:
                for i in range(uint64(count)):
                    chosen[i] = max(chosen[i], index if score[i] > best[i] else np.int32(NO_MATCH))
                    best[i] = max(best[i], score[i])


@kernel(fastmath={"contract"})
def error_products(
    images: Array, mean: Array, scale: Array, against: Array, patch: Array, shifts: Array, voxels: Array, matches: Array
) -> Array:
    """`d_i . d_j / (N - 1)` for each voxel. It reads up to `SLACK` values past the end of the images."""
    atlases = len(images) - 1
    _, channels, size = images.shape
    offsets, lengths = stretches(patch)
    products = np.empty((len(voxels), atlases, atlases), np.float32)
    used = _round_up(channels * len(patch), WIDTH)
    pitch = used + WIDTH
    errors = np.zeros((_round_up(atlases, 4), pitch), np.float32)
    sums = np.empty(4, np.float32)
    norm = np.float32(1 / max(len(patch) - 1, 1) / channels)
    for voxel in range(len(voxels)):
        for atlas in range(atlases):
            written = atlas * pitch
            if matches[voxel, atlas] == NO_MATCH:
                for p in range(0, used, WIDTH):
                    store(errors, written + p, filled(0))
                continue
            here, there = voxels[voxel], voxels[voxel] + shifts[matches[voxel, atlas]]
            for channel in range(channels):
                own_mean, own_scale = mean[against[atlas], channel, here], scale[against[atlas], channel, here]
                patch_mean, patch_scale = mean[atlas + 1, channel, there], scale[atlas + 1, channel, there]
                own = (against[atlas] * channels + channel) * size + here
                other = ((atlas + 1) * channels + channel) * size + there
                for k in range(uint64(len(offsets))):  # each stretch overwrites what the last wrote beyond its length
                    target = (load(images, own + offsets[k]) - own_mean) * own_scale
                    z_scores = (load(images, other + offsets[k]) - patch_mean) * patch_scale
                    store(errors, written, magnitude(z_scores - target))
                    written += lengths[k]
            store(errors, written, filled(0))
        for i in range(atlases):
            for j in range(0, i + 1, 4):  # four sums at once do not wait for one another
                a = b = c = d = filled(0)
                for p in range(0, used, WIDTH):
                    error = load(errors, i * pitch + p)
                    a += error * load(errors, j * pitch + p)
                    b += error * load(errors, (j + 1) * pitch + p)
                    c += error * load(errors, (j + 2) * pitch + p)
                    d += error * load(errors, (j + 3) * pitch + p)
                sums[0], sums[1], sums[2], sums[3] = lane_sum(a), lane_sum(b), lane_sum(c), lane_sum(d)
                for k in range(uint64(min(4, i + 1 - j))):
                    row, column = uint64(i), uint64(j) + k
                    products[uint64(voxel), row, column] = products[uint64(voxel), column, row] = sums[k] * norm
    return products


@kernel(fastmath={"contract"})
def solve(matrices: Array, right: Array) -> Array:
    """Gaussian elimination on the upper triangle, without pivoting, and then back substitution."""
    count, n = right.shape
    solution = np.empty((count, n))
    lanes = 32  # the systems are solved side by side, which is what vectorises
    upper = np.ones((n, n, lanes))
    x = np.ones((n, lanes))
    factor = np.empty(lanes)
    for start in range(0, count, lanes):
        width = min(lanes, count - start)
        for lane in range(width):
            for i in range(n):
                x[i, lane] = right[start + lane, i]
                for j in range(i, n):
                    upper[i, j, lane] = matrices[start + lane, i, j]
        for k in range(n):
            for i in range(k + 1, n):
                for lane in range(width):
                    factor[lane] = upper[k, i, lane] / upper[k, k, lane]
                    x[i, lane] -= factor[lane] * x[k, lane]
                for j in range(i, n):
                    for lane in range(width):
                        upper[i, j, lane] -= factor[lane] * upper[k, j, lane]
        for k in range(n - 1, -1, -1):
            for j in range(k + 1, n):
                for lane in range(width):
                    x[k, lane] -= upper[k, j, lane] * x[j, lane]
            for lane in range(width):
                x[k, lane] /= upper[k, k, lane]
                solution[start + lane, k] = x[k, lane]
    return solution
