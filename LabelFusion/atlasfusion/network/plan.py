"""Deriving what the network looks at from the library, after nnU-Net (Isensee et al., Nature Methods 2021)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..data.atlas import Atlas
from ..data.model import Plan
from ..geometry.grid import bounding_box

MOST_STRUCTURES = 16
_THICK_SLICE = 2.5
_MOST_LABELLED_VOXELS = {2: 120_000, 3: 50_000}
_MOST_BOX_VOXELS = 1_000_000


def plan_for(atlases: Sequence[Atlas], label_count: int) -> Plan:
    """The plan for a library.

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
    """Of each label, in cubic millimetres."""
    voxels = np.bincount(atlas.labels.array.ravel(), minlength=label_count)
    return list(voxels * atlas.labels.grid.spacing.prod())
