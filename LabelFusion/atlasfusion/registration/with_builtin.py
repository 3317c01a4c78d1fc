"""Greedy ascent of local correlation in numba: the fine fit of the compiled path.

Each iteration takes the gradient of the squared correlation in windows about five voxels wide, smooths it, limits its
length, composes it with the field so far, and smooths that a little. The field is so smooth that one vector serves a
cell of two voxels each way, so all but the reading of the images is an eighth of the work.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..geometry.grid import Array, Grid, Volume
from ..geometry.intensity import half_equalised
from ..geometry.kernels_numba import convolve
from ..geometry.resample import regridded, resample, sample
from ..runtime.kernels import frozen
from ..runtime.lanes import WIDTH
from . import kernels_numba as kernels
from .problem import Problem

# Filters over cells, from the centre outward.
_WINDOW_TAPS = (0.56, 0.22)
_FORCE_TAPS = (0.44, 0.25, 0.03)
# Less smoothing of the field makes one atlas fit as well or better, and the fusion of many worse.
_FIELD_TAPS = (0.7, 0.15)
_OVERSAMPLED_FIELD_TAPS = (0.6, 0.2)  # about as smooth in millimetres
_LONGEST_STEP_CELLS = 0.35
_WEAK_FORCE_SHARE = 0.3  # of the usual force; below it, steps shorten
_LAST_STEP_SHARE = 0.3


def deform(problem: Problem, iterations: Sequence[int]) -> Array:
    """The (3, z, y, x) shift on the halved grid and in its voxels, from coarse to fine levels, each half the last.

    The scheme is that of greedy (Yushkevich et al., 2016).
    """
    grid = Grid(problem.fixed.shape, np.eye(4))
    images = half_equalised(problem.fixed), half_equalised(problem.moving), problem.seen
    levels = [[Volume(values, grid) for values in images]]
    for _ in iterations:
        grid = grid.halved()
        levels.append([resample(volume, grid) for volume in levels[-1]])

    field = np.zeros((3, *grid.shape), np.float32)
    field_taps = _OVERSAMPLED_FIELD_TAPS if problem.is_oversampled else _FIELD_TAPS
    for level, count in zip(reversed(range(len(iterations))), iterations, strict=True):
        fixed, moving, _ = levels[level]
        seen = levels[level + 1][2]
        if seen.grid is not grid:
            field = 2 * regridded(field, grid, seen.grid)
        grid = seen.grid
        field = _ascend(fixed.array, moving.array, seen.array, field, count, field_taps)
    return field


def _ascend(fixed: Array, moving: Array, seen: Array, start: Array, count: int, field_taps: Sequence[float]) -> Array:
    """`count` iterations on one level. `seen` and the fields are on its cells."""
    field = _padded(start, (*seen.shape[:2], -(-seen.shape[2] // WIDTH) * WIDTH))
    cells = field.shape[1:]
    voxels = tuple(2 * length for length in cells)
    fixed = _by_cells(_padded(fixed, voxels))
    moving = np.pad(_padded(moving, voxels), kernels.MARGIN, "edge")
    in_view = np.zeros(cells, np.float32)
    in_view[..., : seen.shape[2]] = seen
    indices = np.indices(cells, np.float32)

    moved, one, two = np.empty_like(fixed), np.empty_like(field), np.empty_like(field)
    kernels.cell_moments(fixed, fixed, one)
    _blur(one, _WINDOW_TAPS, two)
    mean = two[0].copy()
    variance = np.maximum(two[1] - np.square(mean), 0)
    for done in range(count):
        if done % 10 == 0:  # the edge of the field of view moves slowly
            weight = sample(in_view, indices + field)
        kernels.pull_cells(moving, field, moved)
        kernels.cell_moments(fixed, moved, one)
        _blur(one, _WINDOW_TAPS, two)
        kernels.window_terms(mean, variance, weight, two)
        _blur(two, _WINDOW_TAPS, one)
        kernels.forces(fixed, moved, weight, one)
        _blur(one, _FORCE_TAPS, two)
        step = _LONGEST_STEP_CELLS * (1 - (1 - _LAST_STEP_SHARE) * done / count)
        kernels.limit(two, _WEAK_FORCE_SHARE, step)
        kernels.compose(field, two, one)
        _blur(one, field_taps, field)
    return np.ascontiguousarray(field[..., : seen.shape[2]])


def _blur(volumes: Array, taps: Sequence[float], out: Array) -> None:
    """Each of (n, z, y, x) volumes, with the same taps along every axis."""
    along = np.array(taps, np.float32)
    convolve(frozen(volumes), along, along, along, out)


def _padded(values: Array, shape: Sequence[int]) -> Array:
    """With the last three axes lengthened to this shape, by going on with the edge."""
    more = [(0, wanted - length) for wanted, length in zip(shape, values.shape[-3:], strict=True)]
    return np.pad(values.astype(np.float32, copy=False), [(0, 0)] * (values.ndim - 3) + more, "edge")


def _by_cells(volume: Array) -> Array:
    """As (8, cells)."""
    nz, ny, nx = volume.shape
    return volume.reshape(nz // 2, 2, ny // 2, 2, nx // 2, 2).transpose(1, 3, 5, 0, 2, 4).reshape(8, -1).copy()
