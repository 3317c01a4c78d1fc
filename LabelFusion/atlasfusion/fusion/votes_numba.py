"""The fusion kernels that count votes. `kernels_numpy` documents `renumber` and `vote`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import uint64

from ..data.soft_labels import WHOLE
from ..geometry.grid import Array
from ..runtime.jit import kernel
from ..runtime.lanes import WIDTH, filled, load, store

# The fields of packed soft labels, and their number.
_WINNER, _RUNNER_UP, _RUNNER_UP_SHARE = range(3)
_FIELDS = 3


@kernel(_nrt=False)
def _row_length(patch: Array) -> int:
    """The voxels in one row of a patch, whose offsets are consecutive."""
    length = 1
    while length < len(patch) and patch[length] == patch[0] + length:
        length += 1
    return length


@kernel()
def stretches(patch: Array) -> tuple[Array, Array]:
    """A patch cut into stretches of its rows that fit the lanes: their offsets, and their lengths."""
    row = _row_length(patch)
    each = (row + WIDTH - 1) // WIDTH
    offsets, lengths = np.empty(len(patch) // row * each, np.int64), np.empty(len(patch) // row * each, np.int64)
    for k in range(len(offsets)):
        offsets[k] = patch[k // each * row] + k % each * WIDTH
        lengths[k] = min(WIDTH, row - k % each * WIDTH)
    return offsets, lengths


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


@kernel(fastmath={"contract"})
def vote(
    soft: Array, rows: Array, matches: Array, weights: Array, patch: Array, shifts: Array, voxels: Array, labels: int
) -> Array:
    """The (voxels, labels) votes from every patch that covers each voxel.

    One label at a time, each patch adds whole rows of the atlases' shares of that label, where any is within reach.
    """
    atlases, size = soft.shape[:2]
    votes = np.zeros((len(voxels), labels), np.float32)
    offsets, lengths = stretches(patch)
    masks = np.zeros((len(offsets), WIDTH), np.float32)
    for k in range(len(offsets)):
        masks[k, : lengths[k]] = 1
    # A patch's centre may lie so near the block's end that its far side, which reaches no voxel, lies beyond it.
    margin = patch.max() + shifts.max() + WIDTH
    pitch = size + 2 * margin
    shares, tally = np.zeros(atlases * pitch, np.float32), np.empty(pitch, np.float32)
    in_patch, in_reach = np.empty(pitch, np.uint8), np.empty(pitch, np.uint8)
    firsts, owners, positions, values = _by_label(soft, labels)
    centres = np.array([centre for centre in range(size) if rows[centre] >= 0 and _has_weight(weights, rows[centre])])
    sources, voting = np.empty(atlases, np.int64), np.empty(atlases, np.float32)
    for label in range(labels):
        present = np.zeros(pitch, np.uint8)
        for k in range(firsts[label], firsts[label + 1]):
            shares[uint64(owners[k] * pitch + margin + positions[k])] += values[k]
            present[uint64(margin + positions[k])] = 1
        _dilate(present, patch, in_patch)
        _dilate(in_patch, shifts, in_reach)
        tally[:] = 0
        for centre in centres:
            if not in_reach[uint64(margin + centre)]:
                continue
            row, count = uint64(rows[centre]), 0
            for atlas in range(atlases):
                matched = margin + centre + shifts[uint64(max(matches[row, atlas], 0))]
                sources[count], voting[count] = atlas * pitch + matched, weights[row, atlas]
                count += in_patch[uint64(matched)]
            if count:
                _add_patch(tally, margin + centre, shares, sources, voting, count, offsets, masks)
        for v in range(len(voxels)):
            votes[v, label] = tally[margin + voxels[v]]
        for k in range(firsts[label], firsts[label + 1]):
            shares[uint64(owners[k] * pitch + margin + positions[k])] = 0
    return votes


@kernel()
def _by_label(soft: Array, labels: int) -> tuple[Array, Array, Array, Array]:
    """All shares, sorted by label: where each label's begin; and their atlases, positions and values."""
    atlases, size = soft.shape[:2]
    firsts = np.zeros(labels + 2, np.int64)
    for atlas in range(uint64(atlases)):
        for i in range(uint64(size)):
            firsts[soft[atlas, i, _WINNER] + uint64(1)] += 1
            if soft[atlas, i, _RUNNER_UP_SHARE]:
                firsts[soft[atlas, i, _RUNNER_UP] + uint64(1)] += 1
    firsts = np.cumsum(firsts)
    ends = firsts.copy()
    owners, positions = np.empty(firsts[-1], np.int32), np.empty(firsts[-1], np.int32)
    values = np.empty(firsts[-1], np.float32)
    for atlas in range(uint64(atlases)):
        for i in range(uint64(size)):
            second = np.float32(soft[atlas, i, _RUNNER_UP_SHARE]) * np.float32(1 / WHOLE)
            for label, share in (
                (soft[atlas, i, _WINNER], np.float32(1) - second),
                (soft[atlas, i, _RUNNER_UP], second),
            ):
                if share:
                    k = uint64(ends[label])
                    owners[k], positions[k], values[k] = atlas, i, share
                    ends[label] += 1
    return firsts, owners, positions, values


@kernel()
def _dilate(mask: Array, patch: Array, out: Array) -> None:
    """Whether the patch around each position holds any of the mask. Positions too near an end get 0."""
    reach = patch.max()
    out[:] = 0
    for offset in patch:
        start, read = uint64(reach), uint64(reach + offset)
        for i in range(uint64(len(mask) - 2 * reach)):
            out[start + i] |= mask[read + i]


@kernel(_nrt=False)
def _has_weight(weights: Array, row: int) -> bool:
    found = False
    for atlas in range(weights.shape[1]):
        found |= weights[row, atlas] != 0
    return found


@kernel(fastmath={"contract"}, _nrt=False)
def _add_patch(
    tally: Array, centre: int, shares: Array, sources: Array, weights: Array, voters: int, offsets: Array, masks: Array
) -> None:
    """Five stretches at once, which is a plane of the default patch, so that the sums do not wait for one another."""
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


@kernel(fastmath={"contract"}, _nrt=False)
def _add_masked(tally: Array, position: int, lanes: Any, masks: Array, stretch: int) -> None:
    store(tally, position, load(tally, position) + lanes * load(masks, stretch * WIDTH))
