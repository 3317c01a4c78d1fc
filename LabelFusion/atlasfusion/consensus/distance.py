"""Exact signed distances to a label, at chosen voxels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from ..geometry.grid import Array, Box, grow, union, whole


def box_of(points: Array) -> Box:
    """The smallest box around (n, 3) voxel indices."""
    return tuple(slice(int(column.min()), int(column.max()) + 1) for column in points.T)


@dataclass(frozen=True, eq=False)
class Shapes:
    """Label maps on one grid. Labels are indices from 0, the background."""

    maps: Sequence[Array]
    spacing: Array
    """Millimetres along (z, y, x)."""
    kernels: ModuleType

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.maps[0].shape)

    def points(self, voxels: Array) -> Array:
        """Flat positions as (n, 3) indices."""
        return np.stack(np.unravel_index(voxels, self.shape), axis=1)

    def distance(self, mask: Array, box: Box, points: Array) -> Array:
        """Euclidean millimetres from (n, 3) voxels to the nearest one of a mask, which is given within a box."""
        if not len(points):
            return np.zeros(0)
        return np.asarray(self.kernels.distance_to(mask, points - [s.start for s in box], self.spacing))

    def signed_distance(self, which: int, label: int, points: Array, extent: Box | None = None) -> Array:
        """Outside the label, millimetres to its nearest voxel; inside, minus those to the nearest other.

        The distance is at most the grid's diagonal, which is what it is to a label that is absent.

        Args:
            which: The label map's index.
            label: The label's index.
            points: (n, 3) voxel indices.
            extent: The label's bounding box, with which one pass does it. Without, the window grows until the
                answer lies in it.
        """
        labels = self.maps[which]
        margin = 1 if extent else 4
        within = labels[tuple(points.T)] == label
        result = np.empty(len(points))
        waiting = np.arange(len(points))
        while len(waiting):
            box = box_of(points[waiting])
            if extent:
                box = union([box, extent])
            box = grow(box, margin, self.shape)
            mask = labels[box] == label
            inner = waiting[within[waiting]]
            outer = waiting[~within[waiting]]
            result[outer] = self.distance(mask, box, points[outer])
            result[inner] = -self.distance(~mask, box, points[inner])
            if extent or box == whole(self.shape):
                break
            waiting = waiting[np.abs(result[waiting]) > margin * self.spacing.min()]
            margin *= 3
        diagonal = np.linalg.norm(self.shape * self.spacing)
        return np.clip(result, -diagonal, diagonal)
