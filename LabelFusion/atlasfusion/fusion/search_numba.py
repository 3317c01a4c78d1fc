"""The patch search in numba. `kernels_numpy` documents it, and finds the same patches.

Eight neighbouring shifts along x share a vector's lanes. So the loops can visit just the positions that the active
voxels need, however thin or ragged their region is.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import uint64

from ..geometry.grid import Array
from ..runtime.jit import inner, kernel
from ..runtime.lanes import WIDTH, filled, load, spread, store, where_greater
from . import kernels_numpy
from .patches import NO_MATCH

Taps = tuple[int, ...]
"""A patch's offsets along one axis. numba compiles for each length of a tuple, so that its loops are written out."""

_LINE_BYTES = 64


def search(
    images: Array, mean: Array, scale: Array, steps: Array, radius: Array, shifts: Array, voxels: Array
) -> Array:
    """Give, as (voxels, atlases), the index of the first shift with the highest correlation, or `NO_MATCH`."""
    if images.shape[2] < WIDTH:  # the idle lanes would reach back beyond the target's block
        return kernels_numpy.search(images, mean, scale, steps, radius, shifts, voxels)
    matches = np.full((len(voxels), len(images) - 1), NO_MATCH, np.int16)
    scores = np.full(matches.shape, -np.inf, np.float32)
    target_sums = mean[0] * np.float32(np.prod(2 * radius + 1))
    starts, numbers = _in_lanes(shifts, row=steps[1])
    strides = steps * (1, WIDTH, WIDTH)  # along z in the images, and then in the vectors of sums
    z_taps, y_taps, x_taps = (tuple(range(-r * by, r * by + 1, by)) for r, by in zip(radius, strides, strict=True))
    scratch = _aligned((5, steps[0] * WIDTH))
    for plane in _planes(voxels, steps[0]):
        in_plane = voxels[plane] % steps[0]
        along_x = _widened(in_plane, steps[2], radius[2], steps[0])
        along_y = _widened(along_x, steps[1], radius[1], steps[0])
        origin = voxels[plane.start] - in_plane[0]
        for start, number in zip(starts, numbers, strict=True):
            _search_plane(
                images, mean, scale, target_sums, z_taps, y_taps, x_taps, start, number,
                origin, in_plane, along_x, along_y, scratch, scores[plane], matches[plane],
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


def _aligned(shape: tuple[int, int]) -> Array:
    """Give an empty float32 array in which no vector straddles two cache lines."""
    size = shape[0] * shape[1]
    room = np.empty(size + _LINE_BYTES, np.float32)
    skipped = -room.ctypes.data % _LINE_BYTES // room.itemsize
    return room[skipped : skipped + size].reshape(shape)


def _planes(voxels: Array, plane: int) -> list[slice]:
    """Give the stretches of the ascending voxels that lie in one plane."""
    ends = (np.flatnonzero(np.diff(voxels // plane)) + 1).tolist()
    return list(map(slice, [0, *ends], [*ends, len(voxels)]))


@kernel()
def _widened(positions: Array, step: int, radius: int, plane: int) -> Array:
    """Give all positions of a plane that are within so many steps of these."""
    reached = np.zeros(plane, np.uint8)
    for position in positions:
        for tap in range(-radius, radius + 1):
            reached[position + tap * step] = 1
    widened, count = np.empty(plane, np.int64), 0
    for position in range(plane):
        widened[count] = position
        count += reached[position]
    return widened[:count]


@kernel(_nrt=False)
def _search_plane(
    images: Array, mean: Array, scale: Array, target_sums: Array, z_taps: Taps, y_taps: Taps, x_taps: Taps,
    starts: Array, numbers: Array, origin: int, voxels: Array, along_x: Array, along_y: Array,
    scratch: Array, scores: Array, matches: Array,
) -> None:  # fmt: skip
    """Try one band of shifts at the voxels of the plane that begins at `origin`, and update their matches and scores.

    The products of target and atlas are summed along z at the positions `along_y`, those sums along y at the positions
    `along_x`, and those along x at the voxels.
    """
    _, channels, size = images.shape
    z_sums, y_sums, totals, best, chosen = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for atlas in range(len(images) - 1):
        for v in range(len(voxels)):
            store(best, v * WIDTH, filled(-np.inf))
            store(chosen, v * WIDTH, filled(0))
        for vector in range(len(starts)):
            for channel in range(channels):
                own = channel * size + origin
                moved = own + (atlas + 1) * channels * size + starts[vector]
                _sum_products(images, own, moved, z_taps, along_y, z_sums)
                _sum_rows(z_sums, y_taps, along_x, y_sums)
                scoring = (y_sums, x_taps, voxels, target_sums, mean, scale, own, moved)
                if channels == 1:
                    _score_one_channel(*scoring, vector, best, chosen)
                else:
                    _add_scores(*scoring, channel == 0, totals)
            if channels > 1:
                for lanes in range(0, len(voxels) * WIDTH, WIDTH):
                    _keep_if_better(load(totals, lanes), vector, lanes, best, chosen)
        _take_best_lanes(best, chosen, numbers, scores[:, atlas], matches[:, atlas])


@inner()
def _sum_products(images: Array, own: int, moved: int, taps: Taps, positions: Array, out: Array) -> None:
    """Sum, at each position and over the taps, the target's value times the atlas's eight."""
    for k in range(uint64(len(positions))):
        p = positions[k]
        total = spread(images, own + taps[0] + p) * load(images, moved + taps[0] + p)
        for tap in range(1, len(taps)):
            total += spread(images, own + taps[tap] + p) * load(images, moved + taps[tap] + p)
        store(out, p * WIDTH, total)


@inner()
def _sum_rows(vectors: Array, taps: Taps, positions: Array, out: Array) -> None:
    for k in range(uint64(len(positions))):
        lanes = positions[k] * WIDTH
        total = load(vectors, taps[0] + lanes)
        for tap in range(1, len(taps)):
            total += load(vectors, taps[tap] + lanes)
        store(out, lanes, total)


@inner()
def _score_one_channel(
    sums: Array, taps: Taps, voxels: Array, target_sums: Array, mean: Array, scale: Array, own: int, moved: int,
    vector: int, best: Array, chosen: Array,
) -> None:  # fmt: skip
    for v in range(uint64(len(voxels))):
        score = _score(sums, taps, voxels[v], target_sums, mean, scale, own, moved)
        _keep_if_better(score, vector, v * uint64(WIDTH), best, chosen)


@inner()
def _add_scores(
    sums: Array, taps: Taps, voxels: Array, target_sums: Array, mean: Array, scale: Array, own: int, moved: int,
    is_first: bool, totals: Array,
) -> None:  # fmt: skip
    for v in range(len(voxels)):
        score = _score(sums, taps, voxels[v], target_sums, mean, scale, own, moved)
        store(totals, v * WIDTH, score if is_first else load(totals, v * WIDTH) + score)


@inner(forceinline=True)
def _score(
    sums: Array, taps: Taps, voxel: int, target_sums: Array, mean: Array, scale: Array, own: int, moved: int
) -> Any:
    first = (voxel - len(taps) // 2) * WIDTH
    cross = load(sums, first)
    for tap in range(1, len(taps)):
        cross += load(sums, first + tap * WIDTH)
    covariance = cross - spread(target_sums, own + voxel) * load(mean, moved + voxel)
    return covariance * load(scale, moved + voxel) * spread(scale, own + voxel)


@inner(forceinline=True)
def _keep_if_better(score: Any, vector: int, lanes: Any, best: Array, chosen: Array) -> None:
    """Keep each lane's best score and its vector, whose number only grows: a maximum is faster than a masked store."""
    so_far = load(best, lanes)
    offered = where_greater(score, so_far, filled(vector), filled(0))
    store(chosen, lanes, _larger(offered, load(chosen, lanes)))
    store(best, lanes, _larger(score, so_far))


@inner(forceinline=True)
def _larger(new: Any, old: Any) -> Any:
    """Take the larger value in each lane, passing over a new value of NaN."""
    return where_greater(new, old, new, old)


@inner()
def _take_best_lanes(best: Array, chosen: Array, numbers: Array, scores: Array, matches: Array) -> None:
    """Choose among the lanes' best scores, each with the vector that gave it. Of equal scores, the first shift wins."""
    for v in range(len(scores)):
        for lane in range(WIDTH):
            score, number = best[v * WIDTH + lane], numbers[int(chosen[v * WIDTH + lane]), lane]
            if number != NO_MATCH and (score > scores[v] or (score == scores[v] and number < matches[v])):
                scores[v], matches[v] = score, number
