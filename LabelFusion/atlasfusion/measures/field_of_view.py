"""Which structures the edge of a scan, or a mask, cuts.

Reaching a face is no cut by itself: a short-axis stack ends at the base of the heart, and so do the atlases' tracings.
The structure is whole if it ends as theirs do, by three tests:

- Its section on the face is not much wider. That catches a cut where it should taper.
- Little of the atlases' structure lands beyond the face. That catches one that goes on beyond a blunt end.
- It is not much shorter. That catches half a heart into which the registration has squeezed a whole one.

A mask cuts a structure if it leaves out a tenth of what the atlases put within the scan, and not only along its rim.
"""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..data.atlas import Atlas
from ..geometry.derived import derived
from ..geometry.filters import maximum_filter
from ..geometry.grid import Array, Grid, Volume, transform_points
from ..geometry.resample import inside

# Where a ball's cut face is these shares of its widest section, it has lost 0.2% and 6% of its volume. A tapering
# structure has lost more.
CUT = 0.1
DEEPLY_CUT = 0.5
MOST = 0.5
"""A structure of which this share is out of sight is cut, even if none of the rest was labelled."""

_BLUNTER = 2.0  # times the width of the atlases' end
_BEYOND_BLUNT_END = 0.25  # of the volume, for an end as wide as the widest section; in proportion for a narrower one
_LEAST_LENGTH = 0.67  # of the atlases'
_MASKED = 0.1
_FAR_MASKED = 0.05
_NEAR_VOXELS = 2  # registration alone puts a fifth of a thin structure outside a mask that hugs it
_POINTS = 500
# Multiples of these fill a cube of four dimensions evenly: one picks the voxel, and three a place within it.
_STRIDES = 1.1673039782614187 ** -np.arange(1.0, 5.0)


@dataclass(frozen=True, eq=False)
class Shapes:
    """An atlas's structures, as they lie on its own grid."""

    labels: list[int]
    grid: Grid
    points: Array
    """(3, structures, n), in millimetres. They fill the voxels, so a share of them can be part of a thick slice."""
    ends: Array
    """(structures, 3, 2): the width of both ends along each axis, as `_ends` gives it."""
    lengths: Array
    """(structures, 3): along each axis, as `_lengths` gives them."""
    sizes: Array
    """(structures): volumes in mm³, or areas in 2D. NaN for a tracing in part."""

    @classmethod
    def of(cls, atlas: Atlas) -> Shapes:
        return _shapes(atlas.labels, atlas.ignored is not None)


@derived
def _shapes(labels: Volume, is_traced_in_part: bool) -> Shapes:
    grid, parts = labels.grid, _parts(labels)
    voxel = np.prod(grid.spacing[grid.axes])
    points = [_points(part, grid.axes) for part in parts.values()]
    ends = np.reshape([_ends(part.array) for part in parts.values()], (-1, 3, 2))
    return Shapes(
        list(parts),
        grid,
        np.array(points, np.float32).reshape(-1, 3, _POINTS).swapaxes(0, 1),
        0 * ends if is_traced_in_part else ends,  # such a tracing does not show how a structure ends
        np.reshape([_lengths(own, grid) for own in points], (-1, 3)),
        np.array([np.nan if is_traced_in_part else part.array.sum() * voxel for part in parts.values()]),
    )


@dataclass(frozen=True, eq=False)
class Landing:
    """Where an atlas's structures lie in a scan, or beyond it."""

    shapes: Shapes
    points: Array
    """Those of the shapes, in the scan's millimetres."""

    @classmethod
    def unmoved(cls, atlas: Atlas) -> Landing:
        shapes = Shapes.of(atlas)
        return cls(shapes, shapes.points)

    def indices(self, grid: Grid) -> Array:
        return transform_points(np.linalg.inv(grid.affine), self.points)

    def axis_along(self, grid: Grid, axis: int) -> tuple[int, bool]:
        """Find the atlas's axis that lies most nearly along one of the scan's, and whether it runs the other way."""
        own = _along_axes(self.shapes.points.reshape(3, -1), self.shapes.grid)
        there = self.indices(grid)[axis].ravel()
        slopes = np.linalg.lstsq(own.T - own.mean(axis=1), there - there.mean(), rcond=1e-4)[0]
        nearest = int(np.abs(slopes).argmax())
        return nearest, bool(slopes[nearest] < 0)


class _End(NamedTuple):
    """How a structure ends toward one face of a scan."""

    section: float
    """At that end, as a share of its widest."""
    length: float
    beyond: float
    """The share of its volume that lies beyond the face."""


def share_on_edge(labels: Array, label_count: int) -> Array:
    """Measure each label's area on a face of the array, as a share of its widest section parallel to that face.

    That is 0 for a structure that lies within the array, and near 0 for a tip that merely touches the edge. Of the six
    faces the worst counts.
    """
    return np.asarray(_shares_on_faces(labels, label_count).max(axis=(1, 2)))


def share_on_cutting_edge(labels: Volume, label_count: int, landings: Sequence[Landing]) -> Array:
    """Measure as `share_on_edge` does, but without the faces at which a structure ends as it does in the atlases."""
    grid = labels.grid
    shares = _shares_on_faces(labels.array, label_count)
    shares[shares < CUT] = 0
    parts = _parts(labels) if shares.any() else {}
    for axis in np.flatnonzero(shares.any(axis=(0, 2))).tolist():
        of_atlases = _ends_of_most(landings, grid, axis)
        for label, side in np.argwhere(shares[:, axis]).tolist():
            if ends := [own[label][side] for own in of_atlases if label in own]:
                usual = _End(*np.median(ends, axis=0))
                length = _lengths(_points(parts[label], grid.axes), grid)[axis]
                if _ends_alike(shares[label, axis, side], length, usual):
                    shares[label, axis, side] = 0
    return np.asarray(shares.max(axis=(1, 2)))


def _ends_alike(section: float, length: float, usual: _End) -> bool:
    """Tell whether a structure ends as in the atlases: no blunter, no shorter, and with little beyond the face.

    What lies beyond is not enough to go by: a registration can squeeze a whole heart into half of one.
    """
    return (
        section <= _BLUNTER * usual.section
        and usual.beyond <= _BEYOND_BLUNT_END * usual.section
        and length >= _LEAST_LENGTH * usual.length
    )


def _ends_of_most(landings: Sequence[Landing], grid: Grid, axis: int) -> list[dict[int, list[_End]]]:
    """Give the ends in the atlases that lie the commonest way along an axis. One on its side shows other ends."""
    ways = [landing.axis_along(grid, axis) for landing in landings]
    commonest = statistics.multimode(ways)
    return [_ends_in(own, grid, axis, *way) for own, way in zip(landings, ways, strict=True) if way in commonest]


def _ends_in(landing: Landing, grid: Grid, axis: int, own_axis: int, is_reversed: bool) -> dict[int, list[_End]]:
    """Give by label how an atlas's structures end toward the first and the last face along an axis of a scan."""
    shapes = landing.shapes
    sections = shapes.ends[:, own_axis, :: -1 if is_reversed else 1]
    along = landing.indices(grid)[axis]
    beyond = np.mean([along < -0.5, along > grid.shape[axis] - 0.5], axis=2)
    return {
        label: [_End(sections[row, side], shapes.lengths[row, own_axis], beyond[side, row]) for side in (0, 1)]
        for row, label in enumerate(shapes.labels)
    }


def share_beyond(grid: Grid, label_count: int, landings: Sequence[Landing]) -> Array:
    """Give for each label the share that the atlases put outside a scan."""
    return _medians([(~inside(own.indices(grid), grid.shape)).mean(axis=1) for own in landings], landings, label_count)


def cut_by_mask(mask: Volume, label_count: int, landings: Sequence[Landing]) -> Array:
    """Tell for each label whether a mask leaves out more than a sliver of what the atlases put within the scan."""
    grid = mask.grid

    def left_out(kept: Array) -> Array:
        shares = []
        for landing in landings:
            indices = landing.indices(grid)
            in_view = inside(indices, grid.shape)
            is_kept = kept.take(np.ravel_multi_index(tuple(np.rint(indices).astype(int)), grid.shape, mode="clip"))
            shares.append((in_view & ~is_kept).sum(axis=1) / np.maximum(in_view.sum(axis=1), 1))
        return _medians(shares, landings, label_count)

    outside = left_out(mask.array)
    far_outside = left_out(maximum_filter(mask.array, [2 * radius + 1 for radius in grid.radii(_NEAR_VOXELS)]))
    return np.asarray((outside >= MOST) | ((outside >= _MASKED) & (far_outside >= _FAR_MASKED)))


def _medians(shares: Sequence[Array], landings: Sequence[Landing], label_count: int) -> Array:
    """Take each label's median share over the atlases that have it, or 0. `shares` is by atlas and structure."""
    by_label: list[list[float]] = [[] for _ in range(label_count)]
    for own, landing in zip(shares, landings, strict=True):
        for label, share in zip(landing.shapes.labels, own.tolist(), strict=True):
            by_label[label].append(share)
    return np.array([np.median(own or [0.0]) for own in by_label])


def _shares_on_faces(labels: Array, label_count: int) -> Array:
    """Give (labels, 3, 2) shares, on the first and the last face along each axis. An axis of one voxel has none."""
    shares = np.zeros((label_count, 3, 2))
    for axis in np.flatnonzero(np.array(labels.shape) > 1):
        slices = np.moveaxis(labels, axis, 0)
        on_faces = np.array([np.bincount(face.ravel(), minlength=label_count) for face in (slices[0], slices[-1])])
        if on_faces[:, 1:].any():
            widest = np.max([np.bincount(one.ravel(), minlength=label_count) for one in slices], axis=0)
            shares[1:, axis] = (on_faces / np.maximum(widest, 1)).T[1:]
    return shares


def _parts(labels: Volume) -> dict[int, Volume]:
    """Crop each structure's mask to its own box, by label."""
    boxes = enumerate(ndimage.find_objects(labels.array), 1)
    return {label: Volume(labels.array[box] == label, labels.grid.crop(box)) for label, box in boxes if box}


def _points(part: Volume, axes: Array) -> Array:
    """Spread points evenly through a structure, and within its voxels along the image's `axes`, as (3, n) mm."""
    voxels = np.flatnonzero(part.array)
    spread = (0.5 + _STRIDES[:, None] * np.arange(_POINTS)) % 1
    chosen = np.unravel_index(voxels[(len(voxels) * spread[0]).astype(int)], part.grid.shape)
    return transform_points(part.grid.affine, np.array(chosen) + (spread[1:] - 0.5) * axes[:, None])


def _ends(part: Array) -> list[Array]:
    """Average the two outermost sections, as a share of the widest. How much the last one alone catches is chance."""
    sections = [np.count_nonzero(part, axis=across) for across in ((1, 2), (0, 2), (0, 1))]
    return [np.array([along[:2].mean(), along[-2:].mean()]) / along.max() for along in sections]


def _lengths(points: Array, grid: Grid) -> Array:
    """Measure elongation along each axis: the points' standard deviation, over the root of that across the axis.

    By length alone a small heart is half of a large one. By length over width, a dilated one is half of a slim one.
    """
    axes = np.flatnonzero(grid.axes)
    along = _along_axes(points, grid)
    lengths = np.zeros(3)
    for axis in axes:
        across = np.atleast_2d(np.cov(along[axes[axes != axis]]))
        width = np.linalg.det(across) ** (0.5 / len(across))
        lengths[axis] = along[axis].std() / np.sqrt(width)
    return lengths


def _along_axes(points: Array, grid: Grid) -> Array:
    """Convert (3, n) points to millimetres along a grid's own axes."""
    return np.asarray(transform_points(np.linalg.inv(grid.affine), points) * grid.spacing[:, None])
