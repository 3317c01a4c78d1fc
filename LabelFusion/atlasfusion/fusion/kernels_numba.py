"""The fusion kernels in numba. `kernels_numpy` documents them and gives the same results.

Indices in the hot loops are unsigned: numba then omits its check for negative ones, and LLVM
vectorises. Nothing that feeds the patch search uses fastmath, so both twins find the same patches.
"""

from __future__ import annotations

import numpy as np
from numpy import uint64

from ..data.soft_labels import WHOLE
from ..geometry.grid import Array
from ..runtime.jit import kernel
from .patches import FLAT, NO_MATCH

# The fields of packed soft labels, and their number.
_WINNER, _RUNNER_UP, _RUNNER_UP_SHARE = range(3)
_FIELDS = 3

_VECTOR = 16
"""The float32 values in the widest vector register."""
_BANKS = 4
"""Partial sums for a label's votes as a winner, and as many for those as a runner-up."""


@kernel(_nrt=False)
def _round_up(count: int, unit: int) -> int:
    return (count + unit - 1) // unit * unit


@kernel(_nrt=False)
def _sum_taps(out: Array, source: Array, step: int, taps: int, count: int) -> None:
    """One axis of a box sum: `out[i]` is the sum of `source[i + tap * step]` over the taps."""
    if taps == 5:  # the default patch, in one pass
        s = uint64(step)
        for i in range(uint64(count)):
            out[i] = (
                source[i]
                + source[i + s]
                + source[i + uint64(2) * s]
                + source[i + uint64(3) * s]
                + source[i + uint64(4) * s]
            )
        return
    for i in range(uint64(count)):
        out[i] = source[i]
    for tap in range(1, taps):
        shift = uint64(tap * step)
        for i in range(uint64(count)):
            out[i] += source[i + shift]


@kernel(_nrt=False)
def _sum_products(out: Array, values: Array, target: int, atlas: int, step: int, taps: int, count: int) -> None:
    """As `_sum_taps`, of the product of the two stretches of `values` that start at `target` and at `atlas`."""
    t, a = uint64(target), uint64(atlas)
    if taps == 5:
        s = uint64(step)
        for i in range(uint64(count)):
            out[i] = (
                values[t + i] * values[a + i]
                + values[t + i + s] * values[a + i + s]
                + values[t + i + uint64(2) * s] * values[a + i + uint64(2) * s]
                + values[t + i + uint64(3) * s] * values[a + i + uint64(3) * s]
                + values[t + i + uint64(4) * s] * values[a + i + uint64(4) * s]
            )
        return
    for i in range(uint64(count)):
        out[i] = values[t + i] * values[a + i]
    for tap in range(1, taps):
        shift = uint64(tap * step)
        for i in range(uint64(count)):
            out[i] += values[t + i + shift] * values[a + i + shift]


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
            for i in range(uint64(count)):
                correlation = (cross[i] - target_sums[t + i] * means[a + i]) * scales[a + i] * scales[t + i]
                score[i] = score[i] + correlation if channel else correlation
            if channel == channels - 1:
                for i in range(uint64(count)):
                    chosen[i] = max(chosen[i], index if score[i] > best[i] else np.int32(NO_MATCH))
                    best[i] = max(best[i], score[i])


@kernel(fastmath={"reassoc", "contract"})
def error_products(
    images: Array, mean: Array, scale: Array, against: Array, patch: Array, shifts: Array, voxels: Array, matches: Array
) -> Array:
    """`d_i . d_j / (N - 1)` for each voxel. Consecutive atlases share their target's z-scored patch."""
    atlases = len(images) - 1
    channels = images.shape[1]
    patch_size = len(patch)
    products = np.empty((len(voxels), atlases, atlases), np.float32)
    length = (channels * patch_size + 31) // 32 * 32  # whole vectors, with no remainder loop
    errors = np.zeros((atlases, length), np.float32)
    target = np.empty(patch_size, np.float32)
    norm = np.float32(1 / max(patch_size - 1, 1) / channels)
    for voxel in range(len(voxels)):
        for channel in range(channels):
            for atlas in range(atlases):
                if atlas == 0 or against[atlas] != against[atlas - 1]:
                    centre = voxels[voxel]
                    row = uint64(against[atlas])
                    for p in range(patch_size):
                        value = images[row, channel, uint64(centre + patch[p])]
                        target[p] = (value - mean[row, channel, centre]) * scale[row, channel, centre]
                if matches[voxel, atlas] == NO_MATCH:
                    errors[atlas] = 0
                    continue
                centre = voxels[voxel] + shifts[matches[voxel, atlas]]
                patch_mean = mean[atlas + 1, channel, centre]
                patch_scale = scale[atlas + 1, channel, centre]
                for p in range(patch_size):
                    z_score = (images[atlas + 1, channel, uint64(centre + patch[p])] - patch_mean) * patch_scale
                    errors[atlas, uint64(channel * patch_size + p)] = abs(z_score - target[p])
        for i in range(atlases):
            for j in range(i + 1):
                total = np.float32(0)
                for p in range(length):
                    total += errors[i, p] * errors[j, p]
                products[voxel, i, j] = products[voxel, j, i] = total * norm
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


@kernel()
def renumber(soft: Array, label_count: int) -> Array:
    """Replace each label by its rank among those that occur, and give those."""
    voxels = soft.reshape(-1, _FIELDS)
    occurs = np.zeros(label_count + 1, np.bool_)
    occurs[0] = occurs[label_count] = True
    for i in range(len(voxels)):
        occurs[voxels[i, _WINNER]] = occurs[voxels[i, _RUNNER_UP]] = True
    rank = np.cumsum(occurs) - 1
    for i in range(len(voxels)):
        voxels[i, _WINNER] = rank[voxels[i, _WINNER]]
        voxels[i, _RUNNER_UP] = rank[voxels[i, _RUNNER_UP]]
    return np.flatnonzero(occurs)[:-1]


@kernel()
def vote(
    soft: Array, rows: Array, matches: Array, weights: Array, patch: Array, shifts: Array, voxels: Array, labels: int
) -> Array:
    """The (voxels, labels) votes from every patch that covers each voxel.

    Matches and weights are first laid out by position, so that a vote takes few loads and no branch.
    """
    atlases, size = soft.shape[:2]
    sources = np.zeros((size, atlases), np.int64)  # from a voxel to its match, in the flattened soft labels
    laid_out = np.zeros((size, atlases), np.float32)
    for position in range(size):
        row = rows[position]
        if row >= 0:
            for atlas in range(atlases):
                sources[position, atlas] = _FIELDS * (atlas * size + shifts[max(matches[row, atlas], 0)])
                laid_out[position, atlas] = weights[row, atlas]
    votes = np.empty((len(voxels), labels), np.float32)
    banks = np.zeros((labels + 1, 2 * _BANKS), np.float32)
    flat = soft.ravel()
    is_soft = bool(soft[:, :, _RUNNER_UP_SHARE].any())
    for v in range(len(voxels)):
        _collect(banks.ravel(), flat, is_soft, rows, sources.ravel(), laid_out.ravel(), atlases, patch, voxels[v])
        for label in range(labels):
            votes[v, label] = banks[label].sum()
        banks[:] = 0
    return votes


@kernel(_nrt=False)
def _collect(
    banks: Array, soft: Array, is_soft: bool, rows: Array, sources: Array, weights: Array,
    atlases: int, patch: Array, position: int,
) -> None:  # fmt: skip
    """One voxel's votes. Each label has several sums, so that consecutive atlases do not wait for one another."""
    here = uint64(_FIELDS * position)
    width = uint64(2 * _BANKS)
    for p in range(len(patch)):
        centre = uint64(position + patch[p])
        if rows[centre] < 0:
            continue
        start = centre * uint64(atlases)
        if not is_soft:
            for atlas in range(uint64(atlases)):
                label = soft[here + uint64(sources[start + atlas])]
                bank = atlas & uint64(2 * _BANKS - 1)
                banks[label * width + bank] += weights[start + atlas]
            continue
        for atlas in range(uint64(atlases)):
            source = here + uint64(sources[start + atlas])
            weight = weights[start + atlas]
            bank = atlas & uint64(_BANKS - 1)
            runner_up_weight = weight * np.float32(soft[source + uint64(_RUNNER_UP_SHARE)]) * np.float32(1 / WHOLE)
            banks[soft[source] * width + bank] += weight - runner_up_weight
            banks[soft[source + uint64(_RUNNER_UP)] * width + uint64(_BANKS) + bank] += runner_up_weight
