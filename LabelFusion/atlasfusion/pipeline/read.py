"""Step 1, read: a scan with its mask and exclusion maps, checked against the library."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..data.library import Library
from ..data.scan import Scan
from ..data.segmentation import Segmentation, mismatch
from ..errors import bad_input
from ..geometry.grid import Array, Box, Volume
from ..io.formats.images import ImageSource
from ..io.formats.segmentations import read_segmentation
from ..io.inputs.library import require_kind
from ..io.inputs.scans import ScanSource, read_scan


@dataclass(frozen=True, eq=False)
class Masks:
    """Where labels may go."""

    mask: Segmentation | None = None
    exclusions: Mapping[int, Segmentation] = field(default_factory=dict)
    """By label index."""

    @classmethod
    def read(cls, mask: ImageSource | None, exclusions: Mapping[int, ImageSource], library: Library) -> Masks:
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
    """A scan to be segmented. The masks lie on its grid, in the standard orientation."""

    scan: Scan
    mask: Array | None = None
    exclusions: Mapping[int, Array] = field(default_factory=dict)
    """By label index."""

    @functools.cached_property
    def image(self) -> Volume:
        """The scan on the atlases' intensity scale."""
        return self.scan.normalised()

    def exclusions_in(self, region: Box) -> dict[int, Array]:
        return {label: excluded[region] for label, excluded in self.exclusions.items()}


def read_target(source: ScanSource, library: Library, registered: bool, masks: Masks | None = None) -> Target:
    """Read a scan, and refuse it unless the library can segment it."""
    scan = read_scan(source)
    masks = masks or Masks()
    require_kind(scan, library.channels, library.planar)

    def on_scan(drawn: Segmentation) -> Array:
        return drawn.over(scan.frame, scan.origin) > 0

    mask = on_scan(masks.mask) if masks.mask else None
    unusable = ~np.isfinite(scan.values).all(axis=0)
    if count := np.count_nonzero(unusable if mask is None else unusable & mask):
        cause = f"{count} voxel(s) in the region to segment are NaN or infinite"
        raise bad_input(scan.origin, cause, "Replace them, or give a mask that leaves them out")
    if registered:
        require_registered(scan, library)
    return Target(scan, mask, {label: on_scan(drawn) for label, drawn in masks.exclusions.items()})


def require_registered(scan: Scan, library: Library) -> None:
    """Refuse atlases that do not lie on the scan's grid."""
    for atlas in library.scans:
        if not atlas.grid.same_as(scan.grid):
            cause = f"it is said to be registered, but is not on the grid of {scan.origin}: "
            cause += mismatch(atlas.frame, scan.frame)
            raise bad_input(atlas.origin, cause, "Turn 'registered' off, or resample the atlases onto the scan")
