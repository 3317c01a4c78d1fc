"""One scan's result: its images, and the record of what was measured."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import SimpleITK as sitk

from ..geometry.grid import Array
from .structure import Structure
from .table import Table

Maps = dict[str, dict[str, Callable[[], sitk.Image]]]
"""Further images by folder and name. Each is made only when it is read."""

Verdict = Literal["good", "check", "failed"]
WORST_FIRST: tuple[Verdict | None, ...] = ("failed", "check", None, "good")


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
    exports: dict[str, list[str]] = field(default_factory=dict)
    """By kind. The user may move these away, and they are then written again."""

    def all(self) -> list[str]:
        """Those that make up the case itself."""
        maps = [file for named in self.maps.values() for file in named.values()]
        return [self.labels, self.confidence, self.picture, *maps]

    def exported(self) -> list[str]:
        return [file for files in self.exports.values() for file in files]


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
    """The places to look at first, in RAS millimetres."""
    warnings: list[str] = field(default_factory=list)
    """Reasons to look at the result. Add one with `warn`."""
    atlases: list[AtlasUse] = field(default_factory=list)
    ties: int = 0
    """The number of voxels that were tied, and were settled by shape."""
    notes: list[str] = field(default_factory=list)
    """Routine matters."""
    verdict: Verdict | None = None
    """None only in what release 0.2.0 and earlier stored."""
    reason: str = ""
    """One sentence on why the verdict is what it is, and what to do."""
    expected_dice: float | None = None
    """The mean over the structures; None where it cannot be known."""
    label_expected_dice: dict[int, float | None] = field(default_factory=dict)
    cut_by_field_of_view: list[int] = field(default_factory=list)
    """The label values of the structures that are not wholly in view."""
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

    @property
    def rank(self) -> tuple[int, bool, float]:
        """Sorts the worst result first."""
        quality = self.confidence if self.expected_dice is None else self.expected_dice
        return WORST_FIRST.index(self.verdict), not self.warnings, quality

    def warn(self, *warnings: str, failed: bool = False) -> None:
        """Add reasons to look. The first one of the gravest kind gives the verdict its sentence."""
        for warning in warnings:
            if failed and self.verdict != "failed":
                self.verdict, self.reason = "failed", warning
            elif not self.warnings:
                self.verdict, self.reason = "check", warning
            if warning not in self.warnings:
                self.warnings.append(warning)

    def usable_volume(self, value: int) -> float | None:
        """A structure's volume, unless the scan failed or the structure is not wholly in view."""
        if self.verdict == "failed" or value in self.cut_by_field_of_view:
            return None
        return self.volumes[value]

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
