"""A scan to be segmented, with its mask and exclusion maps, checked against the library."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..errors import bad_input
from ..files.atlases import Library, require_kind
from ..files.images import ImageSource
from ..files.scans import Scan, ScanSource, read_scan
from ..files.segmentations import Segmentation, mismatch, read_segmentation
from ..geometry.grid import Array


@dataclass(frozen=True, eq=False)
class Limits:
    """Where labels may go."""

    mask: Segmentation | None = None
    exclusions: Mapping[int, Segmentation] = field(default_factory=dict)
    """By label index."""

    @classmethod
    def read(cls, mask: ImageSource | None, exclusions: Mapping[int, ImageSource], library: Library) -> Limits:
        values = [0, *library.structures]
        maps = {}
        for value, source in exclusions.items():
            if value not in values:
                raise bad_input(
                    f"Exclusion map for label {value!r}", "the library has no such label", f"Use one of {values[:20]}"
                )
            maps[values.index(value)] = read_segmentation(source, f"The exclusion map for label {value}")
        region = None if mask is None else read_segmentation(mask, "The mask")
        if region and not region.values:
            raise bad_input(region.origin, "the mask is empty", "Mark the region to segment with non-zero values")
        return cls(region, maps)

    def hashes(self) -> dict[str, str]:
        found = {f"exclusion {index}": excluded.hash for index, excluded in self.exclusions.items()}
        return {**found, "mask": self.mask.hash} if self.mask else found


@dataclass(frozen=True, eq=False)
class Target:
    scan: Scan
    mask: Array | None = None
    exclusions: Mapping[int, Array] = field(default_factory=dict)


def read_target(source: ScanSource, library: Library, registered: bool, limits: Limits | None = None) -> Target:
    scan, limits = read_scan(source), limits or Limits()
    require_kind(scan, library.channels, library.scans[0].grid.planar)
    mask = limits.mask.over(scan.frame, scan.origin) > 0 if limits.mask else None
    unusable = ~np.isfinite(scan.values).all(axis=0)
    if count := np.count_nonzero(unusable if mask is None else unusable & mask):
        cause = f"{count} voxel(s) in the region to segment are NaN or infinite"
        raise bad_input(scan.origin, cause, "Replace them, or give a mask that leaves them out")
    if registered:
        require_registered(scan, library)
    return Target(scan, mask, {k: s.over(scan.frame, scan.origin) > 0 for k, s in limits.exclusions.items()})


def require_registered(scan: Scan, library: Library) -> None:
    for atlas in library.scans:
        if not atlas.grid.same_as(scan.grid):
            cause = f"it is said to be registered, but is not on the grid of {scan.origin}: "
            cause += mismatch(atlas.frame, scan.frame)
            raise bad_input(atlas.origin, cause, "Turn 'registered' off, or resample the atlases onto the scan")
