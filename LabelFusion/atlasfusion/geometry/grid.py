"""Grids and volumes as the numerics see them: always three axes, in array order (z, y, x)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from ..runtime.job import Checkpoints

Array = NDArray[Any]
Box = tuple[slice, ...]
"""A range of voxels along each of (z, y, x), with which an array can be indexed."""

# Headers are often stored in single precision or rounded by other programs.
_SAME_PLACE_IN_VOXELS = 0.02


@dataclass(frozen=True, eq=False)
class Grid:
    """`affine` takes a (z, y, x) index to millimetres, in the order (S, P, L)."""

    shape: tuple[int, ...]
    affine: Array

    @property
    def spacing(self) -> Array:
        """The voxel size in millimetres along each axis."""
        return np.asarray(np.sqrt(np.square(self.affine[:3, :3]).sum(axis=0)))

    @property
    def extent(self) -> Array:
        """In millimetres along each axis."""
        return self.spacing * self.shape

    @property
    def size(self) -> int:
        """The number of voxels."""
        return math.prod(self.shape)

    @property
    def planar(self) -> bool:
        """Whether it is a single slice."""
        return self.shape[0] == 1

    @property
    def axes(self) -> Array:
        """Which axes have any extent."""
        return np.array([not self.planar, True, True])

    @property
    def centre(self) -> Array:
        """In millimetres."""
        return transform_points(self.affine, (np.array(self.shape) - 1) / 2)

    def corners(self) -> Array:
        """Give the centres of the corner voxels in millimetres, as (3, 8)."""
        indices = np.array(list(itertools.product(*[(0, n - 1) for n in self.shape]))).T
        return transform_points(self.affine, indices)

    def crop(self, box: Box) -> Grid:
        """Give the grid of a box's voxels, which stay where they are in space."""
        start = translation([s.start for s in box])
        return Grid(tuple(s.stop - s.start for s in box), self.affine @ start)

    def same_as(self, other: Grid) -> bool:
        """Tell whether the shapes are equal, and the corners lie within a fiftieth of a voxel of each other."""
        distance = np.abs(self.corners() - other.corners()).max()
        return self.shape == other.shape and distance <= _SAME_PLACE_IN_VOXELS * self.spacing.min()

    def box_around(self, points: Array) -> Box:
        """Give the voxels that cover (3, n) points in millimetres; it may be empty."""
        indices = transform_points(np.linalg.inv(self.affine), points)
        low = np.clip(np.floor(indices.min(axis=1) + 1e-6), 0, self.shape).astype(int)
        high = np.clip(np.ceil(indices.max(axis=1) - 1e-6) + 1, low, self.shape).astype(int)
        return tuple(slice(int(a), int(b)) for a, b in zip(low, high, strict=True))

    def with_spacing(self, millimetres: float) -> Grid:
        """Give the same field of view in nearly cubic voxels; this very grid if it is close to that."""
        if np.allclose(self.spacing[self.axes], millimetres, rtol=0.1):
            return self
        wanted = np.maximum(np.round(self.extent / millimetres), 4)
        shape = np.where(self.axes, wanted, 1).astype(int)
        step = np.array(self.shape) / shape
        return self.rescaled(shape, step)

    def rescaled(self, shape: Array, step: Array) -> Grid:
        """Make the grid of this shape that starts at the same corner, with voxels `step` times as long on each axis."""
        return Grid(tuple(shape.tolist()), self.affine @ translation((step - 1) / 2) @ np.diag([*step, 1]))

    def halved(self) -> Grid:
        """Give the grid of cells of two voxels each way. An axis of odd length reaches one voxel further."""
        step = np.where(self.axes, 2, 1)
        shape = -(-np.array(self.shape) // step)
        return self.rescaled(shape, step)

    def spacing_for(self, voxels: float) -> float:
        """Give the cubic voxel size that gives about this many voxels, but no more than there are."""
        extent = float(np.prod(self.extent[self.axes]))
        return float((extent / min(voxels, self.size)) ** (1 / self.axes.sum()))

    def radii(self, radius: int) -> tuple[int, ...]:
        """Convert a radius in voxels of the finest axis to the nearest whole radius along each axis.

        Where slices are over three times as thick, it counts thirds of a slice, up to twice the finest voxel. A patch
        would otherwise be a few pixels of one slice, too few to tell tissues apart.
        """
        spacing = self.spacing[self.axes]
        unit = np.clip(spacing.max() / 3, spacing.min(), 2 * spacing.min())
        scaled = np.floor(radius * unit / self.spacing + 0.5)
        return tuple(np.where(self.axes, scaled, 0).astype(int).tolist())


@dataclass(frozen=True, eq=False)
class Volume:
    """Values on a grid. Channels, if any, are the leading axis."""

    array: Array
    grid: Grid
    cache: Checkpoints | None = None
    """Where what is `derived` from these very values is kept. Only a library's images and labels have one."""

    def crop(self, box: Box) -> Volume:
        return Volume(self.array[..., box[0], box[1], box[2]], self.grid.crop(box))

    def channel(self, index: int) -> Volume:
        return Volume(self.array[index], self.grid)


def translation(shift: Sequence[float] | Array) -> Array:
    """Give the 4 x 4 matrix that adds this shift."""
    matrix = np.eye(4)
    matrix[:3, 3] = shift
    return matrix


def transform_points(matrix: Array, points: Array | Sequence[Array]) -> Array:
    """Apply a 4 x 4 matrix to points whose first axis holds the three coordinates."""
    z, y, x = points[0], points[1], points[2]
    shape = np.broadcast_shapes(np.shape(z), np.shape(y), np.shape(x))
    moved = np.empty((3, *shape), np.result_type(z, y, x, 1.0))
    for axis, (by_z, by_y, by_x, shift) in enumerate(matrix[:3].tolist()):
        # In this order, only the last sum is of full size when the coordinates are sparse.
        np.add(by_z * z + shift + by_y * y, by_x * x, out=moved[axis, ...])
    return moved


def whole(shape: Sequence[int]) -> Box:
    """Give the box of all voxels."""
    return tuple(slice(0, n) for n in shape)


def bounding_box(mask: Array) -> Box:
    """Give the smallest box around the non-zero voxels; empty if there are none."""
    rows = np.asarray(mask.any(axis=2))
    profiles = (rows.any(axis=1), rows.any(axis=0), mask.any(axis=(0, 1)))
    occupied = [np.flatnonzero(profile) for profile in profiles]
    return tuple(slice(int(indices[0]), int(indices[-1]) + 1) if indices.size else slice(0, 0) for indices in occupied)


def is_empty(box: Box) -> bool:
    """Tell whether a box has no voxels."""
    return any(s.stop <= s.start for s in box)


def grow(box: Box, margin: int | Sequence[int] | Array, shape: Sequence[int]) -> Box:
    """Widen a box by a margin in voxels, one for all axes or one for each, but not beyond the shape."""
    margins = np.broadcast_to(margin, 3).tolist()
    return tuple(
        slice(max(0, side.start - width), min(length, side.stop + width))
        for side, width, length in zip(box, margins, shape, strict=True)
    )


def union(boxes: Iterable[Box]) -> Box:
    """Give the smallest box around all that are not empty; empty if there are none."""
    filled = [box for box in boxes if not is_empty(box)]
    if not filled:
        return (slice(0, 0),) * 3
    return tuple(
        slice(min(side.start for side in sides), max(side.stop for side in sides))
        for sides in zip(*filled, strict=True)
    )


def intersection(first: Box, second: Box) -> Box:
    """Give the voxels that are in both boxes; it may be empty."""
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))


def pasted(values: Array, region: Box, shape: Sequence[int], fill: float = 0) -> Array:
    full = np.full(shape, fill, values.dtype)
    full[region] = values
    return full


def spread_indices(count: int, most: int) -> Array:
    """Choose at most so many of `count` indices, by the golden ratio: a fixed stride would line up with the rows."""
    if count <= most:
        return np.arange(count)
    chosen = np.sort((np.arange(most) * (5**0.5 - 1) / 2 % 1 * count).astype(int))
    return chosen[np.diff(chosen, prepend=-1) > 0]
