"""Greedy ascent of local correlation in numba, at a fraction of picsl-greedy's time and memory.

Each iteration takes the gradient of the squared correlation in windows of five voxels, smooths it, limits its
length, composes it with the field so far, and smooths that a little. The rigid fit between visits is
another program's.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..geometry.grid import Array, Grid, Volume
from ..geometry.resample import index_field, resample, sample
from . import kernels_numba as kernels
from .backends import Manner, Problem, load_backend, other_backend

_BOX = (0.2, 0.2)
# The taps that smooth the field; the longest step in voxels; the share of the usual force below which steps shorten.
# Less smoothing makes one atlas fit as well or better, and the fusion of many worse, so here no warp is supple.
_MANNERS = {
    **dict.fromkeys(("supple", "stiff"), ((0.2, 0.05), 0.7, 0.3)),
}
_LAST_STEP_SHARE = 0.3


def rigid(problem: Problem, iterations: Sequence[int]) -> Array:
    return load_backend(other_backend()).rigid(problem, iterations)


def deform(problem: Problem, iterations: Sequence[int], manner: Manner) -> Array:
    previous = full = Grid(problem.fixed.shape, np.eye(4))
    for level, count in enumerate(iterations):
        grid = full.with_spacing(2 ** (len(iterations) - 1 - level))
        fixed, moving, seen = (
            resample(Volume(np.ascontiguousarray(values, np.float32), full), grid).array
            for values in (problem.fixed, problem.moving, problem.seen)
        )
        if not level:
            shift = np.zeros((3, *grid.shape), np.float32)
        else:
            shift = sample(shift, index_field(previous, grid))
            shift *= (previous.spacing / grid.spacing).astype(np.float32)[:, None, None, None]
        _ascend(fixed, moving, seen, shift, count, manner)
        previous = grid
    return shift


def _ascend(fixed: Array, moving: Array, seen: Array, shift: Array, count: int, manner: Manner) -> None:
    taps, step, weak = _MANNERS[manner]
    mean, variance, moved, weight = np.empty((4, *fixed.shape), np.float32)
    one, two = np.empty_like(shift), np.empty_like(shift)
    kernels.blur(fixed, mean, *_BOX)
    kernels.blur(np.square(fixed, out=moved), variance, *_BOX)
    np.maximum(variance - np.square(mean, out=moved), 0, out=variance)
    for done in range(count):
        if done % 5 == 0:  # the edge of the field of view moves slowly
            kernels.pull(seen[None], shift, weight[None])
        kernels.pull(moving[None], shift, moved[None])
        kernels.blur(moved, one[0], *_BOX)
        kernels.blur(np.multiply(moved, moved, out=two[0]), one[1], *_BOX)
        kernels.blur(np.multiply(moved, fixed, out=two[0]), one[2], *_BOX)
        kernels.window_terms(mean, variance, weight, one)
        for term, averaged in zip(one, two, strict=True):
            kernels.blur(term, averaged, *_BOX)
        kernels.forces(fixed, moved, weight, two)
        for force in two:  # two boxes are close to a Gaussian of two voxels
            kernels.blur(force, one[0], *_BOX)
            kernels.blur(one[0], force, *_BOX)
        lengths = np.linalg.norm(two[:, ::3, ::3, ::3], axis=0)
        # The usual strength of a force, however much of the image is empty.
        usual = float(np.square(lengths).sum(dtype=np.float64) / (lengths.sum(dtype=np.float64) + 1e-30))
        kernels.limit(two, weak * usual + 1e-12, step * (1 - (1 - _LAST_STEP_SHARE) * done / count))
        kernels.pull(shift, two, one)
        one += two
        for composed, smoothed in zip(one, shift, strict=True):
            kernels.blur(composed, smoothed, *taps)
