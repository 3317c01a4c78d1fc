"""Several segmentations of one scan, brought onto one grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..data.segmentation import Segmentation
from ..data.soft_labels import SoftLabels, warp_labels
from ..errors import bad_input
from ..geometry.frame import Frame, frame_on
from ..geometry.grid import Array, Grid, Volume, bounding_box, is_empty, transform_points, translation
from ..geometry.labels import lookup
from ..geometry.resample import index_field, index_matrix, resample_nearest
from ..io.formats.dicom.labels import Tracing, extended, grid_around
from ..io.formats.images import ImageSource
from ..io.formats.segmentations import read_segmentation, read_tracing
from ..limits import MOST_VOXELS


def read_together(
    sources: Sequence[ImageSource | Segmentation], roles: Sequence[str], scan: Frame | None = None
) -> list[Segmentation]:
    """Read segmentations of one scan. Structure sets and SEG files are all drawn on one grid, the scan's if known."""
    read = [
        one if isinstance(one, Segmentation) else read_tracing(one) or read_segmentation(one, role)
        for one, role in zip(sources, roles, strict=True)
    ]
    tracings = [one for one in read if isinstance(one, Tracing)]
    others = [one for one in read if isinstance(one, Segmentation)]
    if others:
        # Programs round a header, or read it, each in their own way.
        first = scan or others[0].frame
        others = [replace(one, frame=one.frame.reconciled_with(first)) for one in others]
    if not tracings:
        return others
    frame = scan or _frame_for(tracings, others)
    reconciled = iter(others)
    return [
        one.named_among(_names_beside(one, read)).drawn_on(frame) if isinstance(one, Tracing) else next(reconciled)
        for one in read
    ]


def _names_beside(tracing: Tracing, inputs: Sequence[Tracing | Segmentation]) -> set[str]:
    names = set()
    for other in inputs:
        if isinstance(other, Segmentation):
            names |= {structure.name for structure in other.structures.values()}
        elif other is not tracing:
            names |= {region.structure.name for region in other.regions}
    return names


def _frame_for(tracings: Sequence[Tracing], others: Sequence[Segmentation]) -> Frame:
    """The other inputs' grid, else the finest SEG's, else one made to fit the contours.

    A plain label map has its scan's grid. Any other may be cropped, and is extended so that it cuts nothing off.
    """
    if others:
        frame = covering_frame(others)
        if not all(other.structures for other in others):
            return frame
        grid = extended(frame.stored, tracings)
        return frame if grid.same_as(frame.stored) else frame_on(grid)
    if grids := [tracing.grid for tracing in tracings if tracing.grid]:
        return frame_on(extended(min(grids, key=lambda grid: grid.spacing.prod().round(4)), tracings, margin=1))
    return frame_on(grid_around(tracings))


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
    return frame_on(grid, finest.dimension if grid.planar else 3)


def require_within(segmentation: Segmentation, frame: Frame, reference: str) -> None:
    """Refuse labels that lie wholly outside a frame. `reference` is its name for messages."""
    box = bounding_box(segmentation.layers.max(axis=0))
    if not is_empty(box) and is_empty(frame.stored.box_around(segmentation.frame.stored.crop(box).corners())):
        raise bad_input(segmentation.origin, f"it lies outside {reference}", "Give segmentations of that scan")


def flat_on(frame: Frame, segmentation: Segmentation, indices: Mapping[int, int]) -> Array:
    """One layer of label indices in a frame's standard orientation, by the nearest voxel."""
    labels = lookup(segmentation.flat(), indices)
    if segmentation.frame.grid.same_as(frame.grid):
        return segmentation.frame.standard(labels)
    return frame.standard(resample_nearest(Volume(labels, segmentation.frame.stored), frame.stored))


def soft_on(frame: Frame, labels: Array, source: Frame) -> SoftLabels:
    """Labels on their stored grid as soft labels in a frame. Beyond an input's edge is background."""
    if source.grid.same_as(frame.grid):
        return SoftLabels.from_hard(source.standard(labels))
    matrix = index_matrix(source.stored, frame.stored)
    if np.allclose(matrix, matrix.round(), atol=1e-3):  # only cropped
        return SoftLabels.from_hard(frame.standard(resample_nearest(Volume(labels, source.stored), frame.stored)))
    soft = warp_labels(labels, index_field(source.stored, frame.stored), 0)
    return SoftLabels(np.stack([frame.standard(field) for field in np.moveaxis(soft.packed, -1, 0)], axis=-1))
