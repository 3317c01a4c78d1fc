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
    abstains: Array | None = None
    """(z, y, x) bool: where it sees the anatomy but was not traced, and so has no vote. None if that is nowhere."""
    untraced: frozenset[int] = frozenset()
    """As its atlas's."""

    def spilled(self, spill: Spill) -> AlignedAtlas:
        positions = None if self.positions is None else spill.keep(self.positions)
        abstains = None if self.abstains is None else spill.keep(self.abstains)
        labels = self.labels.spilled(spill)
        return replace(self, image=spill.keep(self.image), labels=labels, positions=positions, abstains=abstains)


@dataclass(frozen=True, eq=False)
class Atlas:
    name: str
    image: Volume
    """With channels, normalised. Registration uses the first."""
    labels: Volume
    hash: str = ""
    keeps_warp: bool = False
    """Whether its warps are kept, to carry it on to another visit or to bring other raters' labels along."""
    untraced: frozenset[int] = frozenset()
    """The labels that other atlases have and this one lacks. It abstains where they lie."""
    ignored: Volume | None = None
    """The voxels that its file marks as not traced, as nnU-Net's ignore label does."""

    def focus(self) -> Box:
        """The labels with enough of their surroundings to register them by."""
        return with_margin(bounding_box(self.labels.array), self.labels.grid)

    def crop(self, box: Box) -> Atlas:
        ignored = self.ignored.crop(box) if self.ignored else None
        return replace(self, image=self.image.crop(box), labels=self.labels.crop(box), ignored=ignored)

    def unmoved(self, box: Box) -> AlignedAtlas:
        grid = self.image.grid.crop(box)
        positions = transform_points(grid.affine, np.indices(grid.shape, np.float32)) if self.keeps_warp else None
        abstains = self.ignored.array[box] if self.ignored else None
        labels = SoftLabels.from_hard(self.labels.array[box])
        image = self.image.crop(box).array
        return AlignedAtlas(image, labels, positions, abstains=abstains, untraced=self.untraced)

    def indices_at(self, positions: Array) -> Array:
        return transform_points(np.linalg.inv(self.image.grid.affine), positions)

    def warped(self, indices: Array, label_count: int) -> AlignedAtlas:
        positions = transform_points(self.image.grid.affine, indices) if self.keeps_warp else None
        abstains = sample_mask(self.ignored.array, indices) if self.ignored else None
        labels = warp_labels(self.labels.array, indices, label_count)
        image = sample(self.image.array, indices)
        return AlignedAtlas(image, labels, positions, abstains=abstains, untraced=self.untraced)


def sample_mask(mask: Array, indices: Array) -> Array:
    """Whether most of the voxels around each point of an index field are in the mask."""
    return sample(mask.astype(np.float32), indices) > 0.5


def with_margin(box: Box, grid: Grid) -> Box:
    size = grid.crop(box).spacing_for(1)
    millimetres = max(_MARGIN_VOXELS * grid.spacing_for(np.inf), _MARGIN_SHARE * size)
    return grow(box, np.ceil(millimetres / grid.spacing - 1e-6).astype(int), grid.shape)
