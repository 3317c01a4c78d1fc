"""A structure that is given as sections on parallel planes, as contours or as masks, and drawing it on any grid."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .grid import Array, Box, Grid, Volume, is_empty, transform_points
from .polygons import are_pixel_chains, filled, filled_chains
from .resample import index_matrix, resample_nearest
from .stack import in_runs

THICKEST_SLICE_MM = 12.5
"""Sections that lie farther apart are never taken for neighbours, unless the scan's own slices do."""
_PARALLEL = 3e-3
"""Radians."""
_ON_A_SLICE = 0.15
"""In slices."""
_MOST_OBLIQUE_VOXELS = 30_000_000
_NOWHERE = (slice(0, 0),) * 3


@dataclass(frozen=True, eq=False)
class Contours:
    """The closed contours on one plane, each as (3, n) millimetres."""

    polygons: list[Array]
    exclusive: bool = False

    @functools.cached_property
    def points(self) -> Array:
        return np.concatenate(self.polygons, axis=1)

    def in_pixels(self, grid: Grid) -> list[Array]:
        """Give the polygons in pixels, rounded so that a point that is meant to lie on a centre or half way does."""
        inverse = np.linalg.inv(grid.affine)
        return [transform_points(inverse, polygon)[1:].round(4) for polygon in self.polygons]


@dataclass(frozen=True, eq=False)
class Pixels:
    """A mask on one plane."""

    mask: Volume

    @functools.cached_property
    def points(self) -> Array:
        """The corners of the mask's box."""
        _, rows, columns = self.mask.grid.shape
        corners = [[0, 0, 0, 0], [-0.5, -0.5, rows - 0.5, rows - 0.5], [-0.5, columns - 0.5] * 2]
        return transform_points(self.mask.grid.affine, np.array(corners))

    def on(self, grid: Grid) -> Array:
        """Give the nearest pixel for each row and column of a grid that is parallel to it."""
        matrix = np.linalg.inv(index_matrix(grid, self.mask.grid)[1:, 1:])
        return ndimage.affine_transform(
            self.mask.array[0], matrix[:2, :2], matrix[:2, 2] + 1e-6, grid.shape[1:], order=0, mode="grid-constant"
        )


@dataclass(frozen=True)
class Spacing:
    """What is known of the slices on which a structure was drawn."""

    gap: float
    """The distance between them in millimetres; 0 if it is unknown."""
    certain: bool = False
    """Whether the file states that gap or shows it repeatedly. Two sections alone may as well be two islands."""
    slice_count: int = 0
    """How many there were, if the file lists them."""
    may_skip: bool = False
    """Whether a person may have drawn on every second or third slice only."""
    keeps_gaps: bool = False
    """Whether a structure that mostly skips the scan's slices is left so, for the caller to complete."""


@dataclass(frozen=True, eq=False)
class Drawing:
    box: Box
    mask: Array
    """Within the box."""
    filled_in: bool = False
    """Whether slices that had been skipped were interpolated."""


@dataclass(frozen=True, eq=False)
class _Slabs:
    """The part of a grid's first axis that each section stands for, in voxels: from `low` up to but not `high`."""

    centres: Array
    low: Array
    high: Array
    joined: Array
    """For each gap, whether the structure goes on through it."""
    filled_in: bool


@dataclass(frozen=True, eq=False)
class Sections:
    planes: Sequence[Contours | Pixels]
    normal: Array
    spacing: Spacing

    @functools.cached_property
    def points(self) -> Array:
        """(3, n) millimetres that span the structure."""
        return np.concatenate([np.empty((3, 0)), *(plane.points for plane in self.planes)], axis=1)

    def draw(self, grid: Grid, acquired: Sequence[float] = ()) -> Drawing:
        """Give the voxels whose centres lie in the structure.

        Each section stands for a slab that reaches half way to its neighbours. Between two contours the outline is
        interpolated by signed distance (Raya and Udupa, IEEE TMI 9(1), 1990); of masks, the nearest counts.
        `acquired` says where along its first axis the scan's slices lay, if the grid was resampled from them.
        """
        if not self.planes:
            return Drawing(_NOWHERE, np.zeros((0, 0, 0), bool))
        cosines = np.abs(self.normal @ grid.affine[:3, :3]) / grid.spacing
        axis = int(cosines.argmax())
        if np.delete(cosines, axis).max() > _PARALLEL:
            return self._draw_oblique(grid)
        order = [axis, *(other for other in range(3) if other != axis)]
        turned = Grid(tuple(grid.shape[k] for k in order), grid.affine[:, [*order, 3]])
        slices = np.array(acquired) if len(acquired) and axis == 0 else np.arange(turned.shape[0], dtype=float)
        drawing = self._draw_parallel(turned, slices)
        back = np.argsort(order).tolist()
        return Drawing(tuple(drawing.box[k] for k in back), drawing.mask.transpose(back), drawing.filled_in)

    def _draw_oblique(self, grid: Grid) -> Drawing:
        """Draw by way of a finer grid that is parallel to the sections."""
        reach = max(self.spacing.gap, grid.spacing.max()) * self.normal[:, None]
        box = grid.box_around(np.concatenate([self.points - reach, self.points + reach], axis=1))
        if is_empty(box):
            return Drawing(_NOWHERE, np.zeros((0, 0, 0), bool))
        part = grid.crop(box)
        axes = axes_across(self.normal)
        corners = axes.T @ part.corners()
        extent = np.ptp(corners, axis=1) + grid.spacing.min()
        size = max(grid.spacing.min() / 3, (extent.prod() / _MOST_OBLIQUE_VOXELS) ** (1 / 3))
        affine = np.eye(4)
        affine[:3, :3] = axes * size
        affine[:3, 3] = axes @ corners.min(axis=1)
        fine = Grid(tuple(np.ceil(extent / size + 1).astype(int).tolist()), affine)
        drawing = self._draw_parallel(fine, None, self.spacing.gap or grid.spacing.max())
        if is_empty(drawing.box):
            return drawing
        mask = resample_nearest(Volume(drawing.mask.astype(np.uint8), fine.crop(drawing.box)), part)
        return Drawing(box, mask > 0, drawing.filled_in)

    def _draw_parallel(self, grid: Grid, slices: Array | None, gap: float = 0) -> Drawing:
        """Draw on a grid whose first axis crosses the sections. `slices` are the scan's, as indices on that axis."""
        inverse = np.linalg.inv(grid.affine)
        heights = np.array([transform_points(inverse, plane.points.mean(axis=1))[0] for plane in self.planes])
        order = np.argsort(heights, kind="stable").tolist()
        thickness = float(abs(self.normal @ grid.affine[:3, 0]))
        slabs = _slabs(heights[order], slices, self.spacing, (gap or self.spacing.gap) / thickness, thickness)
        first, stop = np.clip(np.ceil(np.round([slabs.low[0], slabs.high[-1]], 3)), 0, grid.shape[0]).astype(int)
        box = (slice(int(first), int(stop)), *grid.box_around(self.points)[1:])
        if is_empty(box):
            return Drawing(_NOWHERE, np.zeros((0, 0, 0), bool))
        part = grid.crop(box)
        fill = self._filler(part)
        section = functools.lru_cache(maxsize=2)(lambda k: _Section(fill(self.planes[order[k]]), part.spacing[1:]))
        interpolate = isinstance(self.planes[0], Contours)
        mask = np.zeros(part.shape, bool)
        for z in range(first, stop):
            nearest = int(np.searchsorted(slabs.low.round(3), z, side="right")) - 1
            if z >= slabs.high[nearest].round(3):
                continue
            offset = z - slabs.centres[nearest]
            other = nearest + int(np.sign(offset))
            if interpolate and abs(offset) > 0.01 and 0 <= other < len(order) and slabs.joined[min(nearest, other)]:
                share = offset / (slabs.centres[other] - slabs.centres[nearest])
                mask[z - first] = section(nearest).toward(section(other), share)
            else:
                mask[z - first] = section(nearest).mask
        return Drawing(box, mask, slabs.filled_in)

    def _filler(self, grid: Grid) -> Callable[[Contours | Pixels], Array]:
        contours = [plane for plane in self.planes if isinstance(plane, Contours)]
        polygons = {plane: plane.in_pixels(grid) for plane in contours}
        chains = are_pixel_chains([polygon for own in polygons.values() for polygon in own])

        def fill(plane: Contours | Pixels) -> Array:
            if isinstance(plane, Pixels):
                return plane.on(grid) > 0
            if chains:
                return filled_chains(polygons[plane], grid.shape[1:])
            return filled(polygons[plane], grid.shape[1:], plane.exclusive)

        return fill


def axes_across(normal: Array) -> Array:
    """Give orthonormal columns: the normal, and two in its plane that lie near the patient's axes."""
    nearest = np.eye(3)[np.argsort(np.abs(normal), kind="stable")[:2].max()]
    along_row = nearest - (nearest @ normal) * normal
    along_row /= np.linalg.norm(along_row)
    return np.column_stack([normal, np.cross(along_row, normal), along_row])


def _slabs(heights: Array, slices: Array | None, spacing: Spacing, gap: float, thickness: float) -> _Slabs:
    """Find the slab of each section. `heights`, `slices` and `gap` are in voxels of `thickness` millimetres.

    Sections that lie on the scan's slices stand for those slices, unless they plainly come from a coarser series.
    """
    from_this_scan = slices is not None and (spacing.slice_count >= len(slices) or slices[-1] != len(slices) - 1)
    is_coarser = spacing.certain and gap > 1.5 and not from_this_scan
    on_slices = None if slices is None or is_coarser else _on_slices(heights, slices)
    if on_slices:
        centres, low, high = on_slices
        joined = np.isclose(high[:-1], low[1:])
    else:
        gap = gap or 1.0
        centres, low, high = heights, heights - gap / 2, heights + gap / 2
        joined = np.diff(heights) <= 1.5 * gap
    gaps = np.diff(centres)
    skipped = ~joined & in_runs(gaps) & (gaps * thickness <= THICKEST_SLICE_MM) & spacing.may_skip
    if spacing.keeps_gaps and on_slices and 2 * skipped.sum() > len(skipped):
        skipped[:] = False
    joined |= skipped
    middles = (centres[:-1] + centres[1:]) / 2
    low = np.r_[low[0], np.where(joined, middles, low[1:])]
    high = np.r_[np.where(joined, middles, high[:-1]), high[-1]]
    return _Slabs(centres, low, high, joined, bool(skipped.any()))


def _on_slices(heights: Array, slices: Array) -> tuple[Array, Array, Array] | None:
    """Give the centre and bounds of each section's slice; None unless each lies on a slice of its own."""
    far = 1e7  # beyond the scan, its slices are taken to go on evenly
    numbers = np.r_[-far, np.arange(len(slices)), len(slices) - 1 + far]
    places = np.r_[slices[0] - far, slices, slices[-1] + far]
    exact = np.interp(heights, places, numbers)
    nearest = np.round(exact)
    if np.abs(exact - nearest).max() > _ON_A_SLICE or (np.diff(nearest) < 1).any():
        return None
    centres, low, high = (np.interp(nearest + shift, numbers, places).round(6) for shift in (0, -0.5, 0.5))
    return centres, low, high


@dataclass(frozen=True, eq=False)
class _Section:
    mask: Array
    pixel_size: Array

    @functools.cached_property
    def distance(self) -> Array:
        """To the outline in millimetres; negative inside."""
        padded = np.pad(self.mask, 1)
        outside, inside = (ndimage.distance_transform_edt(side, self.pixel_size) for side in (~padded, padded))
        return (outside - inside)[1:-1, 1:-1]

    def toward(self, other: _Section, share: float) -> Array:
        """Interpolate this share of the way to another section, which is at most half.

        A piece that the other does not go on with keeps its shape, since it would else vanish at once.
        """
        pieces, _ = ndimage.label(self.mask)
        ending = self.mask & ~np.isin(pieces, pieces[other.mask])
        if not (self.mask & other.mask).any():
            return ending
        distance = (1 - share) * self.distance + share * other.distance
        return ending | np.where(np.abs(distance) < 1e-6, self.mask, distance < 0)
