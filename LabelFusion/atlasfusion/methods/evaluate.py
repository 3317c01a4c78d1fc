"""Comparing segmentations with references."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..data.segmentation import mismatch
from ..data.structure import Structure
from ..data.table import Table, plain
from ..errors import bad_input
from ..geometry.grid import bounding_box, union
from ..geometry.labels import lookup
from ..io.formats.images import ImageSource, describe
from ..io.formats.label_names import find_label_names
from ..io.formats.segmentations import read_segmentation
from ..io.formats.tables import write_table
from ..io.inputs.structures.matching import match_structures
from ..io.paths import PathLike, image_files, require_writable, stem
from ..measures.overlap import surface_distances
from ..options.declaration import Options
from ..pipeline.common_grid import covering_frame, soft_on
from ..runtime.job import ProgressCallback, start_job

_MEASURES = (
    "dice",
    "jaccard",
    "hausdorff95_mm",
    "mean_surface_distance_mm",
    "volume_difference_mm3",
    "volume_difference_percent",
)


@dataclass(frozen=True)
class Evaluation:
    table: Table
    """One row per case and label."""
    unmatched: list[str]
    """References that have no result."""

    @property
    def mean(self) -> dict[str, float | None]:
        """Each measure's plain mean over the rows that have it."""
        columns = {name: [v for v in self.table.column(name) if v is not None] for name in _MEASURES}
        return {name: plain(np.mean(values)) if values else None for name, values in columns.items()}

    def save(self, output: PathLike) -> None:
        """Write the table as CSV."""
        require_writable(Path(output).parent, Path(output))
        write_table(Path(output), self.table.columns, self.table.rows)


def evaluate(
    result: ImageSource, reference: ImageSource, *, threads: int | None = None, progress: ProgressCallback | None = None
) -> Evaluation:
    """Measure a segmentation against a reference, label by label.

    Dice is `2 |A and B| / (|A| + |B|)` and Jaccard `|A and B| / |A or B|`. Distances are in millimetres,
    between surface voxels. The volume difference is the result's less the reference's. A label that
    one side lacks has Dice 0 and no distances.

    Args:
        result: A label map, or a folder of them, or an output folder.
        reference: The same; files in folders are paired by name.
        threads: Cores to use; all by default.
        progress: Called with the fraction done and the current step. Raise from it to cancel.
    """
    pairs, unmatched = _pairs(result, reference)
    names: dict[int, Structure] = {}
    for source in (result, reference):
        if isinstance(source, str | os.PathLike) and Path(source, "labels").is_dir():
            names = names or find_label_names(Path(source))
    with start_job(Options.resolve(threads=threads).threads, progress) as job:
        found = job.step("Measuring").in_threads(lambda name: list(_measure(name, *pairs[name], names)), list(pairs))
    rows = [row for rows in found for row in rows]
    return Evaluation(Table.of("Agreement with the reference", ("case", "label", "name", *_MEASURES), rows), unmatched)


def _files(source: ImageSource) -> dict[str, Path] | None:
    if isinstance(source, sitk.Image) or not Path(source).is_dir():
        return None
    folder = Path(source, "labels") if Path(source, "labels").is_dir() else Path(source)
    if not (files := {stem(path): path for path in image_files(folder)}):
        raise bad_input(source, "it holds no label maps", "Check the path")
    return files


def _pairs(result: ImageSource, reference: ImageSource) -> tuple[dict[str, tuple[ImageSource, ImageSource]], list[str]]:
    results, references = _files(result), _files(reference)
    name = describe(result, "result")
    sources: dict[str, ImageSource] = {**results} if results else {stem(name): result}
    if references is None:
        if len(sources) > 1:
            raise bad_input(
                result, "it holds several results, and the reference is one", "Give two files, or two folders"
            )
        return {name: (source, reference) for name, source in sources.items()}, []
    for name, source in sources.items():
        if name not in references:
            raise bad_input(
                describe(source, name), f"{reference} has no file of this name", "Add one, or give two files"
            )
    unmatched = [name for name in references if name not in sources] if results else []
    return {name: (source, references[name]) for name, source in sources.items()}, unmatched


def _measure(
    case: str, result: ImageSource, reference: ImageSource, names: dict[int, Structure]
) -> Iterator[list[Any]]:
    read = [read_segmentation(reference, "The reference"), read_segmentation(result, "The result")]
    (truth, drawn), structures = match_structures(read, names)
    if not (truth.structures or drawn.structures or truth.frame.grid.same_as(drawn.frame.grid)):
        cause = f"it is not on the grid of {truth.origin}: {mismatch(drawn.frame, truth.frame)}"
        raise bad_input(drawn.origin, cause, "Compare segmentations of one scan, on one grid")
    frame, indices = covering_frame([truth, drawn]), {value: index for index, value in enumerate(structures, 1)}
    layers = [
        np.array([soft_on(frame, lookup(layer, indices), s.frame).winner for layer in s.layers]) for s in (drawn, truth)
    ]
    for value, index in indices.items():
        masks = [(labels == index).any(axis=0) for labels in layers]
        box = union(map(bounding_box, masks))
        a, b = (mask[box] for mask in masks)
        found, true, both = int(a.sum()), int(b.sum()), int((a & b).sum())
        if found + true:
            overlaps = (2 * both / (found + true), both / (found + true - both))
            change = ((found - true) * frame.voxel_volume, 100 * (found - true) / true if true else None)
            yield [case, value, structures[value].name, *overlaps, *surface_distances(a, b, frame.grid), *change]
