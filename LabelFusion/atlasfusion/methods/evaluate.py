"""Comparing segmentations with references."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ..data.segmentation import Segmentation, mismatch
from ..data.structure import Structure
from ..data.table import Table, listed, plain
from ..errors import InputError, bad_input
from ..geometry.frame import Frame
from ..geometry.grid import Array, bounding_box, union
from ..geometry.labels import lookup
from ..io.formats.dicom.folders import is_dicom_labels, label_files, label_stem, slice_files
from ..io.formats.images import ImageSource, describe
from ..io.formats.label_names import find_label_names
from ..io.formats.tables import write_table
from ..io.inputs.archive import list_archive
from ..io.inputs.layouts.by_name import library_folders
from ..io.inputs.scans import find_scans
from ..io.inputs.structures.matching import match_structures
from ..io.paths import PathLike, image_files, require_writable, stem
from ..measures.disagreement import Named, why_apart
from ..measures.overlap import surface_distances
from ..options.declaration import Options
from ..pipeline.common_grid import covering_frame, flat_on, read_together, soft_on
from ..runtime.job import ProgressCallback, start_job

_MEASURES = (
    "dice",
    "jaccard",
    "hausdorff95_mm",
    "mean_surface_distance_mm",
    "volume_difference_mm3",
    "volume_difference_percent",
)
_TITLE = "Agreement with the reference"
_COLUMNS = ("case", "label", "name", *_MEASURES)
_WORTH_A_REASON = 0.8
"""Below this Dice an evident reason is looked for."""


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` measured."""

    table: Table
    """One row per case and label."""
    unmatched: list[str]
    """References that have no result."""
    warnings: list[str] = field(default_factory=list)
    """The evident reasons for poor or missing figures, each led by its case's name."""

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
        result: A label map, RT Structure Set or DICOM SEG; a folder of them; or an output folder.
        reference: The same, or an archive's export. Files in folders are paired by name.
        threads: Cores to use; all by default.
        progress: Called with the fraction done and the current step. Raise from it to cancel.
    """
    pairs, unmatched = _pairs(result, reference)
    names: dict[int, Structure] = {}
    for source in (result, reference):
        if isinstance(source, str | os.PathLike) and Path(source, "labels").is_dir():
            names = names or find_label_names(Path(source))
    if not names and is_dicom_labels(describe(reference, "")) and isinstance(result, str | os.PathLike):
        # One file out of an output folder has that folder's names, by which alone it can match a structure set.
        beside = Path(result).absolute().parent
        names = find_label_names(beside.parent) if beside.name == "labels" else {}
    with start_job(Options.resolve(threads=threads).threads, progress) as job:
        cases = job.step("Measuring").in_threads(lambda name: _measure(name, *pairs[name], names), list(pairs))
    table = Table.of(_TITLE, _COLUMNS, [row for case in cases for row in case.table.rows])
    return Evaluation(table, unmatched, [warning for case in cases for warning in case.warnings])


def _files(source: ImageSource) -> dict[str, Path] | None:
    """The label files of a folder, an output folder or a library, by their cases' names. None for anything else."""
    if isinstance(source, sitk.Image) or not Path(source).is_dir():
        return None
    folder = Path(source, "labels") if Path(source, "labels").is_dir() else Path(source)
    files = {} if image_files(folder) else _in_archive(Path(source))
    if not (files := files or {label_stem(path): path for path in label_files(folder)}):
        raise bad_input(source, "it holds no label maps", "Check the path")
    return files


def _in_archive(root: Path) -> dict[str, Path]:
    """The labels of an archive's series, by the names that those series' results get."""
    if library_folders(root) or not (archive := list_archive(root)).atlases:
        return {}
    if archive.problems:
        raise InputError("\n".join(archive.problems[:10]))
    names = {slice_files(Path(str(scan.channels[0])))[0]: stem(scan.name) for scan in find_scans(root)}
    return {names.get(slice_files(atlas.scan)[0], atlas.name): atlas.labels for atlas in archive.atlases}


def _pairs(result: ImageSource, reference: ImageSource) -> tuple[dict[str, tuple[ImageSource, ImageSource]], list[str]]:
    results, references = _files(result), _files(reference)
    name = describe(result, "result")
    sources: dict[str, ImageSource] = {**results} if results else {label_stem(name): result}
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


def _measure(case: str, result: ImageSource, reference: ImageSource, names: dict[int, Structure]) -> Evaluation:
    """The evaluation of one case."""
    read = read_together([reference, result], ["The reference", "The result"])
    truth, drawn = read
    if not (truth.structures or drawn.structures or truth.frame.grid.same_as(drawn.frame.grid)):
        cause = f"it is not on the grid of {truth.origin}: {mismatch(drawn.frame, truth.frame)}"
        raise bad_input(drawn.origin, cause, "Compare segmentations of one scan, on one grid")
    if truth.structures or drawn.structures:
        read = [_with_names(segmentation, names) for segmentation in read]
    (truth, drawn), structures = match_structures(read, names)
    frame = covering_frame([truth, drawn])
    indices = {value: index for index, value in enumerate(structures, 1)}
    layers = [
        np.array([soft_on(frame, lookup(layer, indices), s.frame).winner for layer in s.layers]) for s in (drawn, truth)
    ]
    rows = []
    for value, index in indices.items():
        found, true = ((labels == index).any(axis=0) for labels in layers)
        if found.any() or true.any():
            rows.append([case, value, structures[value].name, *_compared(found, true, frame)])
    table = Table.of(_TITLE, _COLUMNS, rows)

    warnings = [*drawn.warnings, *truth.warnings, *_one_sided(drawn, truth, structures)]
    if min(table.column("dice"), default=1) < _WORTH_A_REASON:
        sides = {"the result": drawn, "the reference": truth}
        first, second = (
            Named(name, flat_on(frame, own, indices), is_plain=not (own.structures or names))
            for name, own in sides.items()
        )
        warnings.insert(0, why_apart(first, second, frame.grid, structures))
    return Evaluation(table, [], [f"{case}: {warning}" for warning in warnings if warning])


def _with_names(segmentation: Segmentation, names: dict[int, Structure]) -> Segmentation:
    """A plain label map with its folder's names, so that it is matched by those with a file that has names."""
    if segmentation.structures or not set(segmentation.values) <= set(names):
        return segmentation
    return replace(segmentation, structures={value: names[value] for value in segmentation.values})


def _compared(found: Array, true: Array, frame: Frame) -> list[float | None]:
    """The measures of one structure, from its two masks."""
    box = union(map(bounding_box, (found, true)))
    found, true = found[box], true[box]
    found_size, true_size, shared = (int(np.count_nonzero(mask)) for mask in (found, true, found & true))
    dice = 2 * shared / (found_size + true_size)
    jaccard = shared / (found_size + true_size - shared)
    excess = found_size - true_size
    percent = 100 * excess / true_size if true_size else None
    return [dice, jaccard, *surface_distances(found, true, frame.grid), excess * frame.voxel_volume, percent]


def _one_sided(drawn: Segmentation, truth: Segmentation, structures: dict[int, Structure]) -> Iterator[str]:
    """Why a Dice is 0, or why there is none, where one side lacks labels."""
    if not (drawn.values or truth.values):
        yield "Both the result and the reference are empty, so there is nothing to measure."
        return
    for side, own, other in (("result", drawn, truth), ("reference", truth, drawn)):
        if not own.values:
            yield f"The {side} is empty: nothing is labelled in it, so every Dice is 0."
        elif lacking := [structures[value].name for value in other.values if value not in own.values]:
            yield f"The {side} lacks {listed(lacking, 6)}, which counts as Dice 0."
