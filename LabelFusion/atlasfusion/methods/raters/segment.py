"""Segmenting scans as each rater would."""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import SimpleITK as sitk

from ...data.atlas import Library
from ...data.case import Case, Maps
from ...errors import AtlasFusionError, bad_input
from ...fusion.decide import Decision
from ...geometry.grid import Array, pasted
from ...io.inputs.library import LibrarySource
from ...io.inputs.scans import Scans, ScanSource
from ...io.outputs.checks import require_folder
from ...io.paths import PathLike
from ...learning.raters import JointEstimate
from ...options.methods import RatersOptions
from ...options.pipeline import segment_options
from ...pipeline.batch import Batch, Group
from ...pipeline.correct import suits_voxel_size
from ...pipeline.fuse import Fused
from ...pipeline.learn import read_model
from ...pipeline.read import Target
from ...pipeline.session import open_session
from ...pipeline.steps import Pipeline
from ...results import Results
from ...runtime.cluster import Scheduler
from ...runtime.job import Job, ProgressCallback
from .tracings import CONSENSUS, by_rater, fuse_each, rater_of, with_consensus


def segment(
    scans: Scans,
    *,
    atlases: LibrarySource,
    model: PathLike,
    output: PathLike | None = None,
    leave_out: Collection[str] = (),
    structures: Collection[str | int] = (),
    export: Collection[str] = (),
    scheduler: Scheduler = None,
    progress: ProgressCallback | None = None,
    **options: Any,
) -> Results:
    """Segment scans as each rater would, and as their consensus would.

    Args:
        scans: A file, a folder, or a list of files or SimpleITK images. Of several, a bad one is listed in `failures`.
        atlases: The library that the model was trained on.
        model: The file that `raters.train` wrote.
        output: A folder for the results and the report.
        leave_out: Names of atlases not to use.
        structures: Use only these of the library's structures, by name or label value.
        export: Further forms of each result, in the output folder: "rtstruct", "seg", "masks" or "stl".
        scheduler: A Dask scheduler's address or a client, to spread the scans over a cluster.
        progress: Called with the fraction done and the current step. Raise from it to cancel.
        **options: `rounds`, and the fusion settings of the training.

    Returns:
        Results named "<rater>/<scan>" and "consensus/<scan>", and "<rater>/<trial>/<scan>" where there are trials.
        The consensus has the `disagreement` map.
    """
    settings = replace(RatersOptions.resolve(**options), resolution="full")  # raters differ by single voxels
    require_folder(output)
    with open_session(
        "raters segment", settings, atlases, leave_out, structures, progress, scheduler, raters=True
    ) as session:
        session.library = with_consensus(session.library, settings.kernels, session.job)
        learned = read_model(session, model, segment_options(settings))
        sources = session.find_scans(scans)
        session.run.cite("raters", "joint")
        if settings.preset not in ("fast", "standard"):
            session.run.note(
                f"The raters' model is the correction here, so the preset {settings.preset} adds no other"
                + (", and no network." if settings.preset == "best" else ".")
            )
        session.write_to(output, len(sources), export)

        pipeline = _RatersPipeline(session.library, settings, model=learned)
        batch = Batch(session, pipeline, [Group([source]) for source in sources], alone=len(sources) == 1)
        folders = [f"{name}/" for name in _outputs(session.library)]
        batch.run(functools.partial(_segment_scan, pipeline, settings.rounds), folders)
    return session.results()


class _RatersPipeline(Pipeline):
    def read(self, source: ScanSource) -> Target:
        """Here the classifiers are the method itself, so a scan that they do not suit is refused."""
        target = super().read(source)
        if self.model and not suits_voxel_size(self.model, target.scan.grid):
            raise bad_input(source.origin, "its voxel size is far from the atlases'", "Resample it to theirs")
        return target


def _outputs(library: Library) -> dict[str, list[str]]:
    """The trials behind each result: a rater's together, and each alone."""
    return by_rater(library.tracings) | {trial: [trial] for trial in library.tracings if "/" in trial}


def _segment_scan(pipeline: Pipeline, rounds: int, group: Group, job: Job) -> list[Case]:
    library = pipeline.library
    target = pipeline.read(group.scans[0])
    alignment = pipeline.align(target, job.step(share=0.4))
    image = target.image.crop(alignment.region)
    fused = fuse_each(image, alignment, library, pipeline.options, job.step("Fusing labels", share=0.3))
    if lacking := [trial for trial in library.tracings if trial not in fused]:
        raise AtlasFusionError(f"None of the atlases that were used is traced by {lacking[0]}. Raise max-atlases.")

    assert pipeline.model
    correcting = job.step("Correcting", share=0.25)
    estimate = JointEstimate(fused, image, pipeline.model.forests, library.label_count, correcting)
    for step in job.rounds(rounds):
        if not estimate.iterate(step):
            break
    decisions = {name: Decision(*estimate.decision(trials), ties=0) for name, trials in _outputs(library).items()}

    drawn = [decisions[trial].labels for trial in library.tracings if rater_of(trial) != CONSENSUS]
    disagreement = target.scan.frame.image(pasted(_disagreement(drawn), alignment.region, target.scan.grid.shape))
    cases = []
    for name, decision in decisions.items():
        maps: Maps = {}
        if name == CONSENSUS:
            maps["disagreement"] = {"raters": functools.partial(sitk.Image, disagreement)}
        case = pipeline.finish(target, Fused(alignment, decision), maps, rater=name)
        case.record.name = f"{name}/{target.scan.name}"
        cases.append(case)
    return cases


def _disagreement(drawn: Sequence[Array]) -> Array:
    """At each voxel, the share of the label maps that differ from the most common label."""
    agreeing = [np.mean([labels == other for other in drawn], axis=0, dtype=np.float32) for labels in drawn]
    return 1 - np.max(agreeing, axis=0)
