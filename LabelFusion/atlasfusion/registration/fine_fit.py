"""The fine fit of one image to another: by compiled kernels, or by SimpleITK's demons."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..geometry.grid import Array, Grid, Volume
from ..geometry.intensity import half_equalised
from ..geometry.resample import regridded, resample, sample
from ..runtime.kernels import frozen, load_kernels
from .similarity import local_contrast

# Filters over cells, from the centre outward.
_WINDOW_TAPS = (0.56, 0.22)
_FORCE_TAPS = (0.44, 0.25, 0.03)
# Less smoothing of the field makes one atlas fit as well or better, and the fusion of many worse.
_FIELD_TAPS = (0.7, 0.15)
_OVERSAMPLED_FIELD_TAPS = (0.6, 0.2)  # about as smooth in millimetres
_LONGEST_STEP_CELLS = 0.35
_WEAK_FORCE_SHARE = 0.3  # of the usual force; below it, steps shorten
_LAST_STEP_SHARE = 0.3

_RIGID_SAMPLES = 8000
_RIGID_ITERATIONS = 40
_DEMONS_SMOOTHING = 1.3  # voxels


@dataclass(frozen=True, eq=False)
class Problem:
    """Two images in 0..1 on one grid of nearly cubic voxels. A fit works and answers in voxels."""

    fixed: Array
    moving: Array
    seen: Array
    """Where `moving` lies within its field of view, and neither image is blank where the other shows anatomy."""

    @property
    def dimension(self) -> int:
        return 2 if self.fixed.shape[0] == 1 else 3


def ascend_correlation(problem: Problem, iterations: Sequence[int], is_oversampled: bool = False) -> Array:
    """Find the (3, z, y, x) shift on the halved grid, in its voxels, with so many iterations from coarse to fine.

    Each iteration takes the gradient of the squared correlation in windows about five voxels wide, smooths it, limits
    its length, composes it with the field so far, and smooths that a little (Yushkevich et al., 2016). The field is so
    smooth that one vector serves a cell of two voxels each way, so all but reading the images is an eighth of the work.
    """
    grid = Grid(problem.fixed.shape, np.eye(4))
    images = half_equalised(problem.fixed), half_equalised(problem.moving), problem.seen
    levels = [[Volume(values, grid) for values in images]]
    for _ in iterations:
        grid = grid.halved()
        levels.append([resample(volume, grid) for volume in levels[-1]])

    field = np.zeros((3, *grid.shape), np.float32)
    field_taps = _OVERSAMPLED_FIELD_TAPS if is_oversampled else _FIELD_TAPS
    for level, count in zip(reversed(range(len(iterations))), iterations, strict=True):
        fixed, moving, _ = levels[level]
        seen = levels[level + 1][2]
        if seen.grid is not grid:
            field = 2 * regridded(field, grid, seen.grid)
        grid = seen.grid
        field = _ascend(fixed.array, moving.array, seen.array, field, count, field_taps)
    return field


def _ascend(fixed: Array, moving: Array, seen: Array, start: Array, count: int, field_taps: Sequence[float]) -> Array:
    """Do `count` iterations on one level. `seen` and the fields are on its cells."""
    kernels = load_kernels("registration")
    field = _padded(start, (*seen.shape[:2], -(-seen.shape[2] // kernels.WIDTH) * kernels.WIDTH))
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
    """Filter each of (n, z, y, x) volumes, with the same taps along every axis."""
    along = np.array(taps, np.float32)
    load_kernels("geometry").convolve(frozen(volumes), along, along, along, out)


def _padded(values: Array, shape: Sequence[int]) -> Array:
    """Lengthen the last three axes to this shape, by repeating the edge."""
    more = [(0, wanted - length) for wanted, length in zip(shape, values.shape[-3:], strict=True)]
    return np.pad(values.astype(np.float32, copy=False), [(0, 0)] * (values.ndim - 3) + more, "edge")


def _by_cells(volume: Array) -> Array:
    """Rearrange a volume as (8, cells)."""
    nz, ny, nx = volume.shape
    return volume.reshape(nz // 2, 2, ny // 2, 2, nx // 2, 2).transpose(1, 3, 5, 0, 2, 4).reshape(8, -1).copy()


def _on_one_thread(process: Any) -> Any:
    """Keep a filter's sums in one order, so that its result does not depend on the number of cores."""
    process.SetNumberOfThreads(1)
    process.SetNumberOfWorkUnits(1)
    return process


def _contrast(problem: Problem, scale: float) -> list[sitk.Image]:
    """Give both images' local contrast, and `seen`. SimpleITK's metrics assume equal intensities, without bias."""
    arrays = local_contrast(problem.fixed, scale), local_contrast(problem.moving, scale), problem.seen
    shape = problem.fixed.shape[-problem.dimension :]
    return [sitk.GetImageFromArray(array.reshape(shape).astype(np.float32)) for array in arrays]


def fit_rigid(problem: Problem, levels: int) -> Array:
    """Find a rigid 4 x 4 matrix in voxels, by gradient descent on the correlation of local contrast at some points."""
    n = problem.dimension
    fixed, moving, seen = _contrast(problem, 6)
    centre = (np.array(fixed.GetSize()) - 1) / 2
    transform = sitk.Euler2DTransform() if n == 2 else sitk.Euler3DTransform()
    transform.SetCenter(centre.tolist())
    factors = [2**level for level in reversed(range(levels))]
    method = _on_one_thread(sitk.ImageRegistrationMethod())
    method.SetMetricAsCorrelation()
    method.SetMetricMovingMask(seen > 0)
    method.SetMetricSamplingStrategy(method.RANDOM)
    method.SetMetricSamplingPercentagePerLevel(
        [min(1, _RIGID_SAMPLES * f**n / problem.fixed.size) for f in factors], seed=1
    )
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(1.0, 0.01, _RIGID_ITERATIONS, 0.6, 1e-7)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel(factors)
    method.SetSmoothingSigmasPerLevel([f / 2 for f in factors])
    method.SetInitialTransform(transform, inPlace=True)
    method.Execute(fixed, moving)
    linear = np.reshape(transform.GetMatrix(), (n, n))
    shift = np.array(transform.GetTranslation()) + centre - linear @ centre
    matrix = np.eye(4)
    matrix[3 - n : 3, 3 - n : 3], matrix[3 - n : 3, 3] = linear[::-1, ::-1], shift[::-1]  # ITK counts (x, y, z)
    return matrix


def demons(problem: Problem, iterations: Sequence[int]) -> Array:
    """Find the (3, z, y, x) shift in voxels, by symmetric demons (Vercauteren et al., 2009) on local contrast."""
    field = None
    for level, count in enumerate(iterations):
        factor = 2 ** (len(iterations) - 1 - level)
        fixed, moving, seen = _contrast(problem, 4 * factor)
        moving = moving * seen + fixed * (1 - seen)  # no force from outside the field of view
        fixed, moving = (sitk.BinShrink(image, [factor] * problem.dimension) for image in (fixed, moving))
        if field is None:
            field = sitk.Image(fixed.GetSize(), sitk.sitkVectorFloat64)
        field = sitk.Resample(field, fixed, useNearestNeighborExtrapolator=True)
        method = _on_one_thread(sitk.FastSymmetricForcesDemonsRegistrationFilter())
        method.SetNumberOfIterations(count)
        method.SetStandardDeviations(_DEMONS_SMOOTHING)
        field = method.Execute(fixed, moving, field)
    shift = np.zeros((3, *problem.fixed.shape), np.float32)
    vectors = sitk.GetArrayViewFromImage(field).reshape(*problem.fixed.shape, -1)
    shift[3 - problem.dimension :] = np.moveaxis(vectors[..., ::-1], -1, 0)  # ITK counts (x, y, z)
    return shift
