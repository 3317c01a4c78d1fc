"""An atlas, and bringing it onto a target's grid."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..geometry.grid import Array, Box, Grid, Volume, bounding_box, grow, transform_points
from ..geometry.resample import sample
from ..runtime.spill import Spill
from .soft_labels import SoftLabels, warp_labels

_MARGIN_VOXELS = 6
_MARGIN_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class AlignedAtlas:
    """An atlas on the target's grid."""

    image: Array
    """(channels, z, y, x) float32, normalised."""
    labels: SoftLabels
    """They also mark what lies outside the field of view."""
    positions: Array | None = None
    """(3, z, y, x): where each voxel lies in the atlas, in millimetres, if the atlas keeps its warp."""
    visit: Array | None = None
    """If it was registered to another visit than the target, that visit's image on this grid."""

    def spilled(self, spill: Spill) -> AlignedAtlas:
        positions = None if self.positions is None else spill.keep(self.positions)
        return replace(self, image=spill.keep(self.image), labels=self.labels.spilled(spill), positions=positions)


@dataclass(frozen=True, eq=False)
class Atlas:
    name: str
    image: Volume
    """With channels, normalised. Registration uses the first."""
    labels: Volume
    hash: str = ""
    keeps_warp: bool = False
    """Whether its warps are kept, to carry it on to another visit or to bring other raters' labels along."""

    def focus(self) -> Box:
        """The labels with enough of their surroundings to register them by."""
        return with_margin(bounding_box(self.labels.array), self.labels.grid)

    def crop(self, box: Box) -> Atlas:
        return replace(self, image=self.image.crop(box), labels=self.labels.crop(box))

    def unmoved(self, box: Box) -> AlignedAtlas:
        grid = self.image.grid.crop(box)
        positions = transform_points(grid.affine, np.indices(grid.shape, np.float32)) if self.keeps_warp else None
        return AlignedAtlas(self.image.crop(box).array, SoftLabels.from_hard(self.labels.array[box]), positions)

    def indices_at(self, positions: Array) -> Array:
        return transform_points(np.linalg.inv(self.image.grid.affine), positions)

    def warped(self, indices: Array, label_count: int) -> AlignedAtlas:
        positions = transform_points(self.image.grid.affine, indices) if self.keeps_warp else None
        return AlignedAtlas(
            sample(self.image.array, indices), warp_labels(self.labels.array, indices, label_count), positions
        )


def with_margin(box: Box, grid: Grid) -> Box:
    size = grid.crop(box).spacing_for(1)
    millimetres = max(_MARGIN_VOXELS * grid.spacing_for(np.inf), _MARGIN_SHARE * size)
    return grow(box, np.ceil(millimetres / grid.spacing - 1e-6).astype(int), grid.shape)
