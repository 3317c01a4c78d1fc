"""The patch search in numba. `kernels_numpy` documents it, and finds the same patches.

Eight neighbouring shifts along x share a vector's lanes. So the loops can visit just the positions that the active
voxels need, however thin or ragged their region is. Reading memory is what takes the time, so the sums along x and y
slide through registers.
"""

from __future__ import annotations

import numpy as np
from numpy import uint64

from ..geometry.grid import Array
from ..runtime.jit import inner, kernel
from ..runtime.lanes import (
    WIDTH,
    aligned_zeros,
    filled,
    larger,
    load,
    pushed,
    queue_like,
    queue_sum,
    spread,
    store,
    where_greater,
)
from . import kernels_numpy
from .patches import NO_MATCH, Tile

Taps = tuple[int, ...]
"""A patch's offsets along one axis. numba compiles for each length of a tuple, so that its loops are written out."""


def search(images: Array, mean: Array, scale: Array, tile: Tile, voxels: Array) -> Array:
    """Give, as (voxels, atlases), the index of the first shift with the highest correlation, or `NO_MATCH`."""
    if images.shape[2] < WIDTH:  # the idle lanes would reach back beyond the target's block
        return kernels_numpy.search(images, mean, scale, tile, voxels)
    matches = np.full((len(voxels), len(images) - 1), NO_MATCH, np.int16)
    scores = np.full(matches.shape, -np.inf, np.float32)
    target_sums = mean[0] * np.float32(len(tile.patch))
    (plane, row, _), (_, y_step, x_step) = tile.steps.tolist(), tile.window.lattice
    z_taps, y_taps, x_taps = (tuple(range(-r, r + 1)) for r in tile.window.patch)
    scratch = aligned_zeros((4, plane * WIDTH))
    for starts, numbers in zip(*_in_lanes(tile.shifts, row), strict=True):
        _search_planes(
            images, mean, scale, target_sums, z_taps, y_taps, x_taps, plane, row, y_step, x_step,
            starts, numbers, voxels, scratch, scores, matches,
        )  # fmt: skip
    return matches


def _in_lanes(shifts: Array, row: int) -> tuple[Array, Array]:
    """Pack the shifts into vectors. A band holds eight shifts along x, with one vector for each along z and y.

    Gives each vector's first shift, as (bands, vectors), and each lane's index into `shifts` or `NO_MATCH`, as (bands,
    vectors, lanes). A band's vectors come nearest first, as the shifts do. Idle lanes lie before the first shift, where
    there is always another image's block to read.
    """
    along_x = (shifts + row // 2) % row - row // 2
    rows = shifts[along_x == 0]
    band, from_end = np.divmod(along_x.max() - along_x, WIDTH)
    by_value = np.argsort(rows)
    vector = by_value[rows[by_value].searchsorted(shifts - along_x)]
    numbers = np.full((band.max() + 1, len(rows), WIDTH), NO_MATCH)
    numbers[band, vector, WIDTH - 1 - from_end] = np.arange(len(shifts))
    firsts = along_x.max() + 1 - WIDTH * np.arange(1, len(numbers) + 1)
    return firsts[:, None] + rows, numbers


@kernel()
def _search_planes(
    images: Array, mean: Array, scale: Array, target_sums: Array, z_taps: Taps, y_taps: Taps, x_taps: Taps,
    plane: int, row: int, y_step: int, x_step: int, starts: Array, numbers: Array, voxels: Array,
    scratch: Array, scores: Array, matches: Array,
) -> None:  # fmt: skip
    """Try one band of shifts at the voxels, a plane at a time, and update their matches and scores.

    The products of target and atlas are summed along z and x in the rows that the patches cover, and those sums along y
    at the voxels. The steps are those of the lattice on which most voxels lie.
    """
    _, channels, size = images.shape
    sums, totals, best, chosen = scratch[0], scratch[1], scratch[2], scratch[3]
    wanted, order = np.empty(plane, np.int64), np.empty(plane, np.int64)
    in_rows, in_columns = np.empty((plane, 2), np.int64), np.empty((plane, 2), np.int64)
    stop = 0
    while stop < len(voxels):
        first, origin = stop, voxels[stop] // plane * plane
        while stop < len(voxels) and voxels[stop] < origin + plane:
            stop += 1
        wanted[:] = -1
        for voxel in range(first, stop):
            for tap in y_taps:
                wanted[voxels[voxel] - origin + tap * row] = voxel
        rows = in_rows[: _runs(wanted, x_step, in_rows, order)]
        for voxel in range(first, stop):
            wanted[voxels[voxel] - origin] = voxel
        columns = in_columns[: _runs(wanted, y_step * row, in_columns, order)]

        for atlas in range(len(images) - 1):
            for lanes in range(0, (stop - first) * WIDTH, WIDTH):
                store(best, lanes, filled(-np.inf))
                store(chosen, lanes, filled(0))
            for vector in range(len(starts)):
                for channel in range(channels):
                    own = channel * size + origin
                    moved = own + (atlas + 1) * channels * size + starts[vector]
                    _sum_rows(images, own, moved, z_taps, plane, x_taps, rows, x_step, sums)
                    _score_columns(
                        sums, y_taps, columns, row, y_step, target_sums, mean, scale, own, moved,
                        channel, channels, totals, vector, best, chosen,
                    )  # fmt: skip
            _take_best_lanes(best, chosen, numbers, order[: stop - first], scores[:, atlas], matches[:, atlas])


@inner()
def _runs(wanted: Array, step: int, runs: Array, order: Array) -> int:
    """List the first and the last place of each series of wanted ones that lie a step apart. Gives their number.

    A wanted place holds a number from 0 up. That moves to `order`, in the order of the runs, and -1 takes its place.
    """
    count = done = 0
    for start in range(len(wanted)):
        place = start
        while place < len(wanted) and wanted[place] >= 0:
            order[done], wanted[place] = wanted[place], -1
            done += 1
            place += step
        if place > start:
            runs[count, 0], runs[count, 1] = start, place - step
            count += 1
    return count


@inner()
def _sum_rows(
    images: Array, own: int, moved: int, z_taps: Taps, plane: int, x_taps: Taps, runs: Array, step: int, out: Array
) -> None:
    """Sum the target's value times the atlas's eight, over a patch's extent along z and x."""
    reach = len(x_taps) // 2
    for run in range(uint64(len(runs))):
        window, due = queue_like(x_taps), runs[run, 0] + reach
        for place in range(runs[run, 0] - reach, runs[run, 1] + reach + 1):
            at = place - len(z_taps) // 2 * plane
            total = spread(images, own + at) * load(images, moved + at)
            for _ in range(1, len(z_taps)):
                at += plane
                total += spread(images, own + at) * load(images, moved + at)
            window = pushed(window, total)
            if place == due:
                store(out, (place - reach) * WIDTH, queue_sum(window))
                due += step


@inner()
def _score_columns(
    sums: Array, y_taps: Taps, runs: Array, row: int, step: int, target_sums: Array, mean: Array, scale: Array,
    own: int, moved: int, channel: int, channels: int, totals: Array, vector: int, best: Array, chosen: Array,
) -> None:  # fmt: skip
    """Add one channel's score at each voxel. With the last channel, keep each lane's best score and its vector."""
    reach, lanes, number = len(y_taps) // 2, 0, filled(vector)
    for run in range(uint64(len(runs))):
        window, voxel, place = queue_like(y_taps), runs[run, 0], runs[run, 0] - reach * row
        while voxel <= runs[run, 1]:
            window = pushed(window, load(sums, place * WIDTH))
            if place == voxel + reach * row:
                covariance = queue_sum(window) - spread(target_sums, own + voxel) * load(mean, moved + voxel)
                score = covariance * load(scale, moved + voxel) * spread(scale, own + voxel)
                if channel:
                    score = load(totals, lanes) + score
                if channel + 1 < channels:
                    store(totals, lanes, score)
                else:  # the vector's number only grows, and a maximum is faster than a masked store
                    so_far = load(best, lanes)
                    store(chosen, lanes, larger(where_greater(score, so_far, number, filled(0)), load(chosen, lanes)))
                    store(best, lanes, larger(score, so_far))
                lanes += WIDTH
                voxel += step * row
            place += row


@inner()
def _take_best_lanes(best: Array, chosen: Array, numbers: Array, order: Array, scores: Array, matches: Array) -> None:
    """Choose among the lanes' best scores, each with the vector that gave it. Of equal scores, the first shift wins."""
    for k in range(uint64(len(order))):
        voxel = uint64(order[k])
        highest, match = scores[voxel], matches[voxel]
        for lane in range(uint64(WIDTH)):
            score, number = (
                best[k * uint64(WIDTH) + lane],
                numbers[uint64(np.int32(chosen[k * uint64(WIDTH) + lane])), lane],
            )
            if number != NO_MATCH and (score > highest or (score == highest and number < match)):
                highest, match = score, number
        scores[voxel], matches[voxel] = highest, match
