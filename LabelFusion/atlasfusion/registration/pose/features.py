"""What poses are compared by: local contrast and edge strength, on a pyramid of coarse grids.

Both are scalars, so they turn with the image. Both are normalised locally, so a bias field, a gain and an offset
drop out. Edge strength also does not depend on which side of an edge is the brighter.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...geometry.filters import gaussian_filter, maximum_filter, minimum_filter
from ...geometry.grid import Array, Grid, Volume, bounding_box, grow, is_empty, translation, whole
from ...geometry.intensity import BLACK, blank
from ...geometry.resample import resample
from ...runtime.kernels import frozen

_DETAIL_VOXELS = 0.6
_SURROUND_VOXELS = 2.0
_NOISE_SHARE = 0.3
_FINEST_SHARE = 0.5
_BLANK_WEIGHT = 0.1  # enough for an outline to count where there is nothing else


@dataclass(frozen=True, eq=False)
class Features:
    """One level of an image's pyramid. All is zero where the image is blank."""

    values: Array
    """(z, y, x, 2, 4): for local contrast and for edge strength, the value and its slopes per voxel along z, y, x."""
    known: Array
    """(z, y, x): the share of each voxel that is not blank."""
    grid: Grid

    @functools.cached_property
    def channels(self) -> Array:
        """The values as (z, y, x, 8)."""
        return frozen(self.values.reshape(*self.grid.shape, 8))

    @functools.cached_property
    def to_index(self) -> Array:
        """From millimetres to indices, as 3 x 4."""
        return np.linalg.inv(self.grid.affine)[:3]

    @functools.cached_property
    def voxel(self) -> float:
        """The mean voxel size in millimetres."""
        return float(self.grid.spacing[self.grid.axes].mean())


def feature_pyramid(image: Volume, spacings: Sequence[float]) -> list[Features]:
    """The features of an image in 0..1 at each of these voxel sizes in millimetres, which rise."""
    grid = _coarse_grid(image.grid, spacings[0])
    grey = resample(Volume(image.array.clip(0, 1), image.grid), grid)
    known = np.ones(grid.shape, np.float32)
    if (missing := blank(grey.array)).any():
        black = resample(Volume((image.array <= BLACK).astype(np.float32), image.grid), grid).array
        known = (1 - black * maximum_filter(missing, 5)).clip(0, 1)
    content = bounding_box(known > 0.5)
    content = whole(grid.shape) if is_empty(content) else grow(content, 2, grid.shape)
    grey = grey.crop(content)
    known = known[content]
    # The rim of a mask is a strong edge and no anatomy.
    inner = minimum_filter(known > 0.5, 3).astype(np.float32)
    edges = np.linalg.norm(_slopes(grey.array / np.maximum(known, 0.5)), axis=0) * inner
    fine = [Volume(array, grey.grid) for array in (grey.array, known, edges, inner)]

    levels = []
    for spacing in spacings:
        grid = _coarse_grid(grey.grid, spacing)
        brightness, weight, steepness, inner_weight = (resample(volume, grid).array for volume in fine)
        values = np.empty((*grid.shape, 2, 4), np.float32)
        contrast = _normalised_locally(brightness, weight + _BLANK_WEIGHT * (1 - weight), weight)
        strength = _normalised_locally(steepness, inner_weight, inner_weight)
        for channel, (feature, share) in enumerate([(contrast, weight), (strength, inner_weight)]):
            values[..., channel, 0] = feature * share
            values[..., channel, 1:] = np.moveaxis(_slopes(feature) * share, 0, -1)
        levels.append(Features(values, weight, grid))
    return levels


def _coarse_grid(grid: Grid, spacing: float) -> Grid:
    """In voxels of about this size, even across a sliver: in finer ones, a pattern would be huge."""
    coarse = grid.with_spacing(spacing)
    too_fine = grid.axes & (coarse.spacing < _FINEST_SHARE * spacing)
    if not too_fine.any():
        return coarse
    shape = np.where(too_fine, 2, coarse.shape)
    stretch = np.diag(
        [*np.where(too_fine, np.maximum(coarse.extent / 2, _FINEST_SHARE * spacing) / coarse.spacing, 1), 1]
    )
    centred = translation((np.array(coarse.shape) - 1) / 2) @ stretch @ translation((1 - shape) / 2)
    return Grid(tuple(shape.tolist()), coarse.affine @ centred)


def _normalised_locally(values: Array, weight: Array, known: Array) -> Array:
    """A difference of Gaussians over its local root mean square, with a floor that keeps noise small.

    The values come multiplied by their `weight` (normalised convolution). The floor is a share of the usual root
    mean square where the image is `known`.
    """
    blurred = functools.partial(gaussian_filter, truncate=2.5)
    surround = blurred(weight, _SURROUND_VOXELS) + 1e-3
    band = blurred(values, _DETAIL_VOXELS) / (blurred(weight, _DETAIL_VOXELS) + 1e-3)
    band -= blurred(values, _SURROUND_VOXELS) / surround
    power = blurred(weight * band**2, _SURROUND_VOXELS) / surround
    usual = float((np.sqrt(power) * known).sum(dtype=np.float64) / (known.sum(dtype=np.float64) + 1e-9))
    return np.asarray(band / np.sqrt(power + (_NOISE_SHARE * usual) ** 2 + 1e-10))


def _slopes(values: Array) -> Array:
    """Central differences along z, y and x; zero across a single slice."""
    return np.stack(
        [np.gradient(values, axis=axis) if n > 1 else np.zeros_like(values) for axis, n in enumerate(values.shape)]
    )
