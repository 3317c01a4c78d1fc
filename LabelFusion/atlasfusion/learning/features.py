"""What a classifier sees of one label's surroundings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..data.soft_labels import SoftLabels
from ..geometry.grid import Array, Box, Grid, grow, union

_BAND = 2
_MARGIN = _BAND + 6


@dataclass(frozen=True, eq=False)
class Site:
    """One label of a first segmentation, cut out with its surroundings."""

    box: Box
    axes: Array
    """Which axes have any extent."""
    image: Array | None
    """(channels, z, y, x)."""
    share: Array
    """The label's share of each voxel."""
    labelled: Array
    """The share of all structures together."""
    band: Array
    """The voxels that may be corrected: those near the label's boundary."""


def label_boxes(labels: Array, label_count: int) -> dict[int, Box]:
    """Around each label that occurs. The background's is around all the others."""
    boxes = {label: box for label, box in enumerate(ndimage.find_objects(labels, label_count - 1), 1) if box}
    return {0: union(boxes.values()), **boxes} if boxes else {}


def site_of(label: int, box: Box, soft: SoftLabels, grid: Grid, image: Array | None) -> Site:
    box = grow(box, _MARGIN * grid.axes, grid.shape)
    soft, size = soft.crop(box), 2 * _BAND * grid.axes + 1
    inside = soft.winner == label
    band = ndimage.maximum_filter(inside, size) & ~ndimage.minimum_filter(inside, size)
    cut = None if image is None else image[(slice(None), *box)]
    return Site(box, grid.axes, cut, soft.share_of(label), 1 - soft.share_of(0), band)


def seen_by(site: Site, label: int, others: Sequence[SoftLabels]) -> Site:
    """The same place, described by the mean of other raters' soft labels, and without the image."""
    share, background = (np.mean([soft.crop(site.box).share_of(k) for soft in others], axis=0) for k in (label, 0))
    return replace(site, image=None, share=share, labelled=1 - background)


def _ball(radius: int, step: int, reach: float) -> Array:
    offsets = np.indices((2 * radius + 1,) * 3).reshape(3, -1).T - radius
    return offsets[(offsets**2).sum(axis=1) <= reach**2] * step


# Stored models depend on these, and on their order: a change needs a new format version.
_SHARE, _FAR, _PATCH = np.vstack([_ball(1, 1, 2), _ball(1, 2, 1.5)]), _ball(1, 4, 1.5), _ball(2, 1, 2.5)
_LABELLED = np.vstack([_ball(1, 1, 1), _ball(1, 3, 1)])
_REACH = 4


class Features:
    """Contextual, spatial and, given an image, appearance features. Each is of about unit size."""

    def __init__(self, site: Site) -> None:
        def blurred(values: Array) -> Array:
            return ndimage.gaussian_filter(values, 1.2 * site.axes, mode="nearest", truncate=2)

        sampled = [(site.share, _SHARE), (blurred(site.share), _FAR), (site.labelled, _LABELLED)]
        for channel in () if site.image is None else site.image:
            near = channel[site.band].astype(np.float64)
            mean = np.average(near, weights=site.share[site.band] + 1e-6)
            values = ((channel - mean) / (near.std() + 0.01)).clip(-4, 4).astype(np.float32)
            sampled += [(values, _PATCH), (blurred(values), _FAR)]
        padded = np.stack([np.pad(values, [(n, n) for n in _REACH * site.axes], mode="edge") for values, _ in sampled])
        self._values, (volume, *steps) = padded.ravel(), np.array(padded.strides) // padded.itemsize
        self._steps = np.array(steps)
        self._offsets = np.concatenate(
            [k * volume + (offsets + _REACH) * site.axes @ self._steps for k, (_, offsets) in enumerate(sampled)]
        )
        self.voxels = np.argwhere(site.band)
        self._centre, self._size = self.voxels.mean(axis=0), self.voxels.std(axis=0) + 1

    def at(self, voxels: Array) -> Array:
        patches = self._values.take((voxels @ self._steps)[:, None] + self._offsets)
        return np.hstack([patches, ((voxels - self._centre) / self._size).astype(np.float32)])
