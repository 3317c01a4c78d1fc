"""Which structures the edge of a scan cuts."""

from __future__ import annotations

import numpy as np

from ..geometry.grid import Array

# A ball whose cut face is this share of its widest section has lost 0.2% of its volume, and a tapering tail more.
_LEAST_SHARE_OF_WIDEST_SECTION = 0.1


def cut_by_edge(labels: Array, label_count: int) -> Array:
    """For each label, whether it goes on beyond the array.

    It does if its area on one of the array's faces is at least a tenth of its largest section parallel to that face.
    A tip that merely touches the edge is not cut. An axis of one voxel has no faces.
    """
    cut = np.zeros(label_count, bool)
    for axis in np.flatnonzero(np.array(labels.shape) > 1):
        slices = np.moveaxis(labels, axis, 0)
        on_faces = np.maximum(*(np.bincount(face.ravel(), minlength=label_count) for face in (slices[0], slices[-1])))
        if on_faces[1:].any():
            widest = np.max([np.bincount(one.ravel(), minlength=label_count) for one in slices], axis=0)
            cut |= (on_faces > 0) & (on_faces >= _LEAST_SHARE_OF_WIDEST_SECTION * widest)
    cut[0] = False
    return cut
