"""Checking a library without registering anything."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...data.table import Table
from ...geometry.grid import Array
from ...io.inputs.library import LibrarySource, inspect_library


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
            _count(atlas.labels.array),
        ]
        for atlas, scan in zip(found.atlases, found.scans, strict=True)
    ]
    columns = ["atlas", "voxels", "voxel_size_mm", "structures"]
    if found.tracings:
        columns.append("traced_by")
        for row, atlas in zip(rows, found.atlases, strict=True):
            own = {
                rater_trial: traced[atlas.name]
                for rater_trial, traced in found.tracings.items()
                if atlas.name in traced
            }
            row[-1:] = [_count(*own.values()), ", ".join(own)]
    return Check(Table.of("Atlases", columns, rows), found.problems, found.warnings)


def _count(*label_maps: Array) -> int:
    return len({index for labels in label_maps for index in np.flatnonzero(np.bincount(labels.ravel())) if index})
