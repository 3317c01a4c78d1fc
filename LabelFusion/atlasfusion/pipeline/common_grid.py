"""Several segmentations of one scan, brought onto one grid."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..data.segmentation import Segmentation
from ..data.soft_labels import SoftLabels, warp_labels
from ..errors import bad_input
from ..geometry.frame import Frame, image_on
from ..geometry.grid import Array, Grid, Volume, bounding_box, is_empty, transform_points, translation
from ..geometry.resample import index_field, index_matrix, resample_nearest
from ..limits import MOST_VOXELS


def covering_frame(segmentations: Sequence[Segmentation]) -> Frame:
    """The finest input's lattice, extended to hold every input's field of view."""
    finest = min(segmentations, key=lambda s: (round(s.frame.voxel_volume, 4), -s.frame.grid.size)).frame
    if all(s.frame.grid.same_as(finest.grid) for s in segmentations):
        return finest
    corners = [transform_points(np.linalg.inv(finest.stored.affine), s.frame.stored.corners()) for s in segmentations]
    lows, highs = np.round([c.min(axis=1) for c in corners]), np.round([c.max(axis=1) for c in corners])
    for segmentation, low, high in zip(segmentations, lows, highs, strict=True):
        if segmentation.values and ((low <= highs) & (high >= lows)).all(axis=1).sum() < 2:
            cause = "it lies somewhere else than the other segmentations"
            raise bad_input(segmentation.origin, cause, "Give segmentations of one scan, or register them first")
    shape = (highs.max(axis=0) - lows.min(axis=0) + 1).astype(int)
    if np.prod(shape, dtype=float) > MOST_VOXELS:
        raise bad_input(segmentations[0].origin, "a grid that holds all inputs is too large", "Give a reference image")
    grid = Grid(tuple(shape.tolist()), finest.stored.affine @ translation(lows.min(axis=0)))
    return Frame.of(image_on(np.zeros(grid.shape, np.uint8), grid, finest.dimension if grid.planar else 3))


def require_within(segmentation: Segmentation, frame: Frame, reference: str) -> None:
    box = bounding_box(segmentation.layers.max(axis=0))
    if not is_empty(box) and is_empty(frame.stored.box_around(segmentation.frame.stored.crop(box).corners())):
        raise bad_input(segmentation.origin, f"it lies outside {reference}", "Give segmentations of that scan")


def soft_on(frame: Frame, labels: Array, source: Frame) -> SoftLabels:
    """Labels on their stored grid as soft labels in a frame. Beyond an input's edge is background."""
    if source.grid.same_as(frame.grid):
        return SoftLabels.from_hard(source.standard(labels))
    matrix = index_matrix(source.stored, frame.stored)
    if np.allclose(matrix, matrix.round(), atol=1e-3):  # only cropped
        return SoftLabels.from_hard(frame.standard(resample_nearest(Volume(labels, source.stored), frame.stored)))
    soft = warp_labels(labels, index_field(source.stored, frame.stored), 0)
    return SoftLabels(np.stack([frame.standard(field) for field in np.moveaxis(soft.packed, -1, 0)], axis=-1))
