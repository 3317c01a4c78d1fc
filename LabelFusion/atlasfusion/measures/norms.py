"""What a library's structures are like, against which a result is judged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.atlas import Atlas
from ..geometry.grid import Array
from ..runtime.spill import streamed
from .field_of_view import cut_by_edge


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
            labels = atlas.labels.array
            voxels = np.bincount(labels[labels > 0], minlength=label_count)
            volumes.append(voxels * np.prod(atlas.labels.grid.spacing))
            cut.append(cut_by_edge(labels, label_count))
        return cls([atlas.name for atlas in atlases], np.array(volumes), np.array(cut))

    def without(self, atlas: str | None) -> Norms:
        kept = [number for number, name in enumerate(self.atlases) if name != atlas]
        return Norms([self.atlases[number] for number in kept], self.volumes[kept], self.cut[kept])

    @property
    def always_whole(self) -> Array:
        """For each label, whether no atlas's edge cuts the structure."""
        return np.asarray(~self.cut.any(axis=0))
