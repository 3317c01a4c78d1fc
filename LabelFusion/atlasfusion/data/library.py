"""A library of atlases in memory."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path

from ..geometry.grid import Array
from .atlas import Atlas
from .scan import Scan
from .structure import Structure


@dataclass(frozen=True, eq=False)
class Library:
    """Atlases in one numbering, with what was found in reading them."""

    atlases: list[Atlas]
    """Their labels count from 1 through `structures`."""
    structures: dict[int, Structure]
    """By label value, in rising order."""
    scans: list[Scan]
    """The atlases' own images."""
    paths: list[Path]
    """The files that it was read from."""
    warnings: list[str]
    problems: list[str] = field(default_factory=list)
    """What keeps it from being used."""
    tracings: dict[str, dict[str, Array]] = field(default_factory=dict)
    """With several raters, labels by "rater" or "rater/trial" and by atlas.

    An atlas's own labels then only say where to look.
    """
    spellings: dict[int, dict[str, int]] = field(default_factory=dict)
    """By label value, the names under which the files have a structure, and how many files use each."""
    notes: list[str] = field(default_factory=list)
    full_size: dict[str, tuple[Array, Array | None]] = field(default_factory=dict)
    """For each atlas that is a coarser copy, the labels and the ignored voxels on its scan's own grid."""

    @property
    def label_count(self) -> int:
        """Including the background."""
        return len(self.structures) + 1

    def keeping_warps(self) -> Library:
        """The same library, whose aligned atlases will remember where each voxel came from."""
        return replace(self, atlases=[replace(atlas, keeps_warp=True) for atlas in self.atlases])

    @property
    def channels(self) -> int:
        """How many each scan must have."""
        return len(self.scans[0].values)

    @property
    def planar(self) -> bool:
        """Whether the scans are 2D."""
        return self.scans[0].grid.planar

    @classmethod
    def without_atlases(cls, scans: list[Scan], structures: dict[int, Structure] | None = None) -> Library:
        """One that only says what kind of image the scans to segment must be."""
        return cls(atlases=[], structures=structures or {}, scans=scans, paths=[], warnings=[])
