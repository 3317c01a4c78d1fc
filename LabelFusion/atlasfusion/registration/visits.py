"""Registering one person's visits to each other, and carrying atlases from one to another."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.atlas import AlignedAtlas, Atlas
from ..geometry.grid import Array, Box, Grid, Volume
from ..geometry.resample import index_field, inside, sample
from ..geometry.warp import Warp
from ..runtime.spill import Spill
from .backends import Manner, RegistrationError
from .pair import EFFORTS, Effort, deform, find_rigid
from .similarity import similarity

_ITERATIONS = (9,)
_COARSE_MM = 1.6


@dataclass(frozen=True, eq=False)
class Link:
    """From one visit to another."""

    matrix: Array
    """Rigid, in millimetres."""
    similarity: float
    """After the rigid alignment."""
    warp: Warp | None = None

    def indices(self, fixed: Grid, moving: Grid) -> Array:
        return self.warp.indices(fixed, moving) if self.warp else index_field(moving, fixed, self.matrix)


def link_visits(
    backend: str, effort: str | None, registered: bool, pair: tuple[tuple[Volume, Box], tuple[Volume, Box]]
) -> tuple[Link, Link] | str:
    """There and back, over each visit's region; deformable too if there is an `effort`. Or why there is no way."""
    links = []
    try:
        matrix = np.eye(4) if registered else find_rigid(pair[0][0], *pair[1], backend)
        for ((whole, region), (moving, _)), way in ((pair, matrix), (pair[::-1], np.linalg.inv(matrix))):
            fixed = whole.crop(region)
            indices = index_field(moving.grid, fixed.grid, way)
            moved, seen = sample(moving.array, indices).clip(0, 1), inside(indices, moving.grid.shape)
            links.append(Link(way, similarity(fixed.array.clip(0, 1), moved, seen)))
            if effort:
                short = Effort(EFFORTS[effort].voxels, _ITERATIONS)
                coarse = fixed.grid.spacing_for(short.voxels_for(backend)) > _COARSE_MM
                manner: Manner = "slight on coarse voxels" if coarse else "slight"
                links[-1] = replace(links[-1], warp=deform(fixed, moving, way, backend, short, manner))
    except RegistrationError as error:
        return str(error)
    return links[0], links[1]


class Carrier:
    """Brings the atlases that were registered to another visit onto this one, interpolating each only once."""

    def __init__(
        self, link: Link, here: Grid, other: Volume, region: Box, label_count: int, compare_there: bool
    ) -> None:
        there = other.crop(region)
        self._indices, self._label_count, self._spill = link.indices(here, there.grid), label_count, Spill()
        self._unseen = ~inside(self._indices, there.grid.shape)
        self._visit = sample(other.array, link.indices(here, other.grid)) if compare_there else None

    def carry(self, atlas: Atlas, aligned: AlignedAtlas) -> AlignedAtlas:
        assert aligned.positions is not None
        carried = atlas.warped(atlas.indices_at(sample(aligned.positions, self._indices)), self._label_count)
        carried.labels.mark_unseen(self._unseen, self._label_count)
        return replace(carried, positions=None, visit=self._visit).spilled(self._spill)
