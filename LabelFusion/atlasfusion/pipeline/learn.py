"""Learning the correction from a library, by segmenting each atlas from the others."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..data.atlas import Atlas
from ..data.library import Library
from ..data.model import Classifier, Model
from ..errors import AtlasFusionError, InputError
from ..fusion.decide import Decision
from ..io.cache.keys import fingerprint
from ..io.formats.models import MODEL_FORMAT_VERSION, load_model, save_model
from ..io.paths import PathLike, file_hash
from ..learning.correction import TrainingSet
from ..learning.features import label_boxes, working_region
from ..options.pipeline import MethodOptions, SegmentOptions, segment_options
from ..registration.alignment import Alignment
from ..registration.backends import resolve_backend
from ..registration.template import typical_first
from ..runtime.job import Job
from ..runtime.system import cache_folder, is_installed
from .abstain import abstain, teaches_in
from .align import Aligner
from .correct import model_for, new_model
from .fuse import fuse
from .read import Target
from .session import Session

LEAST_ATLASES = 3
_MOST_TRAINING_SCANS = 40
_LEAST_TRAINING_SCANS = 6
_MOST_TRAINING_VOXELS = 80_000_000
_MOST_PAIRED_VOXELS = 30_000_000
_MOST_SINGLE_ATLASES = 4
_ENOUGH_SEGMENTATIONS = 50


@dataclass(frozen=True, eq=False)
class LeftOut:
    """An atlas as a target, with the other atlases aligned to it."""

    atlas: Atlas
    target: Target
    alignment: Alignment


def why_no_correction(library: Library) -> str:
    """Empty if one can be learned."""
    if len(library.atlases) < LEAST_ATLASES:
        return f"it takes at least {LEAST_ATLASES} atlases"
    return "" if is_installed("sklearn") else "scikit-learn is not installed"


def read_model(session: Session, path: PathLike | None, options: SegmentOptions) -> Model | None:
    """The user's own model, if there is one. The record says whether the results will be corrected, and by what."""
    run = session.run
    model = None
    if path is not None:
        model = model_for(Path(path), session.library, options)
        run.add_inputs(path)
        run.input_hashes["model"] = file_hash(Path(path))
    correcting = model or (options.correction == "learned" and not why_no_correction(session.library))
    run.options["correction"] = "learned" if correcting else "no"
    if correcting:
        run.cite("correction")
    return model


def cached_correction(session: Session, options: SegmentOptions, scans: int) -> Model | None:
    """The library's own model, trained on first use; or None, with a note."""
    run = session.run
    if reason := why_no_correction(session.library):
        run.note(f"The learned correction was skipped: {reason}.")
        return None
    if not scans:
        return None
    names = [option.name for option in MethodOptions.declared() if option.name not in ("threads", "kernels", "preset")]
    settings = {name: getattr(options, name) for name in names}
    if not options.registered:
        settings["registration"] = resolve_backend(options.registration)
    key = fingerprint(MODEL_FORMAT_VERSION, run.versions, run.input_hashes["atlases"], run.structures, settings)
    path = cache_folder() / "models" / f"{key}.npz"
    with contextlib.suppress(InputError):
        return load_model(path)
    if path.exists():
        run.note("The learned model in the cache was damaged, and was trained again.")

    training_options = segment_options(MethodOptions(**settings, kernels=options.kernels))
    model = learn_correction(session, training_options, session.job.step("First use", share=3 / (3 + scans)))
    try:
        save_model(path, model)
    except AtlasFusionError:
        run.note(f"The learned model could not be kept in {path.parent}. Set ATLASFUSION_CACHE to a writable folder.")
    return model


def learn_correction(session: Session, options: SegmentOptions, job: Job, held_out: Sequence[Atlas] = ()) -> Model:
    """Train a classifier for each label on what leave-one-out fusion gets wrong (Wang et al., NeuroImage 2011).

    Atlases that are `held_out` vote, but nothing is learned from their own scans.
    """
    library = session.library
    atlases = training_atlases(replace(library, atlases=[a for a in library.atlases if a not in held_out]))
    # What single atlases get wrong shows more kinds of error than a few fusions do.
    singles = 0
    if _pairs_are_affordable(library, atlases):
        singles = min(_MOST_SINGLE_ATLASES, _ENOUGH_SEGMENTATIONS // len(atlases) - 1, len(library.atlases) - 1)
    examples = TrainingSet[Classifier](library.label_count, len(atlases) * (1 + singles))
    random = np.random.default_rng(0)

    for case, step in leave_one_out(session, atlases, options, job.step(share=0.7)):
        aligned = case.alignment
        complete = [name for name, atlas in aligned.atlases.items() if atlas.abstains is None]
        chosen = random.permutation(complete)[:singles]
        alone = [Alignment(aligned.region, {name: aligned.atlases[name]}) for name in chosen]
        for voters, fusing in step.over([aligned, *alone]):
            fused = fuse(case.target, voters, library.label_count, options, fusing.step())
            _add_examples(examples, case, fused.decision, library.label_count, fusing)
    return new_model(examples.learn(job.step("Training classifiers")), library, options)


def training_atlases(library: Library) -> list[Atlas]:
    """All, or as many as is affordable, spread from the typical to the unusual."""
    ranked = typical_first(library.atlases)
    affordable = _MOST_TRAINING_VOXELS // _voxels_near_labels(ranked[0])
    count = min(len(ranked), _MOST_TRAINING_SCANS, max(affordable, _LEAST_TRAINING_SCANS))
    return [ranked[k * len(ranked) // count] for k in range(count)]


def leave_one_out(
    session: Session, atlases: list[Atlas], options: SegmentOptions, job: Job
) -> Iterator[tuple[LeftOut, Job]]:
    """Each atlas as a target, and what is left of its step.

    Errors are learned best when the atlases are aligned as they will be to a scan. A large library goes through its
    template all the same, which takes one registration per atlas and not one per pair.
    """
    library = session.library
    if options.prepared == "no" and not _pairs_are_affordable(library, atlases):
        options = replace(options, prepared="template")
    aligner = Aligner(library, options)
    aligner.prepare(session.run, job, len(atlases))
    scans = {scan.name: scan for scan in library.scans}
    failures = []
    for number, (atlas, step) in enumerate(job.over(atlases, lambda atlas: f"Learning from {atlas.name}")):
        try:
            target = aligner.next_of((Target(scans[coming.name]) for coming in atlases[number:]), step)
            alignment = aligner.align(target, step.step(share=0.4), without=atlas.name)
        except AtlasFusionError as error:
            failures.append(f"Nothing was learned from atlas {atlas.name}. {error}")
            continue
        yield LeftOut(atlas, target, abstain(alignment, library, target.image)), step
    if 2 * len(failures) > len(atlases):
        raise AtlasFusionError(failures[0])
    session.run.warnings += failures


def _add_examples(
    examples: TrainingSet[Classifier], case: LeftOut, decision: Decision, label_count: int, job: Job
) -> None:
    image = case.atlas.image.crop(case.alignment.region)
    truth = case.atlas.labels.array[case.alignment.region]
    teaches = teaches_in(case.atlas, case.alignment.region, decision.labels)
    boxes = label_boxes(decision.labels, label_count)

    def add(label: int) -> None:
        site = working_region(label, boxes[label], decision.soft, image.grid, image.array)
        site = replace(site, band=site.band & teaches[site.box])
        examples.add(Classifier("", "image", label), site, truth[site.box] == label)

    job.in_threads(add, [label for label in boxes if label not in case.atlas.untraced])


def _pairs_are_affordable(library: Library, atlases: list[Atlas]) -> bool:
    """Whether every other atlas can be registered to each of these."""
    return sum(map(_voxels_near_labels, atlases)) * (len(library.atlases) - 1) <= _MOST_PAIRED_VOXELS


def _voxels_near_labels(atlas: Atlas) -> int:
    return atlas.labels.grid.crop(atlas.focus()).size
