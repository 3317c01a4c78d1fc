"""Checking a library without registering anything."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np

from ...completion.atlases import mark_gaps
from ...data.atlas import Atlas, Library, Scan
from ...data.table import Table, listed
from ...io.formats.tables import plain_text
from ...io.inputs.library import LibrarySource, inspect_library

_STRUCTURE_COLUMNS = ["label", "name", "atlases", "written_as", "not_in"]


@dataclass(frozen=True)
class Check:
    """What `check` found."""

    atlases: Table
    """The usable atlases."""
    problems: list[str]
    """What must be put right before the library can be used."""
    warnings: list[str]
    structures: Table = field(default_factory=lambda: Table("Structures", _STRUCTURE_COLUMNS, []))
    """Each structure, with the names in the files that were matched to it, and the atlases that lack it."""


def check(library: LibrarySource, *, structures: Collection[str | int] = ()) -> Check:
    """Read every file of a library, and list all of its problems at once.

    Args:
        library: A library's folder or table, or a list of (image, labels) pairs.
        structures: Check only these, by name, alias or label value.

    Returns:
        An object with the tables `atlases` and `structures`, the `problems` that must be put right before the library
        can be used, and `warnings`.
    """
    return check_of(inspect_library(library, structures=structures, complete=mark_gaps))


def check_of(found: Library) -> Check:
    """Make the tables and findings of a library that has been inspected."""
    labels_of = {atlas.name: _labels_in(atlas, found) for atlas in found.atlases}
    columns = ["atlas", "voxels", "voxel_size_mm", "structures"]
    rows = [[scan.name, *_geometry(scan), len(labels_of[scan.name])] for scan in found.scans]
    if found.tracings:
        columns.append("traced_by")
        for row, scan in zip(rows, found.scans, strict=True):
            row.append(", ".join(rater_trial for rater_trial, own in found.tracings.items() if scan.name in own))
    if found.completed:
        names = [plain_text(structure.name) for structure in found.structures.values()]
        columns.append("completed_between_slices")
        for row, scan in zip(rows, found.scans, strict=True):
            with_gaps = [names[label - 1] for label in found.completed.get(scan.name, ())]
            row.append(listed(with_gaps) if with_gaps else "")
    return Check(
        atlases=Table.of("Atlases", columns, rows),
        problems=found.problems,
        warnings=found.warnings,
        structures=Table.of("Structures", _STRUCTURE_COLUMNS, _structure_rows(found, labels_of)),
    )


def _geometry(scan: Scan) -> tuple[str, str]:
    """Describe a scan's size in voxels and its voxel size, as stored, with x first."""
    stored = scan.frame.stored
    sizes = stored.shape[::-1][: scan.frame.dimension]
    spacing = stored.spacing[::-1][: scan.frame.dimension]
    return " x ".join(map(str, sizes)), " x ".join(f"{millimetres:.3g}" for millimetres in spacing)


def _labels_in(atlas: Atlas, library: Library) -> set[int]:
    """Collect the labels in any of an atlas's tracings."""
    label_maps = [own[atlas.name] for own in library.tracings.values() if atlas.name in own] or [atlas.labels.array]
    return {int(label) for labels in label_maps for label in np.flatnonzero(np.bincount(labels[labels > 0]))}


def _structure_rows(library: Library, labels_of: dict[str, set[int]]) -> Iterator[list[object]]:
    for label, (value, structure) in enumerate(library.structures.items(), 1):
        lacking = [name for name, labels in labels_of.items() if label not in labels]
        spellings = library.spellings.get(value, {})
        written = ""
        if spellings.keys() - {structure.name}:
            written = "; ".join(f"{name} ({files})" for name, files in spellings.items())
        yield [
            value,
            plain_text(structure.name),
            len(labels_of) - len(lacking),
            plain_text(written),
            listed(lacking) if lacking else "",
        ]
