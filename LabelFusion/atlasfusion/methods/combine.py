"""Combining several segmentations of one scan."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..data.segmentation import Segmentation
from ..data.soft_labels import SoftLabels
from ..data.structure import Structure
from ..data.table import Table
from ..errors import bad_input
from ..fusion.decide import Voters
from ..geometry.frame import Frame
from ..geometry.grid import Array
from ..geometry.labels import lookup
from ..io.formats.images import ImageSource, describe
from ..io.formats.segmentations import check_format, read_segmentation
from ..io.inputs.naming import distinct_names
from ..io.inputs.scans import ScanSource, read_scan
from ..io.inputs.structures.matching import match_structures
from ..io.outputs.exports.checks import check_exportable, check_exports
from ..io.outputs.opening import open_output
from ..io.paths import PathLike, image_files, image_suffix
from ..measures.overlap import confusion, dice, sensitivity_and_specificity
from ..options.methods import CombineOptions
from ..pipeline.common_grid import covering_frame, require_within, soft_on
from ..pipeline.session import start_run
from ..pipeline.write import make_case
from ..results import Result
from ..runtime.job import Job, ProgressCallback, start_job

_COLUMNS = ("input", "label", "name", "sensitivity", "specificity", "dice")
_POOR_DICE = 0.5


def combine(
    segmentations: PathLike | Sequence[ImageSource],
    *,
    output: PathLike | None = None,
    weights: Sequence[float] | None = None,
    reference: ImageSource | None = None,
    export: Collection[str] = (),
    progress: ProgressCallback | None = None,
    **options: Any,
) -> Result:
    """Make one segmentation from several of the same scan.

    By default this is shape-based averaging (Rohlfing and Maurer, MICCAI 2005): each voxel takes the
    label whose signed distance in millimetres, averaged over the inputs, is least.

    Args:
        segmentations: Two or more label maps or .seg.nrrd files, or a folder of them.
        output: A file with an image suffix for the labels alone, or a folder for everything.
        weights: One positive number per input, for the methods "shape" and "vote".
        reference: The scan. The result then lies on its grid, and the report shows it.
        export: Further forms of the result, in the output folder: "rtstruct", "seg", "masks" or "stl".
        progress: Called with the fraction done and the current step. Raise from it to cancel.
        **options: `method`, `average` and the others in docs/reference.md.

    Returns:
        A result whose `confidence` is the share of the inputs that agree with it, and whose
        `tables["performance"]` holds each input's sensitivity, specificity and Dice.
    """
    settings = CombineOptions.resolve(**options)
    sources = _sources(segmentations)
    shares = _shares(weights, len(sources), settings)
    exports = check_exports(export, output)
    check_exportable(exports, () if reference is None else (reference,), "The segmentations")
    with start_job(settings.threads, progress) as job:
        job.announce("Reading the segmentations")
        read = [read_segmentation(source, f"input_{number}") for number, source in enumerate(sources, 1)]
        inputs, structures = match_structures(read)
        if not structures:
            raise bad_input(inputs[0].origin, "nothing is labelled in it, or in the others", "Check the files")
        names = distinct_names([Path(segmentation.origin) for segmentation in inputs])
        scan = None if reference is None else read_scan(ScanSource("The reference", (reference,)))
        frame = scan.frame if scan else covering_frame(inputs)
        for segmentation in inputs:
            require_within(segmentation, frame, describe(reference or "the others", "the reference"))
        layered = any(segmentation.overlaps() for segmentation in inputs)
        if output is not None and image_suffix(output):
            check_format(Path(output), layered=layered, largest=max(structures), planar=frame.dimension == 2)

        run = start_run("combine", settings, structures)
        run.add_inputs(*sources, reference)
        run.cite(settings.method)
        run.options["weights"] = shares.tolist()
        run.input_hashes = {name: segmentation.hash for name, segmentation in zip(names, inputs, strict=True)}
        with open_output(output, run, 1, exports=exports) as results:
            consensus = _Consensus(inputs, names, structures, frame, pad=not scan and _are_cropped(inputs, frame))
            groups = [[value] for value in structures] if layered else [list(structures)]
            for group, step in job.step("Combining").over(groups):
                consensus.add(group, shares, settings, step)
            table = Table.of("How each input agrees with the consensus", _COLUMNS, consensus.rows)
            run.tables["performance"] = table
            case = make_case(
                "consensus.seg.nrrd" if any(s.structures for s in inputs) else "consensus.nii.gz",
                frame,
                layers=np.array(consensus.layers),
                confidence=consensus.confidence,
                grey=scan.normalised().array[0] if scan else np.float32(0.3) * np.any(consensus.layers, axis=0),
                structures=structures,
                warnings=list(_warnings(inputs, names, structures, table)),
            )
            case.record.ties = consensus.ties
            if scan:
                case.record.scan_hash = scan.hash
                case.record.scan_files = scan.files
            results.add(case)
    return Result(case, run)


def _are_cropped(inputs: Sequence[Segmentation], frame: Frame) -> bool:
    """A cropped file ends at its segments; without background around them, they would seem to go on."""
    from_slicer = all(segmentation.structures for segmentation in inputs)
    return from_slicer and not all(segmentation.frame.grid.same_as(frame.grid) for segmentation in inputs)


class _Consensus:
    """Structures that compete for voxels are combined as a group; each group goes into a layer with room for it."""

    def __init__(
        self,
        inputs: Sequence[Segmentation],
        names: list[str],
        structures: dict[int, Structure],
        frame: Frame,
        pad: bool,
    ) -> None:
        self._inputs = inputs
        self._names = names
        self._structures = structures
        self._frame = frame
        self._pad = (frame.grid.axes * pad).tolist()
        self.layers: list[Array] = []
        self.confidence = np.ones(frame.grid.shape, np.float32)
        self.ties = 0
        self.rows: list[list[Any]] = []

    def add(self, values: list[int], weights: Array, options: CombineOptions, job: Job) -> None:
        """Combine these structures, and put them into the first layer that has room."""
        indices = {value: index for index, value in enumerate(values, 1)}
        count = len(values) + 1
        # As in shape-based averaging: if most inputs have a segment, those that lack it have no say on it.
        voting = np.array([len(values) > 1 or values[0] in s.values for s in self._inputs])
        if 2 * weights[voting].sum() < weights.sum() or options.method != "shape":
            voting[:] = True
        labels = []
        for segmentation in self._inputs:
            in_group = {value: indices.get(value, 0) for value in segmentation.values}
            own = lookup(segmentation.layers, in_group).max(axis=0)
            soft = soft_on(self._frame, own, segmentation.frame)
            if any(self._pad):
                soft = SoftLabels(np.pad(soft.packed, [(p, p) for p in (*self._pad, 0)]))
            labels.append(soft)
        voters = Voters([labels[k] for k in np.flatnonzero(voting)], count, self._frame.grid, options.kernels)
        decision = voters.by_labels(options.method, weights[voting], job, options.average)

        for k, name in enumerate(self._names):
            counts = confusion(labels[k].winner, decision.labels, count)
            rates = sensitivity_and_specificity(counts if decision.confusion is None else decision.confusion[k])
            measures = np.transpose([*rates, dice(counts)])[1:]
            self.rows += [[name, v, self._structures[v].name, *row] for v, row in zip(values, measures, strict=True)]
        inner = tuple(slice(p, p + n) for p, n in zip(self._pad, self._frame.grid.shape, strict=True))
        self.confidence = np.minimum(self.confidence, decision.confidence[inner])
        self.ties += decision.ties
        overall = np.array([0, *(list(self._structures).index(value) + 1 for value in values)], np.uint16)
        self._place(overall[decision.labels[inner]])

    def _place(self, labels: Array) -> None:
        for layer in self.layers:
            if not layer[labels > 0].any():
                layer += labels
                return
        self.layers.append(labels)


def _sources(segmentations: PathLike | Sequence[ImageSource]) -> list[ImageSource]:
    sources: list[ImageSource] = []
    for item in [segmentations] if isinstance(segmentations, str | os.PathLike | sitk.Image) else segmentations:
        sources += [item] if isinstance(item, sitk.Image) or not Path(item).is_dir() else image_files(Path(item))
    if len(sources) < 2:
        raise bad_input("Segmentations", f"got {len(sources)}", "Give at least two to combine")
    return sources


def _shares(weights: Sequence[float] | None, count: int, options: CombineOptions) -> Array:
    if options.average != "mean" and options.method != "shape":
        raise bad_input(
            "Option average", f"the method {options.method} averages no distances", "Choose the method shape"
        )
    if weights is None:
        return np.ones(count)
    if options.method == "staple":
        raise bad_input("Weights", "STAPLE estimates its own", "Leave them out, or choose shape or vote")
    if len(weights) != count or not all(0 < weight < np.inf for weight in weights):
        raise bad_input("Weights", f"got {list(weights)}", f"Give {count} positive numbers, one for each segmentation")
    return np.array(weights, float)


def _warnings(
    inputs: Sequence[Segmentation], names: list[str], structures: dict[int, Structure], table: Table
) -> Iterator[str]:
    for name, segmentation in zip(names, inputs, strict=True):
        if lacking := [structure.name for value, structure in structures.items() if value not in segmentation.values]:
            yield f"{name} lacks {', '.join(lacking[:8])}{' and others' if len(lacking) > 8 else ''}."
        scores = [row[-1] for row in table.rows if row[0] == name and row[-1] is not None]
        if scores and np.mean(scores) < _POOR_DICE:
            yield f"{name} hardly agrees with the consensus (Dice {np.mean(scores):.2f}). Is it of the same scan?"
