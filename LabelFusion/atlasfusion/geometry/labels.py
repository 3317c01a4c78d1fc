"""Label maps as arrays of whole numbers."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from .grid import Array, Box


def label_type(largest: int) -> type[np.integer]:
    return np.uint8 if largest < 256 else np.uint16 if largest < 65536 else np.int32


def lookup(array: Array, table: Mapping[int, int]) -> Array:
    """Replace values by a table that lists every non-zero one."""
    old = np.array(sorted({0, *table}))
    new = np.array([table.get(value, 0) for value in old.tolist()], label_type(max(table.values(), default=0)))
    if np.array_equal(old, new):
        return array.astype(new.dtype)
    if old[-1] >= 65536:
        return new[np.searchsorted(old, array)]
    dense = np.zeros(old[-1] + 1, new.dtype)
    dense[old] = new
    result = np.full(array.shape, dense[0])
    labelled = array != 0
    result[labelled] = dense[array[labelled]]
    return result


def voxel_counts(labels: Array, label_count: int) -> Array:
    """Count the voxels of each label, from the background's 0 to at least `label_count - 1`."""
    labelled = labels[labels > 0]  # bincount copies what it is given to 64 bits, and most voxels are background
    counts = np.bincount(labelled, minlength=label_count)
    counts[0] = labels.size - labelled.size
    return counts


def structure_boxes(labels: Array) -> dict[int, Box]:
    """Give the bounding box of each label that has a voxel, without the background."""
    return {label: box for label, box in enumerate(ndimage.find_objects(labels), 1) if box}


def joined_to(seeds: Array, mask: Array) -> Array:
    """Mark the pieces of a mask that hold one of the seeds."""
    pieces, count = ndimage.label(mask)
    is_seeded = np.zeros(count + 1, bool)
    is_seeded[pieces[seeds & mask]] = True
    return is_seeded.take(pieces)
