"""Which structures the edge of a scan cuts."""

from __future__ import annotations

import numpy as np

from ..geometry.grid import Array

# Where a ball's cut face is these shares of its widest section, it has lost 0.2% and 6% of its volume. A tapering
# structure has lost more.
CUT = 0.1
DEEPLY_CUT = 0.5


def share_on_edge(labels: Array, label_count: int) -> Array:
    """For each label, its area on a face of the array, as a share of its widest section parallel to that face.

    That is 0 for a structure that lies within the array, and near 0 for a tip that merely touches the edge. Of the six
    faces the worst counts. An axis of one voxel has none.
    """
    shares = np.zeros(label_count)
    for axis in np.flatnonzero(np.array(labels.shape) > 1):
        slices = np.moveaxis(labels, axis, 0)
        on_faces = np.maximum(*(np.bincount(face.ravel(), minlength=label_count) for face in (slices[0], slices[-1])))
        if on_faces[1:].any():
            widest = np.max([np.bincount(one.ravel(), minlength=label_count) for one in slices], axis=0)
            shares = np.maximum(shares, on_faces / np.maximum(widest, 1))
    shares[0] = 0
    return shares
