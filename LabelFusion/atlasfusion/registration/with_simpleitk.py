"""Registration by SimpleITK alone: a rigid fit by correlation, and demons."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..geometry.grid import Array
from .problem import Problem
from .similarity import local_contrast

_SAMPLES = 8000
_SMOOTHING = 1.3


def _on_one_thread(process: Any) -> Any:
    """Keep a filter's sums in one order, so that its result does not depend on the number of cores."""
    process.SetNumberOfThreads(1)
    process.SetNumberOfWorkUnits(1)
    return process


def _contrast(problem: Problem, scale: float) -> list[sitk.Image]:
    """Both metrics assume equal intensities, which holds once bias and gain are taken out locally."""
    return Problem(local_contrast(problem.fixed, scale), local_contrast(problem.moving, scale), problem.seen).images()


def rigid(problem: Problem, iterations: Sequence[int]) -> Array:
    """A 4 x 4 matrix in voxels, by gradient descent on the correlation of local contrast at seeded sample points."""
    n = problem.dimension
    fixed, moving, seen = _contrast(problem, 6)
    centre = (np.array(fixed.GetSize()) - 1) / 2
    transform = sitk.Euler2DTransform() if n == 2 else sitk.Euler3DTransform()
    transform.SetCenter(centre.tolist())
    factors = [2**level for level in range(len(iterations) - 1, -1, -1)]
    method = _on_one_thread(sitk.ImageRegistrationMethod())
    method.SetMetricAsCorrelation()
    method.SetMetricMovingMask(seen > 0)
    method.SetMetricSamplingStrategy(method.RANDOM)
    method.SetMetricSamplingPercentagePerLevel([min(1, _SAMPLES * f**n / problem.fixed.size) for f in factors], seed=1)
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(1.0, 0.01, max(iterations), 0.6, 1e-7)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel(factors)
    method.SetSmoothingSigmasPerLevel([f / 2 for f in factors])
    method.SetInitialTransform(transform, inPlace=True)
    method.Execute(fixed, moving)
    linear = np.reshape(transform.GetMatrix(), (n, n))
    return problem.matrix(linear, np.array(transform.GetTranslation()) + centre - linear @ centre)


def deform(problem: Problem, iterations: Sequence[int]) -> Array:
    """The (3, z, y, x) shift in voxels, by symmetric demons (Vercauteren et al., NeuroImage 2009) on local contrast."""
    field = None
    for level, count in enumerate(iterations):
        factor = 2 ** (len(iterations) - 1 - level)
        fixed, moving, seen = _contrast(problem, 4 * factor)
        moving = moving * seen + fixed * (1 - seen)  # no force from outside the field of view
        fixed, moving = (sitk.BinShrink(image, [factor] * problem.dimension) for image in (fixed, moving))
        if field is None:
            field = sitk.Image(fixed.GetSize(), sitk.sitkVectorFloat64)
        field = sitk.Resample(field, fixed, useNearestNeighborExtrapolator=True)
        if count:
            demons = _on_one_thread(sitk.FastSymmetricForcesDemonsRegistrationFilter())
            demons.SetNumberOfIterations(count)
            demons.SetStandardDeviations(_SMOOTHING)
            field = demons.Execute(fixed, moving, field)
    assert field is not None
    return problem.displacement(field)
