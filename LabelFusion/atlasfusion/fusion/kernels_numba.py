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
# A set of labels is a number with a bit for each. Labels that share a bit cost time, and change no vote.
_BITS, _BIT_COUNT = np.uint32, 32


def _round_up(count: int, unit: int) -> int:
    return (count + unit - 1) // unit * unit


@inner()
def _sum_taps(out: Array, source: Array, step: int, taps: int, count: int) -> None:
    """Sum along one axis: `out[i]` is the sum of `source[i + tap * step]` over the taps."""
    for i in range(uint64(count)):
        out[i] = source[i]
    for tap in range(1, taps):
        shift = uint64(tap * step)
        for i in range(uint64(count)):
            out[i] += source[i + shift]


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
    _multiply_errors(images, mean, scale, against, *stretches(patch), shifts, voxels, matches, norm, errors, products)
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


def _row_length(patch: Array) -> int:
    """Count the voxels in one row of a patch, whose offsets are consecutive."""
    return int(np.append(np.diff(patch) != 1, True).argmax()) + 1


def stretches(patch: Array) -> tuple[Array, Array]:
    """Cut a patch's rows into stretches that fit the lanes. Gives their offsets, and their lengths."""
    row = _row_length(patch)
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
    """Give the (voxels, labels) votes from every patch that covers each voxel.

    One label at a time, each patch adds whole rows of the atlases' shares of that label, if it has any within reach.
    """
    atlases, size = soft.shape[:2]
    # A patch's centre may lie so near the block's end that its far side, which reaches no voxel, lies beyond it.
    margin = patch.max() + shifts.max() + WIDTH
    pitch = size + 2 * margin
    offsets, lengths = stretches(patch)
    masks = (np.arange(WIDTH) < lengths[:, None]).astype(np.float32)

    # The centres of the patches that cover any of the voxels, and for each atlas the centre of its match.
    rows = np.pad(rows, margin, constant_values=-1)
    is_voxel = np.zeros(pitch, _BITS)
    is_voxel[margin + voxels] = 1
    centres = np.flatnonzero((_over_patches(is_voxel, patch) > 0) & (rows >= 0))
    centres = centres[weights[rows[centres]].any(axis=1)]
    weights = weights[rows[centres]]
    matched = centres[:, None] + shifts[np.maximum(matches[rows[centres]], 0)]

    # The atlases' shares, sorted by label, and which labels each match holds.
    counts, label_bits = np.zeros(labels + 1, np.int64), np.zeros(pitch, _BITS)
    _count_labels(soft, counts, label_bits[margin:])
    ends = np.cumsum(counts)
    places, values = np.empty(ends[-1], np.uint32), np.empty(ends[-1], np.uint16)
    _sort_shares(soft, margin, pitch, ends - counts, places, values)
    bits_in_patch = _over_patches(label_bits, patch)[matched]
    bits_in_patch[weights == 0] = 0
    bits_of_centre = np.bitwise_or.reduce(bits_in_patch, axis=1)

    votes = np.empty((len(voxels), labels), np.float32)
    shares = np.zeros(atlases * pitch, np.uint16)
    sources = matched + np.arange(atlases) * pitch
    for label in range(labels):
        own, bit = slice(ends[label] - counts[label], ends[label]), 1 << label % _BIT_COUNT
        shares[places[own]] = values[own]
        tally = np.zeros(pitch, np.float32)
        near = np.flatnonzero(bits_of_centre & bit)
        _add_patches(tally, shares, near, centres, sources, weights, bits_in_patch, bit, offsets, masks)
        votes[:, label] = tally[margin + voxels] / np.float32(WHOLE)
        shares[places[own]] = 0
    return votes


@kernel(_nrt=False)
def _count_labels(soft: Array, counts: Array, label_bits: Array) -> None:
    """Count each label's shares, and set its bit at the positions where any atlas has it."""
    for atlas in range(uint64(len(soft))):
        for i in range(uint64(soft.shape[1])):
            winner, runner_up = soft[atlas, i, _WINNER], soft[atlas, i, _RUNNER_UP]
            counts[winner] += 1
            label_bits[i] |= 1 << winner % _BIT_COUNT
            if soft[atlas, i, _RUNNER_UP_SHARE] and runner_up != winner:
                counts[runner_up] += 1
                label_bits[i] |= 1 << runner_up % _BIT_COUNT


@kernel(_nrt=False)
def _sort_shares(soft: Array, margin: int, pitch: int, nexts: Array, places: Array, values: Array) -> None:
    """List all shares by label, each label's from its entry in `nexts` on. A place is one among all the atlases'."""
    for atlas in range(uint64(len(soft))):
        for i in range(uint64(soft.shape[1])):
            winner, runner_up = soft[atlas, i, _WINNER], soft[atlas, i, _RUNNER_UP]
            second = soft[atlas, i, _RUNNER_UP_SHARE] * (runner_up != winner)
            place = atlas * uint64(pitch) + uint64(margin) + i
            places[uint64(nexts[winner])], values[uint64(nexts[winner])] = place, WHOLE - second
            nexts[winner] += 1
            if second:
                places[uint64(nexts[runner_up])], values[uint64(nexts[runner_up])] = place, second
                nexts[runner_up] += 1


def _over_patches(bits: Array, patch: Array) -> Array:
    """Give the union of the bits in the patch around each position. Positions too near an end get none."""
    length = _row_length(patch)
    in_rows, in_patches = np.zeros_like(bits), np.zeros_like(bits)
    _unite(bits, np.arange(length) - length // 2, in_rows)
    _unite(in_rows, patch[length // 2 :: length].copy(), in_patches)
    return in_patches


@kernel(_nrt=False)
def _unite(bits: Array, offsets: Array, out: Array) -> None:
    reach = offsets[-1]
    for offset in offsets:
        start, read = uint64(reach), uint64(reach + offset)
        for i in range(uint64(len(bits) - 2 * reach)):
            out[start + i] |= bits[read + i]


@kernel(fastmath={"contract"})
def _add_patches(
    tally: Array, shares: Array, near: Array, centres: Array, sources: Array, weights: Array,
    bits: Array, bit: int, offsets: Array, masks: Array,
) -> None:  # fmt: skip
    """Add the patches of the centres that are `near` a label, from the atlases that have its bit there."""
    atlases = sources.shape[1]
    voter_sources, voter_weights = np.empty(atlases, np.int64), np.empty(atlases, np.float32)
    for k in near:
        centre, voters = uint64(k), uint64(0)
        for atlas in range(uint64(atlases)):
            voter_sources[voters], voter_weights[voters] = sources[centre, atlas], weights[centre, atlas]
            voters += uint64(bits[centre, atlas] & bit != 0)
        _add_patch(tally, centres[centre], shares, voter_sources, voter_weights, voters, offsets, masks)


@inner(fastmath={"contract"}, forceinline=True)
def _add_patch(
    tally: Array, centre: int, shares: Array, sources: Array, weights: Array, voters: Any, offsets: Array, masks: Array
) -> None:
    """Add five stretches at once, a plane of the default patch, so that the sums do not wait for one another."""
    done = len(offsets) // 5 * 5
    for k in range(0, done, 5):
        o0, o1, o2, o3, o4 = offsets[k], offsets[k + 1], offsets[k + 2], offsets[k + 3], offsets[k + 4]
        s0 = s1 = s2 = s3 = s4 = filled(0)
        for atlas in range(uint64(voters)):
            source, weight = sources[atlas], filled(weights[atlas])
            s0 += weight * load(shares, source + o0)
            s1 += weight * load(shares, source + o1)
            s2 += weight * load(shares, source + o2)
            s3 += weight * load(shares, source + o3)
            s4 += weight * load(shares, source + o4)
        _add_masked(tally, centre + o0, s0, masks, k)
        _add_masked(tally, centre + o1, s1, masks, k + 1)
        _add_masked(tally, centre + o2, s2, masks, k + 2)
        _add_masked(tally, centre + o3, s3, masks, k + 3)
        _add_masked(tally, centre + o4, s4, masks, k + 4)
    for k in range(done, len(offsets)):
        lanes = filled(0)
        for atlas in range(uint64(voters)):
            lanes += weights[atlas] * load(shares, sources[atlas] + offsets[k])
        _add_masked(tally, centre + offsets[k], lanes, masks, k)


@inner(fastmath={"contract"}, forceinline=True)
def _add_masked(tally: Array, position: int, lanes: Any, masks: Array, stretch: int) -> None:
    store(tally, position, load(tally, position) + lanes * load(masks, stretch * WIDTH))
