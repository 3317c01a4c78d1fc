"""What the network looks at: a plan derived from the library, and each scan's view under that plan.

The plan follows nnU-Net (Isensee et al., Nature Methods 2021). A view covers only the fusion's labels and a margin, at
the plan's voxel size, on one intensity scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.atlas import Atlas
from ..data.model import Plan
from ..data.soft_labels import SoftLabels
from ..geometry.filters import gaussian_filter, maximum_filter
from ..geometry.grid import Array, Box, Grid, Volume, bounding_box, grow, is_empty
from ..geometry.resample import regridded

MOST_STRUCTURES = 16
_THICK_SLICE = 2.5
_MOST_LABELLED_VOXELS = {2: 120_000, 3: 50_000}
_MOST_BOX_VOXELS = 1_000_000
FULL = 255
"""A share of 1, in the bytes in which shares are kept."""
_MARGIN_VOXELS = 12
_MARGIN_SLICES = 2
_NEAR_ENOUGH_RATIO = 1.25  # of voxel sizes; the network learns that much scaling, and resampling would only blur
_NEAR_VOXELS = 3
_LEAST_SPREAD = 0.01


def plan_for(atlases: Sequence[Atlas], label_count: int) -> Plan:
    """Derive the plan from a library's atlases.

    - The network learns the 16 largest structures, since its cost grows with their number.
    - It is 2D if the atlases are single slices, or their slices are at least 2.5 times as thick as their pixels.
    - It works at the atlases' median voxel size, made coarser until those structures fill at most 50 000 voxels
      (120 000 in 2D, where a patch sees farther), and the box around the labels at most a million.
    """
    grids = [atlas.labels.grid for atlas in atlases]
    spacing = np.median([grid.spacing for grid in grids], axis=0)
    volumes = np.mean([_volumes(atlas, label_count) for atlas in atlases], axis=0)
    largest = 1 + np.argsort(-volumes[1:], kind="stable")[:MOST_STRUCTURES]
    labels = sorted(int(label) for label in largest if volumes[label])

    slice_axis = None
    if grids[0].planar:
        slice_axis = 0
    elif spacing.max() >= _THICK_SLICE * np.median(spacing):
        slice_axis = int(spacing.argmax())

    resampled = np.arange(3) != slice_axis
    box = np.median([atlas.labels.grid.crop(bounding_box(atlas.labels.array)).extent.prod() for atlas in atlases])
    least_voxel = max(volumes[labels].sum() / _MOST_LABELLED_VOXELS[int(resampled.sum())], box / _MOST_BOX_VOXELS)
    while spacing.prod() < least_voxel:
        finest = spacing[resampled].min()
        spacing[resampled] = np.maximum(spacing[resampled], 1.05 * finest)
    return Plan(tuple(spacing.tolist()), slice_axis, len(atlases[0].image.array), tuple(labels))


def _volumes(atlas: Atlas, label_count: int) -> list[float]:
    """Measure each label, in cubic millimetres."""
    voxels = np.bincount(atlas.labels.array.ravel(), minlength=label_count)
    return list(voxels * atlas.labels.grid.spacing.prod())


@dataclass(frozen=True, eq=False)
class View:
    """The arrays have channels first, and then a 2D network's slice axis."""

    box: Box
    """What it covers of the grid that it was taken from."""
    image: Array
    """float16."""
    fusion: Array
    """uint8: the fusion's share for each of the plan's labels."""


@dataclass(frozen=True, eq=False)
class Example:
    """A view with its right answer."""

    view: View
    truth: Array
    """uint8: the shares of the background and of each of the plan's labels. All are 0 where nothing was traced."""


def view_of(image: Volume, fusion: SoftLabels, plan: Plan) -> View | None:
    """Give the view of a scan, on whose grid the fusion lies. None if the fusion has none of the plan's structures.

    Intensities become `asinh((I - median) / (2 median absolute deviation))`, both taken in and near the fusion's
    structures. That keeps the contrast of soft tissue beside bone or air.
    """
    labelled = bounding_box(np.isin(fusion.winner, plan.labels))
    if is_empty(labelled):
        return None
    step = np.array(plan.spacing) / image.grid.spacing
    step[np.maximum(step, 1 / step) < _NEAR_ENOUGH_RATIO] = 1
    margin = np.ceil(_MARGIN_VOXELS * step).astype(int)
    if plan.slice_axis is not None:
        step[plan.slice_axis] = 1
        margin[plan.slice_axis] = _MARGIN_SLICES
    box = grow(labelled, margin, image.grid.shape)
    fusion = fusion.crop(box)
    shape = tuple(np.maximum(np.round(fusion.shape / step), 1).astype(int).tolist())

    shares = np.stack([_as_bytes(_into_view(fusion.share_of(label), shape, plan)) for label in plan.labels])
    near = maximum_filter(shares.max(axis=0) > 0, 2 * _NEAR_VOXELS + 1)
    channels = [_standardised(_into_view(channel, shape, plan), near) for channel in image.crop(box).array]
    return View(box, np.stack(channels).astype(np.float16), shares)


def example_of(view: View, labels: Array, traced: Array, plan: Plan) -> Example:
    """Give a view with the true labels and the mask of where they can be trusted, both on the grid that it is from."""
    shape = np.moveaxis(view.image[0], 0, plan.slice_axis or 0).shape
    labels, traced = labels[view.box], traced[view.box]
    masks = [~np.isin(labels, plan.labels), *(labels == label for label in plan.labels)]
    return Example(view, np.stack([_as_bytes(_into_view(mask & traced, shape, plan)) for mask in masks]))


def out_of_view(values: Array, view: View, plan: Plan) -> Array:
    """Put one channel of a view back on the voxels of its box."""
    return _resized(np.moveaxis(values, 0, plan.slice_axis or 0), tuple(side.stop - side.start for side in view.box))


def _into_view(values: Array, shape: tuple[int, ...], plan: Plan) -> Array:
    return np.moveaxis(_resized(values, shape), plan.slice_axis or 0, 0)


def _resized(values: Array, shape: tuple[int, ...]) -> Array:
    """Resample to another number of voxels. Where they grow, each is about the mean of what it covers."""
    step = np.divide(values.shape, shape)
    blurred = gaussian_filter(values.astype(np.float32), np.sqrt(np.maximum(step**2 - 1, 0) / 12))
    grid = Grid(values.shape, np.eye(4))
    return regridded(blurred, grid, grid.rescaled(np.array(shape), step))


def _as_bytes(shares: Array) -> Array:
    return np.asarray(np.round(FULL * shares).astype(np.uint8))


def _standardised(image: Array, near: Array) -> Array:
    """Scale as `view_of` says. Quartiles would leap where a quarter of the surroundings is air."""
    values = image[near] if near.any() else image
    median = np.median(values)
    spread = 2 * np.median(np.abs(values - median))
    return np.asarray(np.arcsinh((image - median) / max(spread, _LEAST_SPREAD)))
