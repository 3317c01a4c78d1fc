"""What poses are compared by: an image's features, and an atlas's pattern, which is its features near its labels.

The features are local contrast and edge strength, on a pyramid of coarse grids. Both are scalars, so they turn with the
image. Both are normalised locally, so a bias field, a gain and an offset drop out. Edge strength also does not depend
on which side of an edge is the brighter.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..geometry.derived import derived
from ..geometry.filters import gaussian_filter, maximum_filter, minimum_filter
from ..geometry.grid import (
    Array,
    Grid,
    Volume,
    bounding_box,
    grow,
    is_empty,
    spread_indices,
    transform_points,
    translation,
    whole,
)
from ..geometry.intensity import BLACK, blank
from ..geometry.resample import resample
from ..runtime.kernels import frozen
from .displacements import self_similarity

_DETAIL_VOXELS = 0.6
_SURROUND_VOXELS = 2.0
_NOISE_SHARE = 0.3
_FINEST_SHARE = 0.5
_BLANK_WEIGHT = 0.1  # enough for an outline to count where there is nothing else

_VOXELS_ACROSS = {3: 24, 2: 48}  # the labelled region in the finest view, by dimension
_REACH_VOXELS = (4.0, 2.5, 4.0, 5.0, 5.0)  # of each view beyond the labels, in its own voxels
_MOST_POINTS = (2500, 1000, 1000, 1000, 1000)
_LEAST_WEIGHT = 0.1
_RIM_VOXELS = 2
_RIM_WEIGHT = 0.15
_LEAST_CONTEXT_VOXELS = 800
_MOST_SCAN_VOXELS = 3_000_000
_MOST_LABEL_POINTS = 30_000
_TRIAL_VOXELS = 30_000
_OUTLINE_VOXELS = 8000


@dataclass(frozen=True, eq=False)
class Features:
    """One level of an image's pyramid. All is zero where the image is blank."""

    values: Array
    """(z, y, x, 2, 4): for local contrast and for edge strength, the value and its slopes per voxel along z, y, x."""
    known: Array
    """(z, y, x): the share of each voxel that is not blank."""
    grey: Volume

    @property
    def grid(self) -> Grid:
        return self.grey.grid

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
    """Give the features of an image in 0..1 at each of these voxel sizes in millimetres, which rise."""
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
        levels.append(Features(values, weight, Volume(brightness, grid)))
    return levels


def _coarse_grid(grid: Grid, spacing: float) -> Grid:
    """Make a grid with voxels of about this size, even across a sliver: in finer ones, a pattern would be huge."""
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
    """Give a difference of Gaussians over its local root mean square, with a floor that keeps noise small.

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


@dataclass(frozen=True, eq=False)
class View:
    """A pattern at one voxel size."""

    template: Volume
    """(2, z, y, x): the features times their weight, which falls off with the distance from the labels."""
    points: Array
    """(3, n): a sample of the weighted voxels, in millimetres from the pattern's centre."""
    weights: Array
    """(n,), summing to one."""
    values: Array
    """(n, 2): the features there."""

    @functools.cached_property
    def radius(self) -> float:
        """The points' root mean square distance from the centre along one axis, in millimetres."""
        grid = self.template.grid
        spread = np.sqrt(self.weights @ np.square(self.points).sum(axis=0) / grid.axes.sum())
        return float(spread + 1e-3 * grid.spacing[grid.axes].mean())

    @functools.cached_property
    def pairs(self) -> Array:
        """(10, n): the weighted products of (z, y, x, 1) with each other, without repeats.

        Lengths are in units of the radius, so that all of an affine's parameters move the points about equally far.
        """
        basis = np.vstack([self.points / np.float32(self.radius), np.ones_like(self.weights)])
        first, second = np.triu_indices(4)
        return frozen(basis[first] * basis[second] * self.weights)


class Outline(NamedTuple):
    """The place and size of all that an image shows, in millimetres: the moments of the root of its brightness."""

    centre: Array
    radius: float

    @classmethod
    def of(cls, image: Volume) -> Outline:
        grid = image.grid.with_spacing(image.grid.spacing_for(_OUTLINE_VOXELS))
        weights = np.sqrt(resample(image, grid).array.ravel().clip(1e-9, 1))
        points = transform_points(grid.affine, np.indices(grid.shape).reshape(3, -1))
        centre = np.average(points, axis=1, weights=weights)
        return cls(centre, float(np.sqrt(np.average(np.square(points.T - centre).sum(axis=1), weights=weights))))


@dataclass(frozen=True, eq=False)
class Pattern:
    """All that the search needs of one atlas."""

    views: list[View]
    """From fine to coarse."""
    centre: Array
    """Of the labels, in the atlas's millimetres."""
    structures: Array
    """The labels that the atlas has."""
    centroids: Array
    """(3, structures), in millimetres from the centre."""
    radii: Array
    """Each structure's radius of gyration in millimetres, or the size of a coarse voxel if that is more."""
    grid: Grid
    """The atlas's own."""
    size: float
    """Its `labelled_size`."""
    outline: Outline
    descriptor: Volume
    """The self-similarity of the labels and their surroundings, on which poses are tried."""
    weight: Array
    """Of each of the descriptor's voxels."""


@derived
def labelled_size(labels: Volume) -> float:
    """Give the side in mm of a cube as large as the labels' box. No side counts as under a quarter of another."""
    sides = labels.grid.crop(bounding_box(labels.array)).extent[labels.grid.axes]
    return float(np.prod(np.maximum(sides, sides.max() / 4)) ** (1 / len(sides)))


def view_spacings(scan: Grid, atlases: Sequence[Grid], sizes: Sequence[float]) -> tuple[float, ...]:
    """Give the voxel sizes of the views in millimetres, each twice the last.

    The first two show the labelled region. Coarser ones follow for as long as the atlases have surroundings to fill
    them, which tell a structure from its twin on the other side, or from the next of a row.
    """
    dimension = int(scan.axes.sum())
    native = float(np.median([grid.spacing[grid.axes].min() for grid in atlases]))
    finest = max(float(np.median(sizes)) / _VOXELS_ACROSS[dimension], native)
    if scan.size > _MOST_SCAN_VOXELS or scan.spacing_for(np.inf) > 2 * finest:
        finest = max(finest, scan.spacing_for(_MOST_SCAN_VOXELS) / (1 if scan.size > _MOST_SCAN_VOXELS else 2))
    finest = 2 ** (round(4 * np.log2(finest)) / 4)  # in steps, so that patterns serve for one scan after another
    content = float(np.median([np.prod(grid.extent[grid.axes]) for grid in atlases]))
    spacings = [finest * 2**level for level in range(len(_REACH_VOXELS))]
    return (*spacings[:2], *(s for s in spacings[2:] if content / s**dimension >= _LEAST_CONTEXT_VOXELS))


def make_pattern(image: Volume, labels: Volume, spacings: Sequence[float]) -> Pattern:
    """Give the pattern of an image in 0..1 and its labels, which are non-zero somewhere."""
    positions, values = labelled_points(labels)
    centre = positions.mean(axis=1)
    structures, centroids, radii = moments(positions - centre[:, None], values)

    reaches = [voxels * spacing for voxels, spacing in zip(_REACH_VOXELS, spacings, strict=False)]
    around = grow(
        bounding_box(labels.array), np.ceil(3 * max(reaches) / labels.grid.spacing).astype(int), labels.grid.shape
    )
    pyramid = feature_pyramid(image.crop(around), spacings)
    descriptor, weight = _trial_view(pyramid[0], positions, reaches[0])
    # The rim of a mask looks a little like any outer surface, and would draw a stripped brain toward the scalp.
    deep = minimum_filter(pyramid[0].known, 2 * _RIM_VOXELS + 1)
    pyramid[0] = replace(pyramid[0], known=np.maximum(deep, _RIM_WEIGHT * pyramid[0].known))
    views = [_view(*level, positions, centre) for level in zip(pyramid, reaches, _MOST_POINTS, strict=False)]
    radii, size = np.maximum(radii, spacings[1]), labelled_size(labels)
    return Pattern(views, centre, structures, centroids, radii, image.grid, size, Outline.of(image), descriptor, weight)


def _trial_view(features: Features, positions: Array, reach: float) -> tuple[Volume, Array]:
    """Describe the image near its labels on a small grid, and weigh its voxels. Blank ones have no weight."""
    grid = features.grid
    wider = _VOXELS_ACROSS[int(grid.axes.sum())] / _VOXELS_ACROSS[3]  # a slice's surroundings take more voxels
    grid = grid.crop(grow(grid.box_around(positions), round(2 * wider * _REACH_VOXELS[0]), grid.shape))
    grid = _coarse_grid(grid, grid.spacing_for(_TRIAL_VOXELS))
    grey, known = (
        resample(Volume(array, features.grid), grid).array for array in (features.grey.array, features.known)
    )
    weight = _nearness(grid, positions, wider * reach) * np.maximum(known, 1e-3)
    return Volume(self_similarity(grey, np.ones(grid.shape, bool)), grid), weight.astype(np.float32)


@derived
def labelled_points(labels: Volume) -> tuple[Array, Array]:
    """Give a sample of the labelled voxels: their (3, n) millimetres, and their labels."""
    inner = labels.crop(bounding_box(labels.array))
    voxels = np.flatnonzero(inner.array)
    indices = np.unravel_index(voxels[spread_indices(len(voxels), _MOST_LABEL_POINTS)], inner.grid.shape)
    return transform_points(inner.grid.affine, indices), inner.array[indices]


def moments(positions: Array, labels: Array) -> tuple[Array, Array, Array]:
    """Give the labels that occur among points, their (3, structures) centroids, and their radii of gyration."""
    structures, which, counts = np.unique(labels, return_inverse=True, return_counts=True)
    centroids = np.stack([np.bincount(which, along) / counts for along in positions])
    squares = np.square(positions - centroids[:, which]).sum(axis=0)
    return structures, centroids, np.sqrt(np.bincount(which, squares) / counts)


def _nearness(grid: Grid, labelled: Array, reach: float) -> Array:
    """Give a Gaussian without its tail, `reach` millimetres wide, of the distance to the nearest labelled position."""
    indices = np.rint(transform_points(np.linalg.inv(grid.affine), labelled)).astype(int)
    unlabelled = np.ones(grid.shape, bool)
    unlabelled[tuple(indices.clip(0, np.array(grid.shape)[:, None] - 1))] = False
    nearness = np.exp(-0.5 * (ndimage.distance_transform_edt(unlabelled, grid.spacing) / reach) ** 2)
    return np.where(nearness > _LEAST_WEIGHT, nearness, 0)


def _view(features: Features, reach: float, most_points: int, labelled: Array, centre: Array) -> View:
    """Weigh the features by their nearness to the labelled positions."""
    grid = features.grid
    weight = (_nearness(grid, labelled, reach) * np.maximum(features.known, 1e-3)).astype(np.float32)
    values = features.values[..., 0]
    template = Volume(np.moveaxis(values, -1, 0) * weight, grid).crop(bounding_box(weight > 0.01 * weight.max()))

    voxels = np.flatnonzero(weight > _LEAST_WEIGHT * weight.max())
    chosen = np.unravel_index(voxels[spread_indices(len(voxels), most_points)], grid.shape)
    points = transform_points(grid.affine, chosen) - centre[:, None]
    template = Volume(np.ascontiguousarray(template.array), template.grid)
    weights = weight[chosen] / weight[chosen].sum()
    return View(template, frozen(points.astype(np.float32)), frozen(weights), frozen(values[chosen]))
