"""What a classifier sees of one label's surroundings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..data.soft_labels import SoftLabels
from ..geometry.grid import Array, Box, Grid, grow, union

_BAND = 2
"""A label may be corrected within this many voxels of its boundary."""
_MARGIN = _BAND + 6


@dataclass(frozen=True, eq=False)
class WorkingRegion:
    """One label of a first segmentation, cut out with its surroundings.

    Its band is the working region of interest of Wang et al., NeuroImage 2011.
    """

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


def working_region(label: int, box: Box, soft: SoftLabels, grid: Grid, image: Array | None) -> WorkingRegion:
    """Cut a label's box, with a margin, out of soft labels and a (channels, z, y, x) image.

    The band is the label's dilation less its erosion.
    """
    box = grow(box, _MARGIN * grid.axes, grid.shape)
    soft = soft.crop(box)
    inside = soft.winner == label
    size = 2 * _BAND * grid.axes + 1
    return WorkingRegion(
        box=box,
        axes=grid.axes,
        image=None if image is None else image[:, *box],
        share=soft.share_of(label),
        labelled=1 - soft.share_of(0),
        band=ndimage.maximum_filter(inside, size) & ~ndimage.minimum_filter(inside, size),
    )


def with_raters_labels(site: WorkingRegion, label: int, others: Sequence[SoftLabels]) -> WorkingRegion:
    """The same place, described by the mean of other raters' soft labels, and without the image."""
    cropped = [soft.crop(site.box) for soft in others]
    share = np.mean([soft.share_of(label) for soft in cropped], axis=0)
    background = np.mean([soft.share_of(0) for soft in cropped], axis=0)
    return replace(site, image=None, share=share, labelled=1 - background)


def _ball(radius: int, step: int, reach: float) -> Array:
    """The (n, 3) offsets of a box with this radius that lie within `reach` of its centre, spread by `step`."""
    offsets = np.indices((2 * radius + 1,) * 3).reshape(3, -1).T - radius
    return offsets[(offsets**2).sum(axis=1) <= reach**2] * step


# Stored models depend on these, and on their order: a change needs a new format version.
_SHARE_OFFSETS = np.vstack([_ball(1, 1, 2), _ball(1, 2, 1.5)])
_FAR_OFFSETS = _ball(1, 4, 1.5)
_PATCH_OFFSETS = _ball(2, 1, 2.5)
_LABELLED_OFFSETS = np.vstack([_ball(1, 1, 1), _ball(1, 3, 1)])
_REACH = 4
"""The longest of those offsets along any axis, in voxels."""


class Features:
    """Contextual, spatial and, given an image, appearance features (Wang et al., NeuroImage 2011).

    In this order, and each of about unit size:

    - context: the label's share near the voxel, its blurred share farther off, and the share of all structures;
    - appearance, for each channel: the intensities near the voxel, and blurred ones farther off, less their mean
      within the label and divided by their standard deviation in the band;
    - position: the voxel's coordinates, as z-scores among those of the band.

    Attributes:
        voxels: The band's (n, 3) indices within the site's box.
    """

    def __init__(self, site: WorkingRegion) -> None:
        def blurred(values: Array) -> Array:
            return ndimage.gaussian_filter(values, 1.2 * site.axes, mode="nearest", truncate=2)

        sampled = [
            (site.share, _SHARE_OFFSETS),
            (blurred(site.share), _FAR_OFFSETS),
            (site.labelled, _LABELLED_OFFSETS),
        ]
        if site.image is not None:
            for channel in site.image:
                in_band = channel[site.band].astype(np.float64)
                mean = np.average(in_band, weights=site.share[site.band] + 1e-6)
                values = ((channel - mean) / (in_band.std() + 0.01)).clip(-4, 4).astype(np.float32)
                sampled += [(values, _PATCH_OFFSETS), (blurred(values), _FAR_OFFSETS)]

        # All maps lie in one flat array, so that a voxel's features are one look-up at fixed offsets.
        padding = [(width, width) for width in _REACH * site.axes]
        maps = np.stack([np.pad(values, padding, mode="edge") for values, _ in sampled])
        map_size = maps[0].size
        self._values = maps.ravel()
        self._steps = np.array(maps.strides[1:]) // maps.itemsize
        self._offsets = np.concatenate(
            [k * map_size + ((offsets + _REACH) * site.axes) @ self._steps for k, (_, offsets) in enumerate(sampled)]
        )
        self.voxels = np.argwhere(site.band)
        self._centre = self.voxels.mean(axis=0)
        self._spread = self.voxels.std(axis=0) + 1

    def at(self, voxels: Array) -> Array:
        """The (n, features) values of some of the band's voxels."""
        patches = self._values.take((voxels @ self._steps)[:, None] + self._offsets)
        position = ((voxels - self._centre) / self._spread).astype(np.float32)
        return np.hstack([patches, position])
