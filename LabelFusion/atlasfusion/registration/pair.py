"""Registration of one image to another: an affine stage, then a deformable one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..geometry.grid import Array, Box, Grid, Volume, is_empty, transform_points
from ..geometry.resample import index_field, inside, resample, sample, smoothed
from ..geometry.warp import Warp
from .backends import Manner, Problem, RegistrationError, load_backend
from .similarity import similarity
from .start import starting_points

_AFFINE_VOXELS = 48**3
_PLAUSIBLE_SCALES = (0.5, 2.0)
_AFFINE_ITERATIONS = (40, 30, 10)
_LEAST_SIDE = 12
_LARGE_VOXELS = 3_000_000  # from here on the finest level, which is most of the time, gets half its iterations
_BUILTIN_LEAD = 6  # times the voxels, in the same time


@dataclass(frozen=True)
class Effort:
    """The deformable stage works on at most `voxels`, with these iterations from coarse to fine."""

    voxels: int
    iterations: tuple[int, ...]

    def voxels_for(self, backend: str) -> int:
        return self.voxels * (_BUILTIN_LEAD if backend == "builtin" else 1)


EFFORTS = {
    "low": Effort(400_000, (50, 20, 4)),
    "medium": Effort(1_200_000, (100, 25, 20)),
    "high": Effort(4_000_000, (100, 60, 40)),
}


@dataclass(frozen=True, eq=False)
class Affine:
    matrix: Array
    """From the fixed image's millimetres to the moving image's."""
    similarity: float


def find_affine(fixed: Volume, moving: Volume, focus: Box, backend: str, rigid: bool = False) -> Affine:
    """Align the whole images; then, if the `focus` in the moving image is a small part, that part."""
    spacing = min(fixed.grid.spacing_for(_AFFINE_VOXELS), moving.grid.spacing_for(_AFFINE_VOXELS))
    spacing = max(spacing, fixed.grid.spacing_for(np.inf))
    coarse_fixed, coarse_moving = (
        resample(v, v.grid.with_spacing(spacing)) if _finer(v, spacing) else v for v in (fixed, moving)
    )
    found, failure = [], None
    for start in starting_points(coarse_fixed, coarse_moving):
        try:
            found.append(refine_affine(coarse_fixed, coarse_moving, moving.grid, start, backend, rigid))
        except RegistrationError as error:
            failure = error
    if not found:
        assert failure
        raise failure
    best = max(found, key=lambda affine: affine.similarity)
    part = moving.grid.crop(focus)
    if part.size < moving.grid.size / 8:
        best = refine_affine(fixed, moving, part, best.matrix, backend, rigid)
    return best


def _finer(volume: Volume, spacing: float) -> bool:
    return volume.grid.spacing_for(np.inf) < spacing / 1.5


def footprint(fixed: Grid, part: Grid, matrix: Array) -> Box:
    """The box of the fixed grid that a part of the moving image lands on."""
    return fixed.box_around(transform_points(np.linalg.inv(matrix), part.corners()))


def refine_affine(fixed: Volume, moving: Volume, part: Grid, start: Array, backend: str, rigid: bool = False) -> Affine:
    """Improve a matrix, judging by a part of the moving image."""
    box = footprint(fixed.grid, part, start)
    if is_empty(box) or (fixed.grid.crop(box).planar and not fixed.grid.planar):
        raise RegistrationError("its labels fall outside the scan")
    fixed = fixed.crop(box)
    grid = fixed.grid.with_spacing(fixed.grid.spacing_for(_AFFINE_VOXELS))
    target, moving = resample(fixed, grid), smoothed(moving, grid.spacing[grid.axes].min())
    problem = _problem(target, moving, index_field(moving.grid, grid, start))
    step = _solve(backend, "affine", problem, _levels(grid, _AFFINE_ITERATIONS), rigid)
    matrix = start @ grid.affine @ step @ np.linalg.inv(grid.affine)
    scales = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    if np.linalg.det(matrix) <= 0 or not _PLAUSIBLE_SCALES[0] < scales[-1] <= scales[0] < _PLAUSIBLE_SCALES[1]:
        raise RegistrationError("it only fits the scan when distorted implausibly")
    problem = _problem(target, moving, index_field(moving.grid, grid, matrix))
    return Affine(matrix, similarity(problem.fixed, problem.moving, problem.seen) * float(problem.seen.mean()) ** 0.5)


def deform(
    fixed: Volume, moving: Volume, matrix: Array, backend: str, effort: Effort, manner: Manner = "supple"
) -> Warp:
    grid = fixed.grid.with_spacing(fixed.grid.spacing_for(effort.voxels_for(backend)))
    blurred = smoothed(moving, grid.spacing[grid.axes].min())
    problem = _problem(resample(fixed, grid), blurred, index_field(moving.grid, grid, matrix))
    *coarse, finest = _levels(grid, effort.iterations)
    levels = (*coarse, finest if grid.size < _LARGE_VOXELS else -(-finest // 2))
    return Warp(matrix, _solve(backend, "deform", problem, levels, manner), grid)


def touch_up(fixed: Volume, moving: Volume, indices: Array, backend: str, effort: Effort) -> Array:
    """Improve an index field that is nearly right, by a few iterations at the finest level."""
    grid = fixed.grid.with_spacing(fixed.grid.spacing_for(effort.voxels_for(backend)))
    start = indices if grid is fixed.grid else sample(indices, index_field(fixed.grid, grid))
    problem = _problem(resample(fixed, grid), smoothed(moving, grid.spacing[grid.axes].min()), start)
    warp = Warp(np.eye(4), _solve(backend, "deform", problem, (max(3, effort.iterations[-1] // 3),), "stiff"), grid)
    return sample(indices, warp.indices(fixed.grid, fixed.grid))


def _problem(fixed: Volume, moving: Volume, indices: Array) -> Problem:
    return Problem(fixed.array.clip(0, 1), sample(moving.array, indices).clip(0, 1), inside(indices, moving.grid.shape))


def _levels(grid: Grid, iterations: tuple[int, ...]) -> tuple[int, ...]:
    """As many pyramid levels as leave the coarsest a usable size; further ones repeat the first count."""
    sides = np.array(grid.shape)[grid.axes]
    count = 1 + int(max(0, min(np.log2(sides.min() / 4), np.log2(np.median(sides) / _LEAST_SIDE))))
    levels = (iterations[0],) * count + iterations
    return levels[-count:] if count > 1 else (max(iterations),)


def _solve(backend: str, stage: str, problem: Problem, *arguments: object) -> Array:
    try:
        result = getattr(load_backend(backend), stage)(problem, *arguments)
    except RuntimeError as error:
        raise RegistrationError(f"{backend} gave up ({str(error).strip().splitlines()[-1]})") from None
    if not np.isfinite(result).all():
        raise RegistrationError(f"{backend} did not converge")
    return np.asarray(result)
