"""How fine a grid the work needs: that follows from the structures, not from the scanner."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .filters import maximum_filter
from .grid import Array, Box, Grid, Volume, bounding_box, grow, is_empty, whole
from .labels import voxel_counts
from .resample import regridded

MANY_VOXELS = 8_000_000
"""Up to so many voxels around the labels, an atlas is used as it is. A brain at 1 mm has fewer."""
WORKING_VOXELS = 3_000_000
_VOXEL_PER_THICKNESS = 1.3  # about four voxels across a tube, and two across a sheet
_WORTHWHILE = 1.3


def coarsened(grid: Grid, millimetres: float) -> Grid | None:
    """Give the same field of view, with no side of a voxel much under this. None if that would change little."""
    too_fine = grid.axes & (_WORTHWHILE * grid.spacing < millimetres)
    if not too_fine.any():
        return None
    shape = np.where(too_fine, np.maximum(np.round(grid.extent / millimetres), 2), grid.shape).astype(int)
    return grid.rescaled(shape, np.array(grid.shape) / shape)


def grid_for_structures(labels: Volume, region: Box) -> Grid | None:
    """Choose a coarser grid for an atlas with many voxels around its labels, if its structures allow one."""
    around = labels.crop(region)
    if around.grid.size <= MANY_VOXELS:
        return None
    affordable = around.grid.spacing_for(WORKING_VOXELS)
    return coarsened(labels.grid, min(affordable, _VOXEL_PER_THICKNESS * least_thickness(around)))


def least_thickness(labels: Volume) -> float:
    """Give the smallest ratio of a structure's volume to the area of its voxels' outer faces, in millimetres."""
    array = labels.array
    voxels = voxel_counts(array, 0)
    faces_per_millimetre = np.zeros(len(voxels))
    for axis, spacing in enumerate(labels.grid.spacing):
        before, after = (array[(slice(None),) * axis + (part,)] for part in (slice(None, -1), slice(1, None)))
        differs = before != after
        for side in (before, after):
            faces_per_millimetre += np.bincount(side[differs], minlength=len(voxels)) / spacing
    present = np.flatnonzero(voxels[1:]) + 1
    return float((voxels[present] / np.maximum(faces_per_millimetre[present], 1e-9)).min())


def refined_labels(labels: Volume, confidence: Array, grid: Grid) -> tuple[Array, Array]:
    """Bring labels and confidence onto a finer grid, with boundaries that run between the coarse voxels' centres.

    A label's share of a coarse voxel is the confidence where it wins, and the rest where a neighbour has it. Each fine
    voxel takes the label whose interpolated share is largest.
    """
    fine_labels = np.zeros(grid.shape, labels.array.dtype)
    fine_confidence = np.ones(grid.shape, np.float32)
    region = bounding_box((labels.array > 0) | (confidence < 1))
    if is_empty(region):
        return fine_labels, fine_confidence

    def finer(values: Array, box: Box) -> tuple[Array, Box]:
        coarse = labels.grid.crop(box)
        around = grid.box_around(coarse.corners())
        sides = zip(box, around, labels.grid.shape, whole(grid.shape), strict=True)
        # At the scan's edge the fine voxels reach beyond the outermost coarse centre.
        target = tuple(
            slice(fine.start if own.start else 0, fine.stop if own.stop < length else full.stop)
            for own, fine, length, full in sides
        )
        return regridded(values, coarse, grid.crop(target)), target

    def share_of(label: int, box: Box) -> tuple[Array, Box]:
        wins, sure = labels.array[box] == label, np.maximum(confidence[box], 0.501)
        return finer(np.where(wins, sure, (1 - sure) * maximum_filter(wins, 3)), box)

    region = grow(region, 1, labels.grid.shape)
    best, target = share_of(0, region)
    fine_confidence[target] = best
    for label, box in enumerate(ndimage.find_objects(labels.array), 1):
        if box:
            share, part = share_of(label, grow(box, 1, labels.grid.shape))
            fine_labels[part][share > fine_confidence[part]] = label
            np.maximum(fine_confidence[part], share, out=fine_confidence[part])
    # Where no label had half of the vote, the confidence is lower than the shares above.
    shortfall, _ = finer(np.maximum(0.501 - confidence[region], 0), region)
    fine_confidence[target] = (fine_confidence[target] - shortfall).clip(0, 1)
    return fine_labels, fine_confidence
