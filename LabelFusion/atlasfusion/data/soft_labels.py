"""Partial-volume labels, at a cost that does not depend on the number of labels."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from ..geometry.grid import Array, Box
from ..geometry.resample import inside
from ..runtime.kernels import frozen, load_kernels, uses_numba
from ..runtime.spill import Spill

WHOLE = 32768
"""A share of 1, in the whole numbers in which shares are kept."""
_CHUNK = 1 << 16


@dataclass(frozen=True, eq=False)
class SoftLabels:
    """For each voxel, the two labels with the largest shares of it.

    Labels are indices into the library's sorted values, so 0 is the background. One past the last index, which is
    the label count, means "outside the field of view". The fields are views, so writing to them changes the labels.
    """

    packed: Array
    """(z, y, x, 3) uint16: the three fields below side by side, as the kernels read them."""

    @classmethod
    def from_hard(cls, labels: Array) -> SoftLabels:
        """Give each voxel wholly to one label."""
        soft = cls(np.zeros((*labels.shape, 3), np.uint16))
        soft.winner[...] = labels
        soft.runner_up[...] = labels
        return soft

    @property
    def winner(self) -> Array:
        return self.packed[..., 0]

    @property
    def runner_up(self) -> Array:
        """The same as the winner where that has the voxel to itself."""
        return self.packed[..., 1]

    @property
    def runner_up_share(self) -> Array:
        """In units of 1 / WHOLE. The winner has the rest."""
        return self.packed[..., 2]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.packed.shape[:-1]

    def crop(self, box: Box) -> SoftLabels:
        return SoftLabels(self.packed[box])

    def share_of(self, label: int) -> Array:
        """Give one label's share of each voxel, from 0 to 1."""
        second = self.runner_up_share * np.float32(1 / WHOLE)
        return (self.winner == label) * (1 - second) + (self.runner_up == label) * second

    def mark_unseen(self, where: Array, label_count: int) -> None:
        """Say that these voxels lie outside the field of view."""
        self.packed[where] = (label_count, label_count, 0)

    def spilled(self, spill: Spill) -> SoftLabels:
        return SoftLabels(spill.keep(self.packed))


def warp_labels(labels: Array | SoftLabels, indices: Array, label_count: int) -> SoftLabels:
    """Sample hard or soft labels at an index field.

    A label's share of a point is the sum of the trilinear weights of the eight surrounding voxels that have it.
    """
    source = np.ascontiguousarray(labels.packed if isinstance(labels, SoftLabels) else labels)
    warped = SoftLabels(np.empty((*indices.shape[1:], 3), np.uint16))
    rows = warped.packed.reshape(-1, 3)
    points = indices.reshape(3, -1)
    if source.ndim == 3 and points.dtype == np.float32 and uses_numba():
        hard = frozen(source.astype(np.uint16, copy=False))
        load_kernels("geometry").two_largest_shares(hard, frozen(points), WHOLE, label_count, rows)
        return warped
    for start in range(0, len(rows), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        rows[chunk] = _two_largest_shares(source, points[:, chunk])
    warped.mark_unseen(~inside(indices, source.shape[:3]), label_count)
    return warped


def _two_largest_shares(source: Array, points: Array) -> Array:
    """Sample hard labels or packed soft ones, giving packed soft labels as (points, 3)."""
    shape = source.shape[:3]
    last = np.array(shape)[:, None] - 1
    points = np.clip(points, 0, last.astype(np.float32))
    low = points.astype(np.intp)
    strides = np.array([[shape[1] * shape[2]], [shape[2]], [1]])
    ends = (low * strides, np.minimum(low + 1, last) * strides)
    sides = list(itertools.product((0, 1), repeat=3))
    flat = source.reshape(-1, *source.shape[3:])
    found = np.stack([flat.take(ends[z][0] + ends[y][1] + ends[x][2], axis=0) for z, y, x in sides])
    soft_corners = SoftLabels(found) if source.ndim == 4 else None
    corners = np.concatenate([soft_corners.winner, soft_corners.runner_up]) if soft_corners else found
    result = SoftLabels.from_hard(corners[0]).packed

    mixed = np.flatnonzero((corners != corners[0]).any(axis=0))
    fraction = (points[:, mixed] - low[:, mixed]).astype(np.float32)
    nearness = (1 - fraction, fraction)
    weights = np.stack([nearness[z][0] * nearness[y][1] * nearness[x][2] for z, y, x in sides])
    if soft_corners:
        second = weights * soft_corners.runner_up_share[:, mixed] / WHOLE
        weights = np.concatenate([weights - second, second])
    labels, shares = _two_heaviest(corners[:, mixed], weights)
    share = np.round(WHOLE * shares[1] / shares.sum(axis=0))
    result[mixed] = np.stack([labels[0], np.where(share > 0, labels[1], labels[0]), share], axis=1)
    return result


def _two_heaviest(corners: Array, weights: Array) -> tuple[Array, Array]:
    """Find for each column the two labels whose weights add up to most, and those sums.

    It takes out one label at a time, since few points have more than two.
    """
    labels = np.zeros((2, corners.shape[1]), np.uint16)
    shares = np.zeros(labels.shape, np.float32)
    left = np.arange(corners.shape[1])
    while len(left):
        label = corners[weights.argmax(axis=0), np.arange(len(left))]
        same = corners == label
        share = (weights * same).sum(axis=0)
        is_first = share > shares[0, left]
        is_second = share > shares[1, left]
        for kept, new in ((labels, label), (shares, share)):
            kept[1, left] = np.where(is_first, kept[0, left], np.where(is_second, new, kept[1, left]))
            kept[0, left] = np.where(is_first, new, kept[0, left])
        weights[same] = 0
        more = np.flatnonzero(weights.any(axis=0))
        left = left[more]
        corners = corners.take(more, axis=1)
        weights = weights.take(more, axis=1)
    return labels, shares
