"""Combining several segmentations of one scan."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..errors import bad_input
from ..files.images import ImageSource, describe
from ..files.layouts import distinct_names
from ..files.matching import match_structures
from ..files.outputs import open_output
from ..files.paths import PathLike, image_files, image_suffix
from ..files.scans import ScanSource, read_scan
from ..files.segmentations import Segmentation, check_format, lookup, read_segmentation
from ..findings import Table
from ..fusion.decide import Voters
from ..geometry.frame import Frame
from ..geometry.grid import Array
from ..jobs.job import Job, ProgressCallback, start_job
from ..measures.overlap import confusion, dice, sensitivity_and_specificity
from ..options import CombineOptions
from ..results import Result
from ..structures import Structure
from .cases import make_case
from .common_grid import covering_frame, require_within, soft_on
from .runs import add_table, start_run

_COLUMNS = ("input", "label", "name", "sensitivity", "specificity", "dice")
_POOR_DICE = 0.5


def combine(
    segmentations: PathLike | Sequence[ImageSource],
    *,
    output: PathLike | None = None,
    weights: Sequence[float] | None = None,
    reference: ImageSource | None = None,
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
        progress: Called with the fraction done and the current step. Raise from it to cancel.
        **options: `method`, `average` and the others in docs/reference.md.

    Returns:
        A result whose `confidence` is the share of the inputs that agree with it, and whose
        `tables["performance"]` holds each input's sensitivity, specificity and Dice.
    """
    settings, sources = CombineOptions.resolve(**options), _sources(segmentations)
    shares = _shares(weights, len(sources), settings)
    with start_job(settings.threads, progress) as job:
        job.part(0, 0, "Reading the segmentations").report(0)
        inputs, structures = match_structures([read_segmentation(s, f"input_{n}") for n, s in enumerate(sources, 1)])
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
        run = start_run("combine", settings, structures, [*sources, reference], [settings.method])
        run["options"]["weights"] = shares.tolist()
        run["input_hashes"] = {name: segmentation.hash for name, segmentation in zip(names, inputs, strict=True)}
        # A cropped file ends at its segments; without background around them, they would seem to go on.
        pad = (
            not scan and all(s.structures for s in inputs) and not all(s.frame.grid.same_as(frame.grid) for s in inputs)
        )
        with open_output(output, run, 1) as results:
            consensus = _Consensus(inputs, names, structures, frame, pad)
            groups = [[value] for value in structures] if layered else [list(structures)]
            for group, part in zip(groups, job.part(0, 1, "Combining").each([""] * len(groups)), strict=True):
                consensus.add(group, shares, settings, part)
            table = Table.of("How each input agrees with the consensus", _COLUMNS, consensus.rows)
            add_table(run, "performance", table)
            case = make_case(
                "consensus.seg.nrrd" if any(s.structures for s in inputs) else "consensus.nii.gz",
                frame,
                layers=np.array(consensus.layers),
                confidence=consensus.confidence,
                grey=scan.normalised().array[0] if scan else np.float32(0.3) * np.any(consensus.layers, axis=0),
                structures=structures,
                warnings=list(_doubts(inputs, names, structures, table)),
                ties=consensus.ties,
            )
            results.add(case)
    return Result(case, run)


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
        self._inputs, self._names, self._structures, self._frame = inputs, names, structures, frame
        self._pad = (frame.grid.axes * pad).tolist()
        self.layers: list[Array] = []
        self.confidence = np.ones(frame.grid.shape, np.float32)
        self.ties = 0
        self.rows: list[list[Any]] = []

    def add(self, values: list[int], weights: Array, options: CombineOptions, job: Job) -> None:
        indices, count = {value: index for index, value in enumerate(values, 1)}, len(values) + 1
        # As in shape-based averaging: if most inputs have a segment, those that lack it have no say on it.
        voting = np.array([len(values) > 1 or values[0] in s.values for s in self._inputs])
        if 2 * weights[voting].sum() < weights.sum() or options.method != "shape":
            voting[:] = True
        labels = []
        for segmentation in self._inputs:
            own = lookup(segmentation.layers, {value: indices.get(value, 0) for value in segmentation.values}).max(
                axis=0
            )
            soft = soft_on(self._frame, own, segmentation.frame)
            labels.append(np.pad(soft, [(p, p) for p in (*self._pad, 0)]) if any(self._pad) else soft)
        voters = Voters([labels[k] for k in np.flatnonzero(voting)], count, self._frame.grid, options.kernels)
        decision = voters.by_labels(options.method, weights[voting], job, options.average)

        for k, name in enumerate(self._names):
            counts = confusion(labels[k][..., 0], decision.labels, count)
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


def _doubts(
    inputs: Sequence[Segmentation], names: list[str], structures: dict[int, Structure], table: Table
) -> Iterator[str]:
    for name, segmentation in zip(names, inputs, strict=True):
        if lacking := [structure.name for value, structure in structures.items() if value not in segmentation.values]:
            yield f"{name} lacks {', '.join(lacking[:8])}{' and others' * (len(lacking) > 8)}."
        scores = [row[-1] for row in table.rows if row[0] == name and row[-1] is not None]
        if scores and np.mean(scores) < _POOR_DICE:
            yield f"{name} hardly agrees with the consensus (Dice {np.mean(scores):.2f}). Is it of the same scan?"
