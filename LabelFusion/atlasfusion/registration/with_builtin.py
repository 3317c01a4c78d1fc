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
# Less smoothing of the field makes one atlas fit as well or better, and the fusion of many worse.
_FIELD_TAPS = (0.2, 0.1)
_LONGEST_STEP_VOXELS = 0.7
_WEAK_FORCE_SHARE = 0.3  # of the usual force; below it, steps shorten
_LAST_STEP_SHARE = 0.3


def rigid(problem: Problem, iterations: Sequence[int]) -> Array:
    """A 4 x 4 matrix in voxels."""
    return load_backend(other_backend()).rigid(problem, iterations)


def deform(problem: Problem, iterations: Sequence[int], manner: Manner) -> Array:
    """The (3, z, y, x) shift in voxels, from coarse to fine, each level at half the last one's voxel size.

    It is always stiff, whatever the `manner`. The scheme is that of greedy (Yushkevich et al., 2016).
    """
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
        _ascend(fixed, moving, seen, shift, count)
        previous = grid
    return shift


def _ascend(fixed: Array, moving: Array, seen: Array, shift: Array, count: int) -> None:
    """`count` iterations on one level, in place. `one` and `two` are scratch fields, used again to spare memory."""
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
        step = _LONGEST_STEP_VOXELS * (1 - (1 - _LAST_STEP_SHARE) * done / count)
        kernels.limit(two, _WEAK_FORCE_SHARE * usual + 1e-12, step)
        kernels.pull(shift, two, one)
        one += two
        for composed, smoothed in zip(one, shift, strict=True):
            kernels.blur(composed, smoothed, *_FIELD_TAPS)
