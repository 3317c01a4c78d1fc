"""The fine fit of one image to another: by compiled kernels, or by SimpleITK's demons."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import SimpleITK as sitk

from ..geometry.filters import convolved, maximum_filter
from ..geometry.grid import Array, Grid, Volume
from ..geometry.intensity import half_equalised
from ..geometry.resample import regridded, resample, sample
from ..runtime.kernels import frozen
from .similarity import local_contrast

# Less smoothing of the field makes one atlas fit as well or better, and the fusion of many worse.
_FIELD_TAP = 0.15  # the weight of either neighbour
_OVERSAMPLED_FIELD_TAP = 0.2  # about as smooth in millimetres
_LONGEST_STEP_CELLS = 0.35
_LAST_STEP_SHARE = 0.3
_BAND_CELLS = 8  # a narrower band loses the outlines that the search left far from their edges
_ITERATIONS_AT_ONCE = 12  # the edge of the field of view moves slowly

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


class FixedLevel(NamedTuple):
    """The fixed image on one level of the compiled fit, as its kernel takes it. It serves every moving image."""

    cells: Grid
    voxels: Array
    windows: Array

    @classmethod
    def pyramid(cls, image: Array, count: int) -> list[FixedLevel]:
        """Give so many levels of an image in 0..1, from coarse to fine."""
        from ..runtime.lanes import WIDTH, aligned_zeros
        from .fine_fit_numba import WINDOW_TAP

        levels = []
        for level in _pyramid(half_equalised(image), count):
            cells = level.grid.halved()
            nz, ny, nx = *cells.shape[:2], -(-cells.shape[2] // WIDTH) * WIDTH
            voxels = aligned_zeros((nz, ny, 8, nx))
            by_cells = _padded(level.array, (2 * nz, 2 * ny, 2 * nx)).reshape(nz, 2, ny, 2, nx, 2)
            voxels.reshape(nz, ny, 2, 2, 2, nx)[...] = by_cells.transpose(0, 2, 1, 3, 5, 4)
            moments = np.array([voxels.mean(axis=2), np.square(voxels).mean(axis=2)])
            mean, square = convolved(moments, [np.array([1 - 2 * WINDOW_TAP, WINDOW_TAP])] * 3)
            levels.append(cls(cells, frozen(voxels), frozen(np.stack([mean, np.maximum(square - mean**2, 0)], axis=2))))
        return levels


def _pyramid(image: Array, count: int) -> list[Volume]:
    levels = [Volume(image, Grid(image.shape, np.eye(4)))]
    while len(levels) < count:
        levels.insert(0, resample(levels[0], levels[0].grid.halved()))
    return levels


def ascend_correlation(
    fixed: Sequence[FixedLevel],
    moving: Array,
    seen: Array,
    iterations: Sequence[int],
    outlines: Array | None = None,
    is_oversampled: bool = False,
) -> Array:
    """Find the (3, z, y, x) shift on the halved grid, in its voxels, with so many iterations from coarse to fine.

    Each iteration takes the gradient of the squared correlation in windows about five voxels wide, smooths it, limits
    its length, composes it with the field so far, and smooths that a little (Yushkevich et al., 2016). Momentum
    halves the iterations. The field is so smooth that one vector serves a cell of two voxels each way, so all but
    reading the images is an eighth of the work.

    Args:
        fixed: A level for each of the `iterations`.
        moving: In 0..1, on the fixed image's grid.
        seen: As a `Problem`'s, but on the halved grid.
        iterations: For each level.
        outlines: A mask on the halved grid. If it is given, only a band around it is deformed.
        is_oversampled: Whether the grid is finer than the moving image's own.
    """
    masks = np.array([seen, np.ones_like(seen) if outlines is None else outlines], np.float32)
    grid = fixed[0].cells
    field = np.zeros((3, *grid.shape), np.float32)
    field_tap = _OVERSAMPLED_FIELD_TAP if is_oversampled else _FIELD_TAP
    for level, image, count in zip(fixed, _pyramid(half_equalised(moving), len(fixed)), iterations, strict=True):
        if level.cells is not grid:
            field = 2 * regridded(field, grid, level.cells)
        grid = level.cells
        in_view, outlined = (resample(Volume(mask, fixed[-1].cells), grid).array for mask in masks)
        field = _ascend(level, image.array, in_view, outlined, field, count, field_tap)
    return field


def _ascend(
    fixed: FixedLevel, moving: Array, seen: Array, outlines: Array, start: Array, count: int, field_tap: float
) -> Array:
    """Do `count` iterations on one level. The masks and the fields are on its cells."""
    from ..runtime.lanes import WIDTH, aligned_zeros
    from .fine_fit_numba import MARGIN, ascend

    nz, ny, _, nx = fixed.voxels.shape
    width = seen.shape[2]
    field, moved, scratch = map(aligned_zeros, [(nz, ny, 3, nx), fixed.voxels.shape, (5, nz, ny, 3, nx)])
    shift = np.moveaxis(field, 2, 0)
    shift[...] = _padded(start, (nz, ny, nx))
    scratch[3:] = field
    moving = frozen(_padded(moving, (2 * nz, 2 * ny, 2 * nx + 1), MARGIN))  # rows are read one voxel too far

    cells = np.indices(seen.shape, np.float32)
    band = maximum_filter(sample(outlines, cells + start) > 0.1, 2 * _BAND_CELLS + 1)
    # The cells beside the band are read, so they are worked on too, but they have no weight.
    worked = _padded(maximum_filter(band, 3), (nz, ny, nx)).reshape(nz, ny, -1, WIDTH).any(axis=3)
    z, y, ends = np.nonzero(np.diff(worked, prepend=False, append=False))
    runs = np.column_stack([z[::2], y[::2], WIDTH * ends[::2], WIDTH * ends[1::2]])

    lengths = (_LONGEST_STEP_CELLS * (1 - (1 - _LAST_STEP_SHARE) * np.arange(count) / count)).astype(np.float32)
    weight = np.zeros((nz, ny, nx), np.float32)
    for done in range(0, count, _ITERATIONS_AT_ONCE):
        weight[..., :width] = band if seen.min() == 1 else band * sample(seen, cells + shift[..., :width])
        some = lengths[done : done + _ITERATIONS_AT_ONCE]
        ascend(fixed.voxels, fixed.windows, moving, weight, frozen(runs), some, field_tap, field, moved, scratch)
    return np.ascontiguousarray(shift[..., :width])


def _padded(values: Array, shape: Sequence[int], margin: int = 0) -> Array:
    """Lengthen the last three axes to this shape, and add a margin all round, by repeating the edge."""
    more = [(margin, margin + wanted - length) for wanted, length in zip(shape, values.shape[-3:], strict=True)]
    return np.pad(values, [(0, 0)] * (values.ndim - 3) + more, "edge")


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
