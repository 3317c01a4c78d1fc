"""One scan's result: its images, and the record of what was measured."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import SimpleITK as sitk

from ..geometry.grid import Array
from .structure import Structure
from .table import Table

Maps = dict[str, dict[str, Callable[[], sitk.Image]]]
"""Further images by folder and name. Each is made only when it is read."""


@dataclass(frozen=True)
class AtlasUse:
    """What became of one atlas."""

    name: str
    similarity: float | None
    """To the scan, after registration, from 0 to 1."""
    use: str
    """The word "used", or the reason why not."""


@dataclass(frozen=True)
class CaseFiles:
    """Where a case lies, relative to its output folder."""

    labels: str
    confidence: str
    picture: str
    maps: dict[str, dict[str, str]]

    def all(self) -> list[str]:
        maps = [file for named in self.maps.values() for file in named.values()]
        return [self.labels, self.confidence, self.picture, *maps]


@dataclass(kw_only=True)
class CaseRecord:
    """What is known of a result without opening its images."""

    name: str
    """The file name of the labels. A rater's results are named with a folder."""
    key: str = ""
    """Equal for cases that were made from the same inputs and options."""
    volumes: dict[int, float]
    """Cubic millimetres by label value."""
    confidence: float
    """The mean share of the vote that the labelled voxels won."""
    label_confidence: dict[int, float | None]
    least_certain: list[list[float]]
    """The places to look at first, in millimetres (S, P, L)."""
    warnings: list[str] = field(default_factory=list)
    atlases: list[AtlasUse] = field(default_factory=list)
    ties: int = 0
    """The number of voxels that were tied, and were settled by shape."""
    notes: list[str] = field(default_factory=list)
    scan_hash: str | None = None
    scan_files: list[str] | None = None
    neighbours: list[str] | None = None
    """In groupwise fusion, the scans that voted on this one."""
    to_baseline: list[list[float]] | None = None
    """Of a later visit, the rigid 4 x 4 matrix to the first, in millimetres (S, P, L)."""
    files: CaseFiles | None = None
    """Once it has been written to a folder."""
    labels_sha256: str | None = None
    """Of the file as it was written, which shows whether a user has edited it since."""

    @property
    def total_volume(self) -> float:
        return sum(self.volumes.values())

    def atlas_table(self) -> Table:
        rows = ([atlas.name, atlas.similarity, atlas.use] for atlas in self.atlases)
        return Table.of("Atlases", ["atlas", "similarity", "use"], rows)


@dataclass(frozen=True, eq=False)
class Case:
    """Everything that is kept of one scan's result. The images lie on the scan's own grid."""

    record: CaseRecord
    structures: dict[int, Structure]
    labels: sitk.Image
    confidence: sitk.Image
    picture: Array
    """For the report: (rows, columns, RGB)."""
    maps: Maps = field(default_factory=dict)
