"""A picture of one result: outlines on three views, and beneath them its doubtful voxels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....geometry.filters import maximum_filter, minimum_filter
from ....geometry.grid import Array, Box, Grid, bounding_box, grow, is_empty, whole

_SIDE = 280
_DOUBT_COLOR = np.array([1.0, 0.45, 0.0], np.float32)


def snapshot(
    grey: Array,
    layers: Array,
    confidence: Array,
    grid: Grid,
    colors: Sequence[Sequence[float]],
    weakest: int | None = None,
) -> Array:
    """An RGB picture in radiological orientation.

    Args:
        grey: The scan, from 0 to 1.
        layers: The labels, which count from 1 through `colors`.
        weakest: A label through whose most doubtful slices the views go. Without one they show the fullest.
    """
    labelled = layers.max(axis=0) > 0
    box = bounding_box(labelled)
    if is_empty(box):
        box = whole(grid.shape)
    box = grow(box, max(side.stop - side.start for side in box) // 10 + 6, grid.shape)
    interest = labelled[box].astype(np.float32)
    if weakest is not None and (structure := (layers[(slice(None), *box)] == weakest).any(axis=0)).any():
        interest = structure * (1.01 - confidence[box])

    views, doubt = [], 1 - confidence
    for axis in range(1 if grid.planar else 3):
        view = _View(grid, box, axis, interest)
        scan = np.repeat(view.of(grey, order=1).clip(0, 1)[..., None], 3, axis=2)
        outlined = _outlined(scan, [view.of(layer, order=0) for layer in layers], colors)
        tint = (2 * view.of(doubt, order=0)).clip(0, 1)[..., None]
        column = np.vstack([outlined, scan * (1 - tint) + _DOUBT_COLOR * tint])
        views.append(np.pad(column, ((0, 0), (2, 2), (0, 0))))
    return (np.hstack(views) * 255).round().astype(np.uint8)


class _View:
    """The slice of a box that holds the most `interest`, across one axis, in square pixels."""

    def __init__(self, grid: Grid, box: Box, axis: int, interest: Array) -> None:
        plane = [other for other in range(3) if other != axis]
        chosen = box[axis].start + int(interest.sum(axis=tuple(plane)).argmax())
        self._slice = tuple(chosen if other == axis else box[other] for other in range(3))
        millimetres_per_pixel = float(grid.crop(box).extent[grid.axes].max()) / _SIDE
        offsets = np.tile(np.arange(_SIDE) - (_SIDE - 1) / 2, (2, 1)) * millimetres_per_pixel
        if axis:
            offsets[0] *= -1  # superior is up
        self._indices = [
            offset / grid.spacing[along] + (box[along].stop - box[along].start - 1) / 2
            for offset, along in zip(offsets, plane, strict=True)
        ]

    def of(self, volume: Array, order: int) -> Array:
        """By the nearest voxel (order 0) or by linear interpolation (1). Beyond the box it is zero."""
        picture = np.pad(volume[self._slice], 1)
        for indices in self._indices:  # along the rows, and then along the columns
            position = np.clip(indices + 1, 0, len(picture) - 1)
            if order:
                share = (position % 1).astype(np.float32)[:, None]
                below, above = picture[position.astype(int)], picture[np.ceil(position).astype(int)]
                picture = (below + share * (above - below)).T
            else:
                picture = picture[(position + 0.5).astype(int)].T
        return picture


def _outlined(scan: Array, layers: Sequence[Array], colors: Sequence[Sequence[float]]) -> Array:
    palette = np.array([(0, 0, 0), *colors])
    outlined = scan.copy()
    for labels in layers:
        edge = (maximum_filter(labels, 5) != minimum_filter(labels, 5)) & (labels > 0)
        outlined[edge] = palette[labels[edge]]
    return outlined
