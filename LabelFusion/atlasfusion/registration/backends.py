"""The choice of registration program, and what both are given."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from types import ModuleType
from typing import Literal

import numpy as np
import SimpleITK as sitk

from ..errors import bad_input
from ..geometry.grid import Array
from ..runtime.kernels import numba_works
from ..runtime.system import is_installed

Manner = Literal["supple", "stiff"]
"""A supple warp may be noisy, which averages out over many atlases. One that all share must be stiff."""


class RegistrationError(Exception):
    """One atlas could not be aligned. The message says why, as a phrase."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Two images in 0..1 on one grid of nearly cubic voxels. Backends work and answer in voxels."""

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


def other_backend() -> str:
    """The better of the programs that are not ours."""
    return "greedy" if is_installed("picsl_greedy") else "simpleitk"


def resolve_backend(choice: str) -> str:
    """Turn the `registration` option into "builtin", "greedy" or "simpleitk"."""
    if choice == "auto":
        return "builtin" if numba_works() else other_backend()
    if choice == "builtin" and not numba_works():
        raise bad_input("registration", "numba cannot be imported", "Install it, or choose 'auto'")
    if choice == "greedy" and not is_installed("picsl_greedy"):
        raise bad_input("registration", "picsl-greedy is not installed", "Install it, or choose 'auto'")
    return choice


def runs_in_threads(backend: str) -> bool:
    """The other programs keep global state, so each registration needs a process to itself."""
    return backend == "builtin"


def load_backend(name: str) -> ModuleType:
    """A module with `rigid(problem, iterations)` and `deform(problem, iterations, manner)`."""
    return importlib.import_module(f"{__package__}.with_{name}")
