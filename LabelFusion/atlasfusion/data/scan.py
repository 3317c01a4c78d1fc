"""A scan in memory."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..geometry.frame import Frame
from ..geometry.grid import Array, Grid, Volume
from ..geometry.intensity import normalised


@dataclass(frozen=True, eq=False)
class Scan:
    name: str
    origin: str
    frame: Frame
    values: Array
    """(channels, z, y, x) as they were stored, in the standard orientation."""
    hash: str
    files: list[str]

    @property
    def grid(self) -> Grid:
        return self.frame.grid

    def normalised(self) -> Volume:
        return Volume(np.stack([normalised(channel) for channel in self.values]), self.grid)
