"""Combining several segmentations of one scan."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..data.segmentation import Segmentation
from ..data.soft_labels import SoftLabels
from ..data.structure import Structure
from ..data.table import Table, listed
from ..errors import bad_input
from ..fusion.decide import Voters
from ..geometry.frame import Frame
from ..geometry.grid import Array
from ..geometry.labels import lookup
from ..io.formats.dicom.folders import label_files
from ..io.formats.images import ImageSource, describe
from ..io.formats.segmentations import check_format
from ..io.inputs.naming import distinct_names
from ..io.inputs.scans import ScanSource, read_scan
from ..io.inputs.structures import match_structures
from ..io.outputs.exports import check_exportable, check_exports
from ..io.outputs.opening import open_output
from ..io.paths import PathLike, fingerprint, image_suffix
from ..measures.overlap import Named, confusion, dice, sensitivity_and_specificity, why_apart
from ..options.methods import CombineOptions
from ..pipeline.common_grid import covering_frame, flat_on, read_together, require_within, soft_on
from ..pipeline.finish import make_case
from ..pipeline.session import start_run
from ..results import Result
from ..runtime.job import Job, ProgressCallback, start_job
from ..runtime.kernels import using_kernels

_COLUMNS = ("input", "label", "name", "sensitivity", "specificity", "dice")
_POOR_DICE = 0.5
_EXPLAIN_BELOW_DICE = 0.8
"""Below this Dice with the consensus an evident reason is looked for."""
_SHRUNK = 0.8
"""A consensus with less than this share of the smallest input's volume gets a warning."""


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
        segmentations: Two or more label maps, .seg.nrrd files, RT Structure Sets or SEG files, or a folder of them.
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
    shares = _checked_weights(weights, len(sources), settings)
    exports = check_exports(export, output)
    check_exportable(exports, () if reference is None else (reference,), "The segmentations")
    with using_kernels(settings.kernels), start_job(settings.threads, progress) as job:
        job.announce("Reading the segmentations")
        scan = None if reference is None else read_scan(ScanSource("The reference", (reference,)))
        roles = [f"input_{number}" for number in range(1, len(sources) + 1)]
        inputs, structures = match_structures(read_together(sources, roles, scan.frame if scan else None))
        if not structures:
            raise bad_input(inputs[0].origin, "nothing is labelled in it, or in the others", "Check the files")
        names = distinct_names([Path(segmentation.origin) for segmentation in inputs])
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
                warnings=[*_input_warnings(consensus, table), *_result_warnings(consensus, settings.method, shares)],
            )
            case.record.ties = consensus.ties
            if settings.method == "vote" and len(inputs) == 2 and consensus.ties:
                case.record.notes.append(
                    f"Two inputs have no majority where they differ. Those {consensus.ties} ties were settled by shape."
                )
            case.record.inputs_hash = fingerprint(sorted(own.hash for own in inputs), scan and scan.hash)
            if scan:
                case.record.scan_hash = scan.hash
                case.record.scan_files = scan.files
            results.add(case)
    study, cases = results.results()
    return Result(next(iter(cases.values()))(), study)


def _are_cropped(inputs: Sequence[Segmentation], frame: Frame) -> bool:
    """Tell whether Slicer has cropped the inputs. Without background around them, segments would seem to go on."""
    from_slicer = all(segmentation.structures for segmentation in inputs)
    return from_slicer and not all(segmentation.frame.grid.same_as(frame.grid) for segmentation in inputs)


@dataclass(frozen=True, eq=False)
class _Sizes:
    """One structure's number of voxels, in each input and in the result."""

    inputs: Array
    result: int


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
        self.inputs = inputs
        self.names = names
        self.structures = structures
        self.frame = frame
        self._pad = frame.grid.axes.astype(int).tolist() if pad else [0, 0, 0]
        self.layers: list[Array] = []
        self.confidence = np.ones(frame.grid.shape, np.float32)
        self.ties = 0
        self.rows: list[list[Any]] = []
        self.sizes: dict[int, _Sizes] = {}

    def add(self, values: list[int], weights: Array, options: CombineOptions, job: Job) -> None:
        """Combine these structures, and put them into the first layer that has room."""
        indices = {value: index for index, value in enumerate(values, 1)}
        count = len(values) + 1
        # As in shape-based averaging: if most inputs have a segment, those that lack it have no say on it.
        voting = np.array([len(values) > 1 or values[0] in s.values for s in self.inputs])
        if 2 * weights[voting].sum() < weights.sum() or options.method != "shape":
            voting[:] = True
        labels = []
        for segmentation in self.inputs:
            in_group = {value: indices.get(value, 0) for value in segmentation.values}
            own = lookup(segmentation.layers, in_group).max(axis=0)
            soft = soft_on(self.frame, own, segmentation.frame)
            if any(self._pad):
                soft = SoftLabels(np.pad(soft.packed, [(p, p) for p in (*self._pad, 0)]))
            labels.append(soft)
        voters = Voters([labels[k] for k in np.flatnonzero(voting)], count, self.frame.grid)
        decision = voters.by_labels(options.method, weights[voting], job, options.average)

        drawn = []
        for k, name in enumerate(self.names):
            counts = confusion(labels[k].winner, decision.labels, count)
            drawn.append(counts.sum(axis=1))
            rates = sensitivity_and_specificity(counts if decision.confusion is None else decision.confusion[k])
            measures = np.transpose([*rates, dice(counts)])[1:]
            self.rows += [[name, v, self.structures[v].name, *row] for v, row in zip(values, measures, strict=True)]
        for value, index in indices.items():
            self.sizes[value] = _Sizes(np.array([own[index] for own in drawn]), int(counts[:, index].sum()))
        inner = tuple(slice(p, p + n) for p, n in zip(self._pad, self.frame.grid.shape, strict=True))
        self.confidence = np.minimum(self.confidence, decision.confidence[inner])
        self.ties += decision.ties
        overall = np.array([0, *(list(self.structures).index(value) + 1 for value in values)], np.uint16)
        self._place(overall[decision.labels[inner]])

    def _place(self, labels: Array) -> None:
        for layer in self.layers:
            if not layer[labels > 0].any():
                layer += labels
                return
        self.layers.append(labels)


def _sources(segmentations: PathLike | Sequence[ImageSource]) -> list[ImageSource]:
    """List the inputs, with the files of any folder among them."""
    sources: list[ImageSource] = []
    for item in [segmentations] if isinstance(segmentations, str | os.PathLike | sitk.Image) else segmentations:
        sources += [item] if isinstance(item, sitk.Image) or not Path(item).is_dir() else label_files(Path(item))
    if len(sources) < 2:
        raise bad_input("Segmentations", f"got {len(sources)}", "Give at least two to combine")
    return sources


def _checked_weights(weights: Sequence[float] | None, count: int, options: CombineOptions) -> Array:
    """Check the weights and the options that go with them. Return one weight for each input."""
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


def _input_warnings(consensus: _Consensus, table: Table) -> Iterator[str]:
    """Say what is wrong with single inputs. Each is compared with the one that agrees best with the consensus."""
    structures, frame = consensus.structures, consensus.frame
    inputs = dict(zip(consensus.names, consensus.inputs, strict=True))
    scores: dict[str, list[float]] = {name: [] for name in inputs}
    for name, score in zip(table.column("input"), table.column("dice"), strict=True):
        if score is not None:
            scores[name].append(score)
    agreement = {name: float(np.mean(own or 0)) for name, own in scores.items()}
    best = max(inputs, key=lambda name: (bool(inputs[name].values), agreement[name]))
    indices = {value: index for index, value in enumerate(structures, 1)}

    def named(name: str) -> Named:
        return Named(name, flat_on(frame, inputs[name], indices), is_plain=not inputs[name].structures)

    for name, segmentation in inputs.items():
        if not segmentation.values:
            yield f"{name} is empty: nothing is labelled in it."
            continue
        reason = ""
        if name != best and min(scores[name] + scores[best], default=0) < _EXPLAIN_BELOW_DICE:
            reason = why_apart(named(name), named(best), frame.grid, structures)
        if reason:
            yield reason
        elif agreement[name] < _POOR_DICE:
            yield f"{name} hardly agrees with the consensus (Dice {agreement[name]:.2f}). Is it of the same scan?"
        if lacking := [structure.name for value, structure in structures.items() if value not in segmentation.values]:
            yield f"{name} lacks {listed(lacking, 8)}."
        yield from (f"{name}: {warning}" for warning in segmentation.warnings)


def _result_warnings(consensus: _Consensus, method: str, weights: Array) -> Iterator[str]:
    """Say where the method, with these inputs, gives less than one would expect."""
    sizes = {consensus.structures[value].name: own for value, own in consensus.sizes.items() if own.inputs.any()}
    if method == "staple" and len(weights) == 2:
        name = min(sizes, key=lambda name: sizes[name].result / sizes[name].inputs.mean())
        share = sizes[name].result / sizes[name].inputs.mean()
        yield (
            "STAPLE needs three inputs or more. Of two it cannot tell which is right, and tends to keep only what both "
            f"have: {name} has {share:.0%} of their mean volume. Choose the method shape."
        )
    elif method == "vote" and (weights > weights.sum() / 2 * (1 + 1e-9)).any():
        heaviest = consensus.names[int(weights.argmax())]
        yield f"{heaviest} has more than half of the weight, so the vote is a copy of it. Choose the method shape."
    lost = [name for name, own in sizes.items() if not own.result]
    if rare := [name for name in lost if 2 * weights[sizes[name].inputs > 0].sum() <= weights.sum()]:
        yield f"The consensus lacks {listed(rare, 8)}: too few of the inputs have it."
    if apart := [name for name in lost if name not in rare]:
        yield f"The consensus lacks {listed(apart, 8)}: the inputs put it in different places."
    if shrunk := [name for name, own in sizes.items() if 0 < own.result < _SHRUNK * own.inputs.min()]:
        yield f"The consensus is much smaller than every input in {listed(shrunk, 8)}: they overlap too little there."
