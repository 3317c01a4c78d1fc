"""A scan in memory."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..geometry.frame import Frame
from ..geometry.grid import Array, Grid, Volume
from ..geometry.intensity import normalised
from ..geometry.resample import resample


@dataclass(frozen=True, eq=False)
class Scan:
    name: str
    origin: str
    frame: Frame
    values: Array
    """(channels, z, y, x) as they were stored, in the standard orientation."""
    hash: str
    files: list[str]
    original: Scan | None = None
    """If this is a coarser copy to work on, the scan itself. The copy's values are normalised already."""

    @property
    def grid(self) -> Grid:
        return self.frame.grid

    def normalised(self) -> Volume:
        if self.original:
            return Volume(self.values, self.grid)
        channels = [normalised(channel) for channel in self.values]
        return Volume(np.stack(channels) if len(channels) > 1 else channels[0][None], self.grid)

    def coarsened(self, grid: Grid) -> Scan:
        """A copy on a coarser grid."""
        values = np.stack([resample(Volume(normalised(channel), self.grid), grid).array for channel in self.values])
        frame = Frame(grid, grid, self.frame.dimension, (0, 1, 2), (), self.frame.warning, note=self.frame.note)
        return replace(self, frame=frame, values=values, original=self)
