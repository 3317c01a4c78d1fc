"""The fusion kernels in numba. `kernels_numpy` documents them and gives the same results.

Indices in the hot loops are unsigned: numba then omits its check for negative ones, and LLVM
vectorises. Nothing that feeds the patch search uses fastmath, so both twins find the same patches.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import uint64

from ..data.soft_labels import WHOLE
from ..geometry.grid import Array
from ..runtime.jit import inner, kernel
from ..runtime.lanes import WIDTH, filled, lane_sum, load, magnitude, store
from .patches import FLAT, NO_MATCH
from .search_numba import search

__all__ = ["error_products", "patch_statistics", "renumber", "search", "solve", "vote"]

# The fields of packed soft labels, and their number.
_WINNER, _RUNNER_UP, _RUNNER_UP_SHARE = range(3)
_FIELDS = 3
_STRETCH = 1024  # sums that stay in the nearest cache


def _round_up(count: int, unit: int) -> int:
    return (count + unit - 1) // unit * unit


@inner()
def _sum_taps(out: Array, source: Array, step: int, taps: int, count: int) -> None:
    """Sum along one axis: `out[i]` is the sum of `source[i + tap * step]` over the taps."""
    for first in range(0, count, _STRETCH):
        start, length = uint64(first), uint64(min(_STRETCH, count - first))
        for i in range(length):
            out[start + i] = source[start + i]
        for tap in range(1, taps):
            shifted = start + uint64(tap * step)
            for i in range(length):
                out[start + i] += source[shifted + i]


def patch_statistics(images: Array, steps: Array, radius: Array) -> tuple[Array, Array]:
    """Give each patch's mean and 1 / its standard deviation, from box sums of the values and of their squares."""
    mean = np.zeros_like(images)
    scale = np.zeros_like(images)
    total, squares, scratch = np.empty((3, images.shape[1]))
    _fill_statistics(images, steps, radius, 2 * radius + 1, int(steps @ radius), total, squares, scratch, mean, scale)
    return mean, scale


@kernel(_nrt=False)
def _fill_statistics(
    images: Array, steps: Array, radius: Array, taps: Array, reach: int,
    total: Array, squares: Array, scratch: Array, mean: Array, scale: Array,
) -> None:  # fmt: skip
    size = images.shape[1]
    patch_size = taps[0] * taps[1] * taps[2]
    for k in range(len(images)):
        image = images[k]
        for i in range(uint64(size)):
            value = np.float64(image[i])
            total[i] = value
            squares[i] = value * value
        for moment in (total, squares):
            count = size - 2 * radius[0] * steps[0]
            _sum_taps(scratch, moment, steps[0], taps[0], count)
            count -= 2 * radius[1] * steps[1]
            _sum_taps(moment, scratch, steps[1], taps[1], count)
            _sum_taps(scratch, moment, steps[2], taps[2], size - 2 * reach)
            for i in range(uint64(size - 2 * reach)):
                moment[i] = scratch[i]
        means = mean[k, reach:]
        scales = scale[k, reach:]
        for i in range(uint64(size - 2 * reach)):
            average = total[i] * (1.0 / patch_size)
            variance = np.float32((squares[i] - total[i] * average) * (1.0 / max(patch_size - 1, 1)))
            means[i] = average
            scales[i] = np.float32(1) / np.sqrt(variance) if variance > np.float32(FLAT**2) else np.float32(0)


def error_products(
    images: Array, mean: Array, scale: Array, against: Array, patch: Array, shifts: Array, voxels: Array, matches: Array
) -> Array:
    """Compute `d_i . d_j / (N - 1)` for each voxel. It reads up to `SLACK` values past the end of the images."""
    atlases, channels = len(images) - 1, images.shape[1]
    products = np.empty((len(voxels), atlases, atlases), np.float32)
    errors = np.zeros((_round_up(atlases, 4), _round_up(channels * len(patch), WIDTH) + WIDTH), np.float32)
    norm = np.float32(1 / max(len(patch) - 1, 1) / channels)
    _multiply_errors(images, mean, scale, against, *_stretches(patch), shifts, voxels, matches, norm, errors, products)
    return products


@kernel(fastmath={"contract"}, _nrt=False)
def _multiply_errors(
    images: Array, mean: Array, scale: Array, against: Array, offsets: Array, lengths: Array,
    shifts: Array, voxels: Array, matches: Array, norm: Any, errors: Array, products: Array,
) -> None:  # fmt: skip
    """Fill `products`. Each row of `errors` takes one atlas's at a voxel, and has a vector to spare."""
    atlases = len(images) - 1
    _, channels, size = images.shape
    pitch = errors.shape[1]
    used = pitch - WIDTH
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
                sums = lane_sum(a), lane_sum(b), lane_sum(c), lane_sum(d)
                for k in range(uint64(min(4, i + 1 - j))):
                    row, column = uint64(i), uint64(j) + k
                    products[uint64(voxel), row, column] = products[uint64(voxel), column, row] = sums[k] * norm


def solve(matrices: Array, right: Array) -> Array:
    """Solve by Gaussian elimination on the upper triangle, without pivoting, and then back substitution."""
    count, n = right.shape
    solution = np.empty((count, n))
    lanes = 32  # the systems are solved side by side, which is what vectorises
    _eliminate(matrices, right, np.ones((n, n, lanes)), np.ones((n, lanes)), np.empty(lanes), solution)
    return solution


@kernel(fastmath={"contract"}, _nrt=False)
def _eliminate(matrices: Array, right: Array, upper: Array, x: Array, factor: Array, solution: Array) -> None:
    count, n = right.shape
    lanes = len(factor)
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


def _stretches(patch: Array) -> tuple[Array, Array]:
    """Cut a patch's rows of consecutive offsets into stretches that fit the lanes. Gives their offsets and lengths."""
    row = int(np.append(np.diff(patch) != 1, True).argmax()) + 1
    starts = np.arange(0, row, WIDTH)
    return (patch[::row, None] + starts).ravel(), np.tile(np.minimum(WIDTH, row - starts), len(patch) // row)


def renumber(soft: Array, label_count: int) -> Array:
    """Replace each label by its rank among those that occur, and give those."""
    voxels = soft.reshape(-1, _FIELDS)
    occurs = np.zeros(label_count + 1, bool)
    occurs[[0, label_count]] = True
    _mark_labels(voxels, occurs)
    _replace_labels(voxels, np.cumsum(occurs) - 1)
    return np.flatnonzero(occurs)[:-1]


@kernel(_nrt=False)
def _mark_labels(voxels: Array, occurs: Array) -> None:
    for i in range(uint64(len(voxels))):
        occurs[voxels[i, _WINNER]] = occurs[voxels[i, _RUNNER_UP]] = True


@kernel(_nrt=False)
def _replace_labels(voxels: Array, new: Array) -> None:
    for i in range(uint64(len(voxels))):
        voxels[i, _WINNER] = new[voxels[i, _WINNER]]
        voxels[i, _RUNNER_UP] = new[voxels[i, _RUNNER_UP]]


def vote(
    soft: Array, rows: Array, matches: Array, weights: Array, patch: Array, shifts: Array, voxels: Array, labels: int
) -> Array:
    """Give the (voxels, labels) votes from every patch that covers each voxel."""
    # A patch's centre may lie so near the block's end that its far side, which reaches no voxel, lies beyond it.
    margin = patch.max()
    bins = np.full(len(rows) + 2 * margin, -1, np.int32)
    bins[margin + voxels] = np.arange(len(voxels)) * (labels + 1)
    votes = np.zeros((len(voxels), labels + 1), np.float32)
    is_soft = bool(soft[..., _RUNNER_UP_SHARE].any())
    _add_patches(soft.reshape(len(soft), -1), is_soft, rows, matches, weights, patch, shifts, bins, votes.ravel())
    return votes[:, :labels]


@kernel(fastmath={"contract"})
def _add_patches(
    soft: Array, is_soft: bool, rows: Array, matches: Array, weights: Array, patch: Array, shifts: Array,
    bins: Array, votes: Array,
) -> None:  # fmt: skip
    """Add each patch's votes. `bins` gives each voxel's place among them, with a margin before and after the block."""
    margin = patch.max()
    places, own_bins = np.empty(len(patch), np.int32), np.empty(len(patch), np.uint32)
    for centre in range(len(rows)):
        row = rows[centre]
        if row < 0:
            continue
        count = uint64(0)
        for offset in patch:
            places[count], own_bins[count] = _FIELDS * offset, bins[uint64(margin + centre + offset)]
            count += uint64(bins[uint64(margin + centre + offset)] >= 0)
        for atlas in range(uint64(len(soft))):
            weight, fields = weights[uint64(row), atlas], soft[atlas]
            if weight == 0:
                continue
            source = _FIELDS * (centre + shifts[matches[uint64(row), atlas]])
            for k in range(count):
                at, first = uint64(source + places[k]), uint64(own_bins[k])
                second = np.float32(0)
                if is_soft:
                    second = weight * np.float32(1 / WHOLE) * np.float32(fields[at + uint64(_RUNNER_UP_SHARE)])
                    votes[first + uint64(fields[at + uint64(_RUNNER_UP)])] += second
                votes[first + uint64(fields[at])] += weight - second
