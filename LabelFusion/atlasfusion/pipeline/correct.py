"""Correcting the fusion: a learned model decides again near each structure's boundary."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..data.atlas import Atlas, Library
from ..data.model import Classifier, Forest, Model
from ..data.run import Setting
from ..errors import bad_input
from ..fusion.decide import Decision
from ..geometry.grid import Array, Box, Grid, Volume
from ..io.formats.models import load_model
from ..learning import TrainingSet, decide, label_boxes, probability, working_region
from ..options.pipeline import SegmentOptions
from ..runtime.job import Job
from .abstain import teaches_in
from .fuse import Fused
from .read import Target

_FUSION_SETTINGS = ("method", "patch_radius", "search_radius", "alpha", "beta", "brightness", "nonnegative")
_LARGEST_SPACING_RATIO = 1.6


def correct(target: Target, fused: Fused, model: Model, job: Job) -> Fused:
    """Apply the model's classifiers (Wang et al., NeuroImage 2011), unless they were made for another voxel size."""
    if not suits_voxel_size(model, target.scan.grid):
        warning = "Its voxel size is far from the atlases', so the learned correction was not applied."
        return replace(fused, warnings=[*fused.warnings, f"{warning} Resample it to theirs."])
    region = fused.alignment.region
    image = target.image.crop(region)
    label_count = len(model.structures) + 1
    decision = corrected(image, fused.decision, model.forests, label_count, target.exclusions_in(region), job)
    return replace(fused, decision=decision)


def corrected(
    image: Volume,
    decision: Decision,
    forests: Mapping[Classifier, Forest],
    label_count: int,
    exclusions: Mapping[int, Array],
    job: Job,
) -> Decision:
    """A decision on the image's grid, after each label's classifier has scored the voxels near its boundary."""
    boxes = label_boxes(decision.labels, label_count)

    def score(label: int) -> tuple[int, Box, Array]:
        site = working_region(label, boxes[label], decision.soft, image.grid, image.array)
        return label, site.box, probability(forests.get(Classifier("", "image", label)), site)

    labels = list(boxes)
    at_once = 4 * job.threads  # few labels' scores are in memory at a time
    batches = [labels[start : start + at_once] for start in range(0, len(labels), at_once)]
    scores = (scored for batch, step in job.over(batches) for scored in step.in_threads(score, batch))
    soft, confidence = decide(scores, image.grid.shape, exclusions)
    return replace(decision, soft=soft, confidence=confidence)


def add_examples(
    examples: TrainingSet[Classifier], atlas: Atlas, region: Box, decision: Decision, label_count: int, job: Job
) -> None:
    """Take examples for each label's classifier from what other atlases made of a region of this one's scan."""
    image = atlas.image.crop(region)
    truth = atlas.labels.array[region]
    teaches = teaches_in(atlas, region, decision.labels)
    boxes = label_boxes(decision.labels, label_count)

    def add(label: int) -> None:
        site = working_region(label, boxes[label], decision.soft, image.grid, image.array)
        site = replace(site, band=site.band & teaches[site.box])
        examples.add(Classifier("", "image", label), site, truth[site.box] == label)

    job.in_threads(add, [label for label in boxes if label not in atlas.untraced])


def suits_voxel_size(model: Model, grid: Grid) -> bool:
    """Whether the classifiers would see a scan at about the scale that they learned."""
    ratios = grid.spacing[grid.axes] / np.array(model.spacing)[grid.axes]
    return max(ratios.max(), 1 / ratios.min()) <= _LARGEST_SPACING_RATIO


def new_model(forests: dict[Classifier, Forest], library: Library, options: SegmentOptions) -> Model:
    """The classifiers, with what they belong to."""
    spacing = np.median([scan.grid.spacing * scan.grid.axes for scan in library.scans], axis=0)
    return Model(
        forests=forests,
        rater_trials=list(library.tracings),
        structures=_names(library),
        settings=_fusion_settings(options),
        channels=library.channels,
        spacing=spacing.tolist(),
    )


def model_for(path: Path, library: Library, options: SegmentOptions) -> Model:
    """Load a model, and refuse it unless it was trained for these labels, raters and fusion settings."""
    model = load_model(path)
    train_again = "Train one on this library"
    if bool(model.rater_trials) != bool(library.tracings):
        maker = "raters train" if model.rater_trials else "train"
        raise bad_input(path, f"'atlasfusion {maker}' made it", f"Use it with '{maker.replace('train', 'segment')}'")
    if set(model.rater_trials) != set(library.tracings):
        raise bad_input(path, f"it is for other raters ({', '.join(map(str, model.rater_trials))})", train_again)

    names = _names(library)
    for value in sorted({*names, *model.structures}, key=str):
        if names.get(value) != model.structures.get(value):
            theirs = model.structures.get(value, "absent")
            cause = f"it is for other labels: label {value} is {theirs} in it, and {names.get(value, 'absent')} here"
            raise bad_input(path, cause, train_again)
    if model.channels != library.channels or model.planar != library.planar:
        raise bad_input(path, "it is for images with other channels or another dimension", train_again)

    differing = [name for name, value in _fusion_settings(options).items() if model.settings.get(name) != value]
    if differing:
        theirs = ", ".join(f"{name.replace('_', '-')} {model.settings.get(name)}" for name in differing)
        raise bad_input(path, f"it is for other fusion settings ({theirs})", "Use those, or train one with yours")
    return model


def _names(library: Library) -> dict[str, str]:
    return {str(value): structure.name for value, structure in library.structures.items()}


def _fusion_settings(options: SegmentOptions) -> dict[str, Setting]:
    return {name: getattr(options, name) for name in _FUSION_SETTINGS}
