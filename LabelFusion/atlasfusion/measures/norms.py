"""What a library's structures are like, against which a result is judged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.atlas import Atlas
from ..geometry.grid import Array, Volume
from ..geometry.labels import voxel_counts
from ..runtime.spill import streamed
from .field_of_view import CUT, share_on_edge


@dataclass(frozen=True, eq=False)
class Norms:
    """Each array is (atlases, labels), with the background first."""

    atlases: list[str]
    volumes: Array
    """In cubic millimetres."""
    cut: Array
    """Whether the atlas's own edge cuts the structure."""

    @classmethod
    def of(cls, atlases: Sequence[Atlas], label_count: int) -> Norms:
        volumes, cut = [], []
        for atlas in streamed(atlases):
            volumes.append(label_volumes_of(atlas.labels, label_count))
            cut.append(share_on_edge(atlas.labels.array, label_count) >= CUT)
        return cls([atlas.name for atlas in atlases], np.array(volumes), np.array(cut))

    def without(self, atlas: str | None) -> Norms:
        kept = [number for number, name in enumerate(self.atlases) if name != atlas]
        return Norms([self.atlases[number] for number in kept], self.volumes[kept], self.cut[kept])

    @property
    def in_every_atlas(self) -> Array:
        return np.asarray((self.volumes > 0).all(axis=0))

    def size_excess(self, volumes: Array) -> Array:
        """For each label, the factor by which its volume lies outside the atlases' range; else 1."""
        smallest = np.where(self.volumes > 0, self.volumes, self.volumes.max(axis=0)).min(axis=0)
        nearest = np.clip(volumes, smallest, self.volumes.max(axis=0))
        ratio = np.divide(volumes, nearest, out=np.ones(len(volumes)), where=(volumes > 0) & (nearest > 0))
        return np.asarray(np.maximum(ratio, 1 / ratio))


def label_volumes_of(labels: Volume, label_count: int) -> Array:
    """For each label, in cubic millimetres. The background gets 0."""
    voxels = voxel_counts(labels.array, label_count)
    voxels[0] = 0
    return voxels * np.prod(labels.grid.spacing)
