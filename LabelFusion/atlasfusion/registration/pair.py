"""Registration of one image to another, once its pose is known: a search for large displacements, then a fine fit.

Blank is not anatomy: what a mask has removed from one image is left out of the comparison with the other.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.soft_labels import warp_labels
from ..geometry.filters import box_mean, maximum_filter, minimum_filter
from ..geometry.grid import Array, Box, Grid, Volume, is_empty, transform_points
from ..geometry.intensity import BLACK, blank
from ..geometry.labels import joined_to
from ..geometry.resample import Warp, index_field, index_matrix, inside, regridded, resample, sample, smoothed
from ..runtime.kernels import uses_numba
from .displacements import search_displacements, self_similarity
from .fine_fit import FixedLevel, Problem, ascend_correlation, demons, fit_rigid
from .pose_search import nearest_rotation
from .poses import find_part

# For telling what a mask has removed.
_MASK_VOXELS = 150_000
_WINDOW_SHARE = 0.06  # of the image's width, each way
_RIM_VOXELS = 2
_GREY = 0.03  # from here on, a voxel shows anatomy
_LOCAL_SHARE = 0.8  # of the rim within a window, across which the other image goes on
_OVERALL_SHARE = 0.65  # likewise, of all the rim

_RIGID_VOXELS = 48**3
_SEARCHES = ((20_000, 5), (100_000, 2))  # the most voxels of each level, and how many of them it looks each way
_LEAST_SEARCH_VOXEL = 2.0  # in the finest voxels of the scan
_LEAST_SIDE = 12  # voxels, on the coarsest level of a fit
_SLICE_LEVELS = 3
_SLICE_ITERATIONS = 6
_THICK_SLICES = 4  # times the finest voxel size
_LARGE_VOXELS = 3_000_000  # from here on the finest level, which is most of the time, gets half its iterations
_OVERSAMPLED = 1.1  # times finer than the moving image
_WITHOUT_MOMENTUM = 5 / 3  # times the iterations
_COMPILED_LEAD = 6  # times the voxels, in the same time
_COMPILED_FINER = 1.5  # than the cubic voxels that are as many as the scan's

# By the option `effort`.
_PLAIN_VOXELS = {"low": 400_000, "medium": 1_200_000, "high": 4_000_000}
_ITERATIONS = {"low": (12, 3), "medium": (24, 12), "high": (36, 24)}  # on the coarser level, and on the finest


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
        grid = fixed.grid.with_spacing(fixed.grid.spacing_for(_MASK_VOXELS))
        indices = index_field(moving.grid, grid, matrix)
        # Without blurring, which would spread the anatomy into the blank.
        here = regridded(fixed.array, fixed.grid, grid)
        there = sample(moving.array, indices)
        from_fixed = removed_part(here, np.where(inside(indices, moving.grid.shape), there, 0))
        from_moving = removed_part(there, here)
        carried = Grid(grid.shape, matrix @ grid.affine)
        return cls(
            Volume(from_fixed.astype(np.float32), grid) if from_fixed.any() else None,
            Volume(from_moving.astype(np.float32), carried) if from_moving.any() else None,
        )

    def kept(self, fixed: Grid, moving: Grid, indices: Array) -> Array:
        """Mark the fixed grid's voxels that were removed from neither image, given their indices in the moving one."""
        result = np.ones(fixed.shape, bool)
        if self.fixed:
            result &= regridded(self.fixed.array, self.fixed.grid, fixed) < 0.5
        if self.moving:
            result &= sample(self.moving.array, transform_points(index_matrix(self.moving.grid, moving), indices)) < 0.5
        return result


def removed_part(image: Array, other: Array) -> Array:
    """Find the blank of a normalised image where another, roughly aligned, shows that there was anatomy.

    That is where the other goes on across most of the blank's rim, nearby or overall: the scalp beside a stripped
    brain, or the face of a defaced head. Where both end at about one place, the outline is worth matching.
    """
    missing = blank(image)
    if not missing.any():
        return missing
    rim = missing & maximum_filter(~missing, 2 * _RIM_VOXELS + 1)
    shown = rim & (other > _GREY)
    removed = image <= BLACK
    if shown.sum() <= _OVERALL_SHARE * rim.sum():
        width = 2 * round(_WINDOW_SHARE * 2 * float(np.median(image.shape))) + 1
        removed &= box_mean(shown - np.float32(_LOCAL_SHARE) * rim, width) > 1e-4
    return removed & joined_to(missing, image <= BLACK) if removed.any() else removed  # with its thin parts


def most_fitted_voxels(effort: str) -> int:
    """Give the most voxels that the fine fit works on."""
    return _PLAIN_VOXELS[effort] * (_COMPILED_LEAD if uses_numba() else 1)


def footprint(fixed: Grid, part: Grid, matrix: Array) -> Box:
    """Give the box of the fixed grid that a part of the moving image lands on."""
    return fixed.box_around(transform_points(np.linalg.inv(matrix), part.corners()))


def find_rigid(fixed: Volume, moving: Volume, focus: Box) -> Array:
    """Find the rigid matrix from the fixed image's millimetres to the moving image's, for two scans of one person.

    The pose search finds the `focus` of the moving image. A second fit then reaches a fraction of a voxel: the whole
    images, or the focus alone if that is a small part.
    """
    found = find_part(fixed, moving, focus).matrix
    part = moving.grid.crop(focus)
    start = np.eye(4)
    start[:3, :3] = nearest_rotation(found[:3, :3])
    start[:3, 3] = part.centre - start[:3, :3] @ transform_points(np.linalg.inv(found), part.centre)

    box = footprint(fixed.grid, part if part.size < moving.grid.size / 8 else moving.grid, start)
    if is_empty(box) or (fixed.grid.crop(box).planar and not fixed.grid.planar):
        raise RegistrationError("its labels fall outside the scan")
    fixed = fixed.crop(box)
    grid = fixed.grid.with_spacing(fixed.grid.spacing_for(_RIGID_VOXELS))
    problem = _problem(resample(fixed, grid), _for_grid(moving, grid), index_field(moving.grid, grid, start))
    step = _solve(fit_rigid, problem, _level_count(grid))
    return np.asarray(start @ grid.affine @ step @ np.linalg.inv(grid.affine))


@dataclass(frozen=True, eq=False)
class SearchLevel:
    """The fixed image as one level of the search sees it. It serves every atlas."""

    image: Volume
    descriptor: Array
    radius: int


def search_levels(fixed: Volume) -> list[SearchLevel]:
    """Describe the fixed image on two coarse grids. A search on the first reaches a sixth of the image each way."""
    least = _LEAST_SEARCH_VOXEL * fixed.grid.spacing[fixed.grid.axes].min()
    dimension = int(fixed.grid.axes.sum())
    sizes = [(max(fixed.grid.spacing_for(voxels ** (dimension / 3)), least), r) for voxels, r in _SEARCHES]
    if sizes[0][0] < 1.2 * sizes[1][0]:  # a region this small has one scale only
        sizes = sizes[1:]
    levels: list[SearchLevel] = []
    for spacing, radius in reversed(sizes):
        fixed = resample(fixed, fixed.grid.with_spacing(spacing))
        image = Volume(fixed.array.clip(0, 1), fixed.grid)
        levels.insert(0, SearchLevel(image, self_similarity(image.array, np.ones(image.grid.shape, bool)), radius))
    return levels


def search_warp(levels: Sequence[SearchLevel], moving: Volume, matrix: Array, removed: Removed) -> tuple[Warp, Problem]:
    """Find a coarse warp from an affine, whatever the contrast. Also gives both images on its grid, aligned by it."""
    fixed = levels[-1].image
    finest = fixed.grid.spacing[fixed.grid.axes].mean()
    moving = resample(moving, moving.grid.with_spacing(max(0.8 * finest, moving.grid.spacing[moving.grid.axes].min())))

    warp: Warp | None = None
    for level in levels:
        grid = level.image.grid
        indices = warp.indices(grid, moving.grid) if warp else index_field(moving.grid, grid, matrix)
        problem = _problem(level.image, _for_grid(moving, grid), indices)
        # A descriptor reaches two voxels, and must not take the rim of a mask for the other image's skin.
        shared = minimum_filter(removed.kept(grid, moving.grid, indices), 5)
        of_moving = self_similarity(problem.moving, problem.seen & shared)
        shift = search_displacements(level.descriptor * shared.view(np.uint8), of_moving, level.radius)
        warp = warp.after(shift, grid) if warp else Warp(matrix, shift, grid)
    assert warp
    return warp, _problem(fixed, moving, warp.indices(fixed.grid, moving.grid), removed)


class FineView(NamedTuple):
    """The fixed image as the fine fit sees it. It serves every atlas."""

    image: Volume
    iterations: list[int]
    """On each level, from coarse to fine."""
    levels: list[FixedLevel]
    """For the compiled fit."""


def for_fine_fit(fixed: Volume, effort: str) -> FineView:
    """Resample the fixed image to nearly cubic voxels: as small as its finest side, if the effort allows so many."""
    grid = fixed.grid
    spacing = grid.spacing[grid.axes]
    # Across thick slices, more voxels would only be interpolated ones.
    voxels = _PLAIN_VOXELS[effort] if _has_thick_slices(grid) else most_fitted_voxels(effort)
    affordable = grid.spacing_for(1) / voxels ** (1 / len(spacing))
    useful = grid.spacing_for(np.inf) / (_COMPILED_FINER if uses_numba() else 1)
    grid = grid.with_spacing(max(spacing.min(), affordable, useful))
    image = resample(fixed, grid).array.clip(0, 1)
    iterations = list(_ITERATIONS[effort][: min(_level_count(grid), 2)])
    if grid.size >= _LARGE_VOXELS:
        iterations[-1] = math.ceil(iterations[-1] / 2)
    return FineView(Volume(image, grid), iterations, FixedLevel.pyramid(image, len(iterations)) if uses_numba() else [])


def _has_thick_slices(grid: Grid) -> bool:
    spacing = grid.spacing[grid.axes]
    return bool(spacing.max() > _THICK_SLICES * spacing.min())


def fine_fit(fixed: FineView, moving: Volume, start: Warp, removed: Removed, labels: Volume | None = None) -> Warp:
    """Refine a coarse warp by small steps. Given the moving image's `labels`, the compiled fit keeps near those."""
    grid, iterations = fixed.image.grid, list(fixed.iterations)
    if not fixed.levels:
        problem = _problem(fixed.image, _for_grid(moving, grid), start.indices(grid, moving.grid), removed)
        return start.after(_solve(demons, problem, [round(_WITHOUT_MOMENTUM * n) for n in iterations]), grid)
    is_finer = moving.grid.spacing_for(np.inf) > _OVERSAMPLED * grid.spacing_for(np.inf)
    is_oversampled = is_finer and grid.size < _LARGE_VOXELS and not _has_thick_slices(moving.grid)
    if is_oversampled:  # the same distance takes more steps
        iterations[-1] *= 2
    moved = sample(_for_grid(moving, grid).array, start.indices(grid, moving.grid))
    moved.clip(0, 1, out=moved)
    cells = grid.halved()
    indices = start.indices(cells, moving.grid)
    seen = inside(indices, moving.grid.shape) & removed.kept(cells, moving.grid, indices)
    outlines = None
    if labels:
        drawn = warp_labels(labels.array, indices, 0)
        outlines = (maximum_filter(drawn.winner, 3) != drawn.winner) | (drawn.runner_up_share > 0)
    shift = _solve(ascend_correlation, fixed.levels, moved, seen, iterations, outlines, is_oversampled)
    return start.after(shift, cells)


def search_and_deform(fixed: Volume, moving: Volume, matrix: Array, effort: str) -> Warp:
    """Search for large displacements and then fit finely, for images of one contrast."""
    removed = Removed.between(fixed, moving, matrix)
    coarse, _ = search_warp(search_levels(fixed), moving, matrix, removed)
    return fine_fit(for_fine_fit(fixed, effort), moving, coarse, removed)


def register_slices(fixed: Array, moving: Array) -> Array:
    """Find the (3, 1, y, x) shift, in pixels, from a (y, x) slice in 0..1 to its neighbour."""
    grid = Grid((1, *fixed.shape), np.eye(4))
    iterations = [_SLICE_ITERATIONS] * int(np.clip(np.log2(min(fixed.shape) / 3), 1, _SLICE_LEVELS))
    if not uses_numba():
        return demons(Problem(fixed[None], moving[None], np.ones(grid.shape, bool)), iterations)
    levels, cells = FixedLevel.pyramid(fixed[None], len(iterations)), grid.halved()
    return 2 * regridded(ascend_correlation(levels, moving[None], np.ones(cells.shape, bool), iterations), cells, grid)


def _for_grid(moving: Volume, grid: Grid) -> Volume:
    """Blur the moving image enough to be sampled on a grid."""
    return smoothed(moving, grid.spacing[grid.axes].min())


def _problem(fixed: Volume, moving: Volume, indices: Array, removed: Removed | None = None) -> Problem:
    seen = inside(indices, moving.grid.shape)
    if removed:
        seen &= removed.kept(fixed.grid, moving.grid, indices)
    return Problem(fixed.array.clip(0, 1), sample(moving.array, indices).clip(0, 1), seen)


def _level_count(grid: Grid) -> int:
    """Count the levels of a pyramid, each half the last, whose coarsest still has a usable size."""
    sides = np.array(grid.shape)[grid.axes]
    return 1 + int(max(0, min(np.log2(sides.min() / 4), np.log2(np.median(sides) / _LEAST_SIDE))))


def _solve(fit: Callable[..., Array], *arguments: object) -> Array:
    try:
        result = fit(*arguments)
    except RuntimeError as error:
        raise RegistrationError(f"SimpleITK gave up ({str(error).strip().splitlines()[-1]})") from None
    if not np.isfinite(result).all():
        raise RegistrationError("the registration did not converge")
    return result
