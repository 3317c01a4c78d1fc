"""Checking a library without registering anything."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..files.atlases import LibrarySource, inspect_library
from ..findings import Table


@dataclass(frozen=True)
class Check:
    atlases: Table
    """The usable atlases."""
    problems: list[str]
    """What must be put right before the library can be used."""
    warnings: list[str]


def check(library: LibrarySource) -> Check:
    """Read every file of a library, and list all of its problems at once."""
    found = inspect_library(library)
    rows = [
        [
            atlas.name,
            " x ".join(map(str, scan.frame.stored.shape[::-1][: scan.frame.dimension])),
            " x ".join(f"{size:.3g}" for size in scan.frame.stored.spacing[::-1][: scan.frame.dimension]),
            np.count_nonzero(np.bincount(atlas.labels.array.ravel())[1:]),
        ]
        for atlas, scan in zip(found.atlases, found.scans, strict=True)
    ]
    return Check(
        Table.of("Atlases", ["atlas", "voxels", "voxel_size_mm", "structures"], rows), found.problems, found.warnings
    )
