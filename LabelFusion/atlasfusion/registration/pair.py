"""Registration of one image to another, once its pose is known: a search for large displacements, then a fine fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..geometry.filters import box_mean, maximum_filter, minimum_filter
from ..geometry.grid import Array, Box, Grid, Volume, is_empty, transform_points
from ..geometry.intensity import BLACK, blank
from ..geometry.resample import Warp, index_field, index_matrix, inside, regridded, resample, sample, smoothed
from ..runtime.kernels import resolve_kernels
from .displacements import UNKNOWN, search_displacements, self_similarity
from .fine_fit import Problem, ascend_correlation, demons, rigid
from .poses import find_part

_VOXELS = 150_000
_WINDOW_SHARE = 0.06
_RIM_VOXELS = 2
_GREY = 0.03
_LOCAL_SHARE = 0.8
_OVERALL_SHARE = 0.65

_RIGID_VOXELS = 48**3
_RIGID_ITERATIONS = (40, 30, 10)
_SEARCHES = ((20_000, 4), (100_000, 2))  # the most voxels of each round, and how many of them it looks each way
_LEAST_SEARCH_VOXEL = 2.0  # in the finest voxels of the scan
_LEAST_SIDE = 12
_THICK_SLICES = 4  # times the finest voxel size
_LARGE_VOXELS = 3_000_000  # from here on the finest level, which is most of the time, gets half its iterations
_FINER = 1.1
_COMPILED_LEAD = 6  # times the voxels, in the same time
_COMPILED_FINER = 1.5  # than the cubic voxels that are as many as the scan's


# For each effort: the most voxels on the plain path, and the iterations from coarse to fine.
_EFFORTS = {"low": (400_000, (20, 4)), "medium": (1_200_000, (40, 20)), "high": (4_000_000, (60, 40))}


class RegistrationError(Exception):
    """One atlas could not be aligned. The message says why, as a phrase."""


@dataclass(frozen=True, eq=False)
class Removed:
    """The parts that were removed from one of two images and not from the other, as masks in each image's own space.

    They are settled once, at the affine. A deformation could otherwise stretch a stripped brain to the scalp, and
    then find nothing missing.
    """

    fixed: Volume | None = None
    moving: Volume | None = None

    @classmethod
    def between(cls, fixed: Volume, moving: Volume, matrix: Array) -> Removed:
        grid = fixed.grid.with_spacing(fixed.grid.spacing_for(_VOXELS))
        indices = index_field(moving.grid, grid, matrix)
        # Without blurring, which would spread the anatomy into the blank.
        here = regridded(fixed.array, fixed.grid, grid)
        there = sample(moving.array, indices)
        from_fixed = removed(here, np.where(inside(indices, moving.grid.shape), there, 0))
        from_moving = removed(there, here)
        carried = Grid(grid.shape, matrix @ grid.affine)
        return cls(
            Volume(from_fixed.astype(np.float32), grid) if from_fixed.any() else None,
            Volume(from_moving.astype(np.float32), carried) if from_moving.any() else None,
        )

    def kept(self, fixed: Grid, moving: Grid, indices: Array) -> Array:
        """The voxels of a grid in the fixed image that neither has lost, given their indices in the moving one."""
        result = np.ones(fixed.shape, bool)
        if self.fixed:
            result &= regridded(self.fixed.array, self.fixed.grid, fixed) < 0.5
        if self.moving:
            result &= sample(self.moving.array, transform_points(index_matrix(self.moving.grid, moving), indices)) < 0.5
        return result


def removed(image: Array, other: Array) -> Array:
    """The blank of a normalised image where another, roughly aligned, shows that there was anatomy.

    That is where the other goes on across most of the blank's rim, nearby or overall: the scalp beside a stripped
    brain, or the face of a defaced head. Where both end at about one place, the outline is worth matching.
    """
    missing = blank(image)
    if not missing.any():
        return missing
    rim = missing & maximum_filter(~missing, 2 * _RIM_VOXELS + 1)
    shown = rim & (other > _GREY)
    missing = ndimage.binary_propagation(missing, mask=image <= BLACK)  # with its thin parts
    if shown.sum() > _OVERALL_SHARE * rim.sum():
        return np.asarray(missing)
    width = 2 * round(_WINDOW_SHARE * 2 * float(np.median(image.shape))) + 1
    counts = [box_mean(mask.astype(np.float32), width) for mask in (shown, rim)]
    return np.asarray(missing & (counts[0] > _LOCAL_SHARE * counts[1] + 1e-4))


@dataclass(frozen=True)
class Effort:
    """How the fine fit is done, by the options `effort` and `kernels`."""

    level: str
    kernels: str

    @property
    def is_compiled(self) -> bool:
        return resolve_kernels(self.kernels) == "numba"

    @property
    def plain_voxels(self) -> int:
        return _EFFORTS[self.level][0]

    @property
    def voxels(self) -> int:
        """The most voxels that the fit works on."""
        return self.plain_voxels * (_COMPILED_LEAD if self.is_compiled else 1)

    @property
    def iterations(self) -> tuple[int, ...]:
        return _EFFORTS[self.level][1]


def footprint(fixed: Grid, part: Grid, matrix: Array) -> Box:
    """The box of the fixed grid that a part of the moving image lands on."""
    return fixed.box_around(transform_points(np.linalg.inv(matrix), part.corners()))


def find_rigid(fixed: Volume, moving: Volume, focus: Box) -> Array:
    """The rigid matrix from the fixed image's millimetres to the moving image's, between two scans of one person.

    The pose search finds the `focus` of the moving image. A second fit then reaches a fraction of a voxel: the whole
    images, or the focus alone if that is a small part.
    """
    found = find_part(fixed, moving, focus).matrix
    part = moving.grid.crop(focus)
    left, _, right = np.linalg.svd(found[:3, :3])
    start = np.eye(4)
    start[:3, :3] = left @ right
    start[:3, 3] = part.centre - start[:3, :3] @ transform_points(np.linalg.inv(found), part.centre)

    box = footprint(fixed.grid, part if part.size < moving.grid.size / 8 else moving.grid, start)
    if is_empty(box) or (fixed.grid.crop(box).planar and not fixed.grid.planar):
        raise RegistrationError("its labels fall outside the scan")
    fixed = fixed.crop(box)
    grid = fixed.grid.with_spacing(fixed.grid.spacing_for(_RIGID_VOXELS))
    problem = _problem(resample(fixed, grid), _for_grid(moving, grid), index_field(moving.grid, grid, start))
    step = _solve(rigid, problem, _levels(grid, _RIGID_ITERATIONS))
    return np.asarray(start @ grid.affine @ step @ np.linalg.inv(grid.affine))


@dataclass(frozen=True, eq=False)
class Round:
    """The fixed image as one round of the search sees it. It serves every atlas."""

    image: Volume
    descriptor: Array
    radius: int


def search_rounds(fixed: Volume) -> list[Round]:
    """The first round reaches about a seventh of the region's width each way, and the second refines it."""
    least = _LEAST_SEARCH_VOXEL * fixed.grid.spacing[fixed.grid.axes].min()
    dimension = int(fixed.grid.axes.sum())
    sizes = [(max(fixed.grid.spacing_for(voxels ** (dimension / 3)), least), r) for voxels, r in _SEARCHES]
    if sizes[0][0] < 1.2 * sizes[1][0]:  # a region this small has one scale only
        sizes = sizes[1:]
    rounds: list[Round] = []
    for spacing, radius in reversed(sizes):
        fixed = resample(fixed, fixed.grid.with_spacing(spacing))
        image = Volume(fixed.array.clip(0, 1), fixed.grid)
        rounds.insert(0, Round(image, self_similarity(image.array, np.ones(image.grid.shape, bool)), radius))
    return rounds


def search_warp(rounds: Sequence[Round], moving: Volume, matrix: Array, lost: Removed) -> tuple[Warp, Problem]:
    """A coarse warp from an affine, whatever the contrast; and the two images on its grid, as it aligns them."""
    fixed = rounds[-1].image
    finest = fixed.grid.spacing[fixed.grid.axes].mean()
    moving = resample(moving, moving.grid.with_spacing(max(0.8 * finest, moving.grid.spacing[moving.grid.axes].min())))

    warp = None
    for searched in rounds:
        grid = searched.image.grid
        indices = warp.indices(grid, moving.grid) if warp else index_field(moving.grid, grid, matrix)
        problem = _problem(searched.image, _for_grid(moving, grid), indices)
        # A descriptor reaches two voxels, and must not take the rim of a mask for the other image's skin.
        shared = minimum_filter(lost.kept(grid, moving.grid, indices), 5)
        of_moving = self_similarity(problem.moving, problem.seen & shared)
        shift = search_displacements(np.where(shared, searched.descriptor, UNKNOWN), of_moving, searched.radius)
        warp = warp.after(shift, grid) if warp else Warp(matrix, shift, grid)
    assert warp
    return warp, _problem(fixed, moving, warp.indices(fixed.grid, moving.grid), lost)


def for_fine_fit(fixed: Volume, effort: Effort) -> Volume:
    """The fixed image in nearly cubic voxels: as small as its finest side, if the effort allows so many."""
    grid = fixed.grid
    spacing = grid.spacing[grid.axes]
    # Across thick slices, more voxels would only be interpolated ones.
    voxels = effort.plain_voxels if _has_thick_slices(grid) else effort.voxels
    affordable = grid.spacing_for(1) / voxels ** (1 / len(spacing))
    useful = grid.spacing_for(np.inf) / (_COMPILED_FINER if effort.is_compiled else 1)
    return resample(fixed, grid.with_spacing(max(spacing.min(), affordable, useful)))


def _has_thick_slices(grid: Grid) -> bool:
    spacing = grid.spacing[grid.axes]
    return bool(spacing.max() > _THICK_SLICES * spacing.min())


def fine_fit(fixed: Volume, moving: Volume, start: Array | Warp, lost: Removed, effort: Effort) -> Warp:
    """Deform the moving image by small steps, on the grid that `for_fine_fit` gave the fixed image."""
    grid = fixed.grid
    indices = start.indices(grid, moving.grid) if isinstance(start, Warp) else index_field(moving.grid, grid, start)
    problem = _problem(fixed, _for_grid(moving, grid), indices, lost)
    del indices
    *coarse, finest = _levels(grid, effort.iterations)
    if isinstance(start, Warp):  # the search has done the coarsest levels' work
        coarse = coarse[-1:]
    is_finer = effort.is_compiled and moving.grid.spacing_for(np.inf) > _FINER * grid.spacing_for(np.inf)
    if grid.size >= _LARGE_VOXELS:
        finest = -(-finest // 2)
    elif is_finer and not _has_thick_slices(moving.grid):  # the same distance takes more steps
        finest *= 2
        problem = replace(problem, is_oversampled=True)
    if effort.is_compiled:
        shift, grid = _solve(ascend_correlation, problem, (*coarse, finest)), grid.halved()
    else:
        shift = _solve(demons, problem, (*coarse, finest))
    return start.after(shift, grid) if isinstance(start, Warp) else Warp(start, shift, grid)


def search_and_deform(fixed: Volume, moving: Volume, matrix: Array, effort: Effort) -> Warp:
    """Both stages, for images of one contrast."""
    lost = Removed.between(fixed, moving, matrix)
    coarse, _ = search_warp(search_rounds(fixed), moving, matrix, lost)
    return fine_fit(for_fine_fit(fixed, effort), moving, coarse, lost, effort)


def _for_grid(moving: Volume, grid: Grid) -> Volume:
    """Blurred enough to be sampled on a grid."""
    return smoothed(moving, grid.spacing[grid.axes].min())


def _problem(fixed: Volume, moving: Volume, indices: Array, lost: Removed | None = None) -> Problem:
    seen = inside(indices, moving.grid.shape)
    if lost:
        seen &= lost.kept(fixed.grid, moving.grid, indices)
    return Problem(fixed.array.clip(0, 1), sample(moving.array, indices).clip(0, 1), seen)


def _levels(grid: Grid, iterations: tuple[int, ...]) -> tuple[int, ...]:
    """As many pyramid levels as leave the coarsest a usable size; further ones repeat the first count."""
    sides = np.array(grid.shape)[grid.axes]
    count = 1 + int(max(0, min(np.log2(sides.min() / 4), np.log2(np.median(sides) / _LEAST_SIDE))))
    levels = (iterations[0],) * count + iterations
    return levels[-count:] if count > 1 else (max(iterations),)


def _solve(fit: Callable[[Problem, Sequence[int]], Array], problem: Problem, iterations: Sequence[int]) -> Array:
    try:
        result = fit(problem, iterations)
    except RuntimeError as error:
        raise RegistrationError(f"SimpleITK gave up ({str(error).strip().splitlines()[-1]})") from None
    if not np.isfinite(result).all():
        raise RegistrationError("the registration did not converge")
    return result
