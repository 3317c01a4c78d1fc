"""What a fit between two images is given, and how it fails."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk

from ..geometry.grid import Array


class RegistrationError(Exception):
    """One atlas could not be aligned. The message says why, as a phrase."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Two images in 0..1 on one grid of nearly cubic voxels. A fit works and answers in voxels."""

    fixed: Array
    moving: Array
    seen: Array
    """Where `moving` lies within its field of view, and neither image is blank where the other shows anatomy."""
    is_oversampled: bool = False
    """Whether the voxels are finer than the moving image's own."""

    @property
    def dimension(self) -> int:
        return 2 if self.fixed.shape[0] == 1 else 3

    def images(self) -> list[sitk.Image]:
        shape = self.fixed.shape[-self.dimension :]
        return [
            sitk.GetImageFromArray(a.reshape(shape).astype(np.float32)) for a in (self.fixed, self.moving, self.seen)
        ]

    def matrix(self, linear: Array, shift: Array) -> Array:
        """An ITK affine transform, which counts (x, y, z), as a 4 x 4 matrix on (z, y, x)."""
        matrix, first = np.eye(4), 3 - self.dimension
        matrix[first:3, first:3], matrix[first:3, 3] = linear[::-1, ::-1], shift[::-1]
        return matrix

    def displacement(self, field: sitk.Image) -> Array:
        """An ITK displacement field as (3, z, y, x)."""
        result = np.zeros((3, *self.fixed.shape), np.float32)
        result[3 - self.dimension :] = np.moveaxis(
            sitk.GetArrayViewFromImage(field).reshape(*self.fixed.shape, -1)[..., ::-1], -1, 0
        )
        return result
