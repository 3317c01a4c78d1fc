"""Comparing segmentations with references."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..data.segmentation import Segmentation, mismatch
from ..data.structure import Structure
from ..data.table import Table, listed, plain
from ..errors import bad_input
from ..geometry.frame import Frame
from ..geometry.grid import Array, bounding_box, grow, union
from ..geometry.labels import lookup
from ..io.formats.images import ImageSource
from ..io.formats.label_names import NameTable
from ..io.formats.tables import write_table
from ..io.inputs.references import Labels, paired
from ..io.inputs.structures import match_structures, plain_spelling, renumbered
from ..io.inputs.tracings import AtlasTracing, is_incidental, kept_as
from ..io.paths import PathLike, require_writable
from ..measures.overlap import Named, surface_distances, why_apart
from ..options.arguments import checked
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
_EXPLAIN_BELOW_DICE = 0.8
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

    @checked
    def save(self, output: PathLike) -> None:
        """Write the table as CSV."""
        require_writable(Path(output).parent, Path(output))
        write_table(Path(output), self.table.columns, self.table.rows)


@dataclass(frozen=True)
class _Case:
    """One result's measures, before the other references show what its own has left untraced."""

    name: str
    structures: dict[int, Structure]
    measures: dict[int, list[float | None]]
    """By label value."""
    true_voxels: dict[str, int]
    """By the structure's name."""
    said_untraced: set[int]
    out_of_view: set[int]
    drawn: list[int]
    traced: list[int]
    reason: str
    warnings: list[str]


def evaluate(
    result: ImageSource, reference: ImageSource, *, threads: int | None = None, progress: ProgressCallback | None = None
) -> Evaluation:
    """Measure a segmentation against a reference, label by label.

    Dice is `2 |A and B| / (|A| + |B|)` and Jaccard `|A and B| / |A or B|`. Distances are in millimetres,
    between surface voxels. The volume difference is the result's less the reference's. A label that
    one side lacks has Dice 0 and no distances. The references are read as a library is: what they leave
    untraced, such as voxels with nnU-Net's `ignore` label, is not measured.

    Args:
        result: A label map, RT Structure Set or DICOM SEG; a folder of them; or an output folder.
        reference: The same, or a library in any layout. Cases are paired by name.
        threads: Cores to use; all by default.
        progress: Called with the fraction done and the current step. Raise from it to cancel.
    """
    pairs, unmatched = paired(result, reference)
    with start_job(Options.resolve(threads=threads).threads, progress) as job:
        cases = job.step("Measuring").in_threads(lambda pair: _measure(*pair), pairs)
    rows, warnings = [], []
    for case, untraced in zip(cases, _untraced(cases), strict=True):
        rows += [
            [case.name, value, case.structures[value].name, *own]
            for value, own in case.measures.items()
            if value not in untraced
        ]
        is_poor = any(
            (own[0] or 0) < _EXPLAIN_BELOW_DICE for value, own in case.measures.items() if value not in untraced
        )
        remarks = [case.reason if is_poor else "", *case.warnings, *_missing_label_warnings(case, untraced)]
        warnings += [f"{case.name}: {remark}" for remark in remarks if remark]
    return Evaluation(Table.of(_TITLE, _COLUMNS, rows), unmatched, warnings)


def _untraced(cases: Sequence[_Case]) -> list[set[int]]:
    """Find the structures of each result that nobody traced in its reference, by the rule for atlases."""
    names = list({name: None for case in cases for name in case.true_voxels})
    voxels = np.array([[case.true_voxels.get(name, 0) for name in names] for case in cases])
    usual = {name for name, is_usual in zip(names, ~is_incidental(voxels), strict=True) if is_usual}
    return [
        {
            value
            for value in set(case.drawn) - set(case.traced) - case.out_of_view
            if case.traced and (value in case.said_untraced or plain_spelling(case.structures[value].name) in usual)
        }
        for case in cases
    ]


def _measure(result: Labels, reference: Labels) -> _Case:
    """Bring a result and its reference onto one grid, match their structures, and compare each."""
    truth, drawn = read_together([reference.opened(), result.opened()], ["The reference", "The result"])
    if not (truth.structures or drawn.structures or truth.frame.grid.same_as(drawn.frame.grid)):
        cause = f"it is not on the grid of {truth.origin}: {mismatch(drawn.frame, truth.frame)}"
        raise bad_input(drawn.origin, cause, "Compare segmentations of one scan, on one grid")
    frame = covering_frame([truth, drawn])
    ignored = np.zeros(frame.grid.shape, bool)
    truth = _without_ignored(truth, reference.table, frame, ignored)
    drawn = _without_ignored(drawn, result.table, frame, ignored)

    names = reference.table.structures
    if not (by_name := _numbered_differently(result.table, reference.table)):
        names = result.table.structures | names
    if by_name or truth.structures or drawn.structures:
        truth, drawn = _with_names(truth, names), _with_names(drawn, names | result.table.structures)
    (truth, drawn), structures = match_structures([truth, drawn], names, reference.table.aliases)
    structures = {value: reference.table.as_edited(value, own) for value, own in structures.items()}
    indices = {value: index for index, value in enumerate(structures, 1)}
    layers = [
        np.array([soft_on(frame, lookup(layer, indices), s.frame).winner * ~ignored for layer in s.layers])
        for s in (drawn, truth)
    ]
    measures, true_voxels, found_values, true_values = {}, {}, [], []
    for value, index in indices.items():
        found, true = ((labels == index).any(axis=0) for labels in layers)
        if found.any():
            found_values.append(value)
        if true.any():
            true_values.append(value)
            true_voxels[plain_spelling(structures[value].name)] = int(np.count_nonzero(true))
        if found.any() or true.any():
            measures[value] = _compared(found, true, ignored, frame)

    reason = ""
    if any((own[0] or 0) < _EXPLAIN_BELOW_DICE for own in measures.values()):
        first, second = (
            Named(name, flat_on(frame, own, indices) * ~ignored, is_plain=not (own.structures or names))
            for name, own in {"the result": drawn, "the reference": truth}.items()
        )
        reason = why_apart(first, second, frame.grid, structures)
    tracing = AtlasTracing(reference.name, "", truth, kept_as(reference.source))
    return _Case(
        name=result.name,
        structures=structures,
        measures=measures,
        true_voxels=true_voxels,
        said_untraced=tracing.says_untraced(structures),
        out_of_view=tracing.out_of_view,
        drawn=found_values,
        traced=true_values,
        reason=reason,
        warnings=[*drawn.warnings, *truth.warnings],
    )


def _without_ignored(labels: Segmentation, table: NameTable, frame: Frame, ignored: Array) -> Segmentation:
    """Take nnU-Net's ignore label out of the labels, and mark its voxels in `ignored`."""
    if labels.structures or table.ignore is None or table.ignore not in labels.values:
        return labels
    ignored |= flat_on(frame, labels, dict.fromkeys(labels.values, 0) | {table.ignore: 1}) > 0
    return renumbered(labels, {value: value for value in labels.values if value != table.ignore})


def _numbered_differently(result: NameTable, reference: NameTable) -> bool:
    """Tell whether a structure has another value in each table, so that only names can match their label maps."""
    values = {plain_spelling(name): value for value in reference.structures for name in reference.names_of(value)}
    return any(
        values.get(name := plain_spelling(own.name), value) != value
        and name not in map(plain_spelling, reference.names_of(value))
        for value, own in result.structures.items()
    )


def _with_names(segmentation: Segmentation, names: dict[int, Structure]) -> Segmentation:
    """Give a plain label map its folder's names, so that it can be matched with a file that has names."""
    if segmentation.structures or not set(segmentation.values) <= set(names):
        return segmentation
    return replace(segmentation, structures={value: names[value] for value in segmentation.values})


def _compared(found: Array, true: Array, ignored: Array, frame: Frame) -> list[float | None]:
    """Compute the `_MEASURES` of one structure from its two masks."""
    box = grow(union(map(bounding_box, (found, true))), 1, found.shape)
    found, true = found[box], true[box]
    found_size, true_size, shared = (int(np.count_nonzero(mask)) for mask in (found, true, found & true))
    dice = 2 * shared / (found_size + true_size)
    jaccard = shared / (found_size + true_size - shared)
    excess = found_size - true_size
    percent = 100 * excess / true_size if true_size else None
    distances = surface_distances(found, true, frame.grid, ignored[box])
    return [dice, jaccard, *distances, excess * frame.voxel_volume, percent]


def _missing_label_warnings(case: _Case, untraced: set[int]) -> Iterator[str]:
    """Say why a Dice is 0, or why there is none, where one side lacks labels."""
    if not (case.drawn or case.traced):
        yield "Both the result and the reference are empty, so there is nothing to measure."
        return
    for side, own, other in (("result", case.drawn, case.traced), ("reference", case.traced, case.drawn)):
        if not own:
            yield f"The {side} is empty: nothing is labelled in it, so every Dice is 0."
        elif lacking := [case.structures[value].name for value in other if value not in {*own, *untraced}]:
            yield f"The {side} lacks {listed(lacking, 6)}, which counts as Dice 0."
    if untraced:
        names = [case.structures[value].name for value in sorted(untraced)]
        yield f"Not traced in the reference, and so not measured: {listed(names, 6)}."
