"""Partial-volume labels, at a cost that does not depend on the number of labels.

A soft label array is (z, y, x, 3) uint16: the label with the largest share of the voxel, the label
with the second largest, and the second's share in units of 1 / WHOLE. Labels are indices into the
library's sorted values, so 0 is background. One past the last index means "outside the field of view".
"""

from __future__ import annotations

import itertools

import numpy as np

from .grid import Array
from .resample import inside

WHOLE = 32768


def from_hard(labels: Array) -> Array:
    soft = np.zeros((*labels.shape, 3), np.uint16)
    soft[..., 0] = soft[..., 1] = labels
    return soft


def warp_labels(labels: Array, indices: Array, missing: int) -> Array:
    """Sample hard labels at an index field, sharing each voxel among its neighbours' labels."""
    soft = np.empty((*indices.shape[1:], 3), np.uint16)
    flat, points = soft.reshape(-1, 3), indices.reshape(3, -1)
    labels = np.ascontiguousarray(labels)
    for start in range(0, len(flat), 1 << 16):
        chunk = slice(start, start + (1 << 16))
        flat[chunk] = _two_largest_shares(labels, points[:, chunk])
    soft[~inside(indices, labels.shape)] = (missing, missing, 0)
    return soft


def _two_largest_shares(labels: Array, points: Array) -> Array:
    last = np.array(labels.shape)[:, None] - 1
    points = np.clip(points, 0, last.astype(np.float32))
    low = points.astype(np.intp)
    strides = np.array(labels.strides)[:, None] // labels.itemsize
    ends = (low * strides, np.minimum(low + 1, last) * strides)
    sides = list(itertools.product((0, 1), repeat=3))
    corners = np.stack([labels.ravel()[ends[z][0] + ends[y][1] + ends[x][2]] for z, y, x in sides])
    soft = from_hard(corners[0])

    mixed = np.flatnonzero((corners != corners[0]).any(axis=0))
    corners, fraction = corners[:, mixed], (points[:, mixed] - low[:, mixed]).astype(np.float32)
    near = (1 - fraction, fraction)
    shares = np.zeros(corners.shape, np.float32)
    for corner, (z, y, x) in zip(corners, sides, strict=True):
        shares += (corners == corner) * (near[z][0] * near[y][1] * near[x][2])
    columns = np.arange(len(mixed))
    best = shares.argmax(axis=0)
    first, first_share = corners[best, columns], shares[best, columns]
    shares[corners == first] = 0
    best = shares.argmax(axis=0)
    share = np.round(WHOLE * shares[best, columns] / (first_share + shares[best, columns]))
    soft[mixed] = np.stack([first, np.where(share > 0, corners[best, columns], first), share], axis=1)
    return soft
