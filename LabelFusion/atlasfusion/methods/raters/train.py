"""Learning each rater's way of tracing."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...data.atlas import Atlas, Library
from ...data.model import Classifier, Model
from ...data.soft_labels import SoftLabels
from ...io.inputs.library import LibrarySource
from ...io.paths import PathLike
from ...learning.correction import TrainingSet
from ...learning.features import label_boxes, with_raters_labels, working_region
from ...options.pipeline import FusionOptions, SegmentOptions, segment_options
from ...pipeline.abstain import teaches_in
from ...pipeline.correct import new_model
from ...pipeline.learn import leave_one_out, training_atlases
from ...pipeline.session import Session, open_session
from ...runtime.cluster import Scheduler
from ...runtime.job import Job, ProgressCallback
from ..train import Training, train_into
from .tracings import CONSENSUS, fuse_each, rater_of, with_consensus

_LEAST_SCANS_PER_TRIAL = 3


def train(
    *,
    atlases: LibrarySource,
    output: PathLike,
    leave_out: Collection[str] = (),
    structures: Collection[str | int] = (),
    scheduler: Scheduler = None,
    progress: ProgressCallback | None = None,
    **options: Any,
) -> Training:
    """Learn how each rater traces, from the image and from the other raters (Wang and Yushkevich, MICCAI 2012).

    Args:
        atlases: A library with `labels/<rater>/[<trial>/]`, a table with the columns rater and trial, or a list
            of (image, labels, rater) or (image, labels, rater, trial). At least three scans, and two of each
            rater and trial.
        output: The model file, for `raters.segment`. It replaces only an earlier model.
        leave_out: Names of atlases not to use.
        structures: Use only these of the library's structures, by name or label value.
        scheduler: A Dask scheduler's address or a client, to spread registration and training over a cluster.
        progress: Called with the fraction done and the current step. Raise from it to cancel.
        **options: `preset`, `patch_radius` and the others in docs/reference.md.

    Returns:
        An object with the model's `path`, and with `warnings` and `notes`.
    """
    settings = replace(segment_options(FusionOptions.resolve(**options)), resolution="full")  # as in `raters.segment`
    with open_session(
        "raters train", settings, atlases, leave_out, structures, progress, scheduler, raters=True
    ) as session:
        session.library = with_consensus(session.library, settings.kernels, session.job)
        session.note_unused(settings, "device")
        if settings.correction == "network":
            session.run.note("The preset best adds no network to a raters' model.")
        return train_into(Path(output), _learn_raters, session, settings)


def _learn_raters(session: Session, options: SegmentOptions, job: Job) -> Model:
    """Two classifiers for each rater, trial and label: one sees the image, and one the other raters' labels."""
    library = session.library
    atlases = _training_atlases(library)
    examples = TrainingSet[Classifier](2 * library.label_count * len(library.tracings), len(atlases))
    for case, step in leave_one_out(session, atlases, options, job.step(share=0.4)):
        image = case.atlas.image.crop(case.alignment.region)
        truths = {
            trial: SoftLabels.from_hard(traced[case.atlas.name][case.alignment.region])
            for trial, traced in library.tracings.items()
            if case.atlas.name in traced
        }
        traced_by_several = sum(rater_of(trial) != CONSENSUS for trial in truths) > 1
        for trial, fused in fuse_each(image, case.alignment, library, options, step).items():
            if trial not in truths:
                continue
            others = [truth for other, truth in truths.items() if other != trial]
            teaches = teaches_in(case.atlas, case.alignment.region, fused.winner)
            for label, box in label_boxes(fused.winner, library.label_count).items():
                if label in case.atlas.untraced:
                    continue
                site = working_region(label, box, fused, image.grid, image.array)
                site = replace(site, band=site.band & teaches[site.box])
                wanted = truths[trial].winner[site.box] == label
                examples.add(Classifier(trial, "image", label), site, wanted)
                if traced_by_several:
                    examples.add(Classifier(trial, "raters", label), with_raters_labels(site, label, others), wanted)
    return new_model(examples.learn(job.step("Training classifiers")), library, options)


def _training_atlases(library: Library) -> list[Atlas]:
    """The usual ones, and more where a rater's trial would have too few."""
    atlases = training_atlases(library)
    for traced in library.tracings.values():
        lacking = _LEAST_SCANS_PER_TRIAL - sum(atlas.name in traced for atlas in atlases)
        spare = [atlas for atlas in library.atlases if atlas.name in traced and atlas not in atlases]
        atlases += spare[: max(0, lacking)]
    return atlases
