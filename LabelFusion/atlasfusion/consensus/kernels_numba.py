"""The distance kernel in numba: separable and exact, and finished only at the voxels asked for."""

from __future__ import annotations

import numpy as np

from ..geometry.grid import Array
from ..runtime.jit import kernel


@kernel()
def _along_row(row: Array, out: Array, step: float) -> None:
    """Write the squared millimetres to the row's nearest voxel of the mask, by one sweep in each direction."""
    gap = np.float32(np.inf)
    for x in range(len(row)):
        gap = np.float32(0) if row[x] else gap + np.float32(1)
        out[x] = gap
    for x in range(len(row) - 1, -1, -1):
        gap = np.float32(0) if row[x] else gap + np.float32(1)
        out[x] = (min(out[x], gap) * np.float32(step)) ** 2


@kernel()
def distance_to(mask: Array, points: Array, spacing: Array) -> Array:
    """Measure the millimetres from each of (n, 3) voxels to the nearest one of the mask; inf if it is empty.

    The squared distance is found within each row, then within each slice as `min over y' of in_row(y') + (y - y')²`,
    and then likewise along z. Each minimum looks outward until no farther row or slice can improve it.
    """
    depth, height, width = mask.shape
    # Per y, the stretch of x in which any slice has a point.
    first = np.full(height, width)
    last = np.zeros(height, np.int64)
    for _, y, x in points:
        first[y] = min(first[y], x)
        last[y] = max(last[y], x + 1)
    in_row = np.empty((height, width), np.float32)
    in_slice = np.empty((depth, height, width), np.float32)
    row_filled = np.zeros(height, np.bool_)
    slice_filled = np.zeros(depth, np.bool_)
    for z in range(depth):
        for y in range(height):
            hits = 0
            for x in range(width):
                hits += mask[z, y, x]
            row_filled[y] = hits > 0
            if hits:
                _along_row(mask[z, y], in_row[y], spacing[2])
        slice_filled[z] = row_filled.any()
        if not slice_filled[z]:
            continue
        for y in range(height):
            start = np.uint64(first[y])
            count = np.uint64(max(last[y] - first[y], 0))
            in_slice[z, y, first[y] : last[y]] = np.inf
            for reach in range(max(y + 1, height - y)):
                cost = np.float32((reach * spacing[1]) ** 2)
                for other in (y - reach, y + reach):
                    if 0 <= other < height and row_filled[other]:
                        for i in range(count):
                            candidate = in_row[other, start + i] + cost
                            current = in_slice[z, y, start + i]
                            in_slice[z, y, start + i] = candidate if candidate < current else current
                if reach % 4 == 3:  # the check costs as much as a step
                    improvable = 0
                    for i in range(count):
                        improvable += in_slice[z, y, start + i] > cost
                    if not improvable:
                        break
    result = np.empty(len(points))
    for i, (z, y, x) in enumerate(points):
        best = np.inf
        for reach in range(max(z + 1, depth - z)):
            far = (reach * spacing[0]) ** 2
            if far >= best:
                break
            for other in (z - reach, z + reach):
                if 0 <= other < depth and slice_filled[other]:
                    best = min(best, in_slice[other, y, x] + far)
        result[i] = np.sqrt(best)
    return result
