"""An atlas, and bringing it onto a target's grid."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..geometry.grid import Array, Box, Grid, Volume, bounding_box, grow
from ..geometry.resample import sample
from ..geometry.soft_labels import from_hard, warp_labels

_MARGIN_VOXELS = 6
_MARGIN_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class AlignedAtlas:
    """An atlas on the target's grid."""

    image: Array
    """(channels, z, y, x) float32, normalised."""
    labels: Array
    """Soft labels, which also mark what lies outside the field of view."""

    def near_labels(self, missing: int) -> Array:
        labels = self.labels[..., 0]
        return np.asarray(ndimage.maximum_filter((labels > 0) & (labels != missing), 7))


@dataclass(frozen=True, eq=False)
class Atlas:
    name: str
    image: Volume
    """With channels, normalised. Registration uses the first."""
    labels: Volume
    hash: str = ""

    def focus(self) -> Box:
        """The labels with enough of their surroundings to register them by."""
        return with_margin(bounding_box(self.labels.array), self.labels.grid)

    def crop(self, box: Box) -> Atlas:
        return replace(self, image=self.image.crop(box), labels=self.labels.crop(box))

    def unmoved(self, box: Box) -> AlignedAtlas:
        return AlignedAtlas(self.image.crop(box).array, from_hard(self.labels.array[box]))

    def warped(self, indices: Array, missing: int) -> AlignedAtlas:
        return AlignedAtlas(sample(self.image.array, indices), warp_labels(self.labels.array, indices, missing))


def with_margin(box: Box, grid: Grid) -> Box:
    size = grid.crop(box).spacing_for(1)
    millimetres = max(_MARGIN_VOXELS * grid.spacing_for(np.inf), _MARGIN_SHARE * size)
    return grow(box, np.ceil(millimetres / grid.spacing - 1e-6).astype(int), grid.shape)
