"""4D joint label fusion."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

from ...data.atlas import Library
from ...data.case import Case, Timepoint
from ...data.table import listed
from ...geometry.labels import voxel_counts
from ...io.inputs.library import LibrarySource
from ...io.inputs.scans import Scans
from ...io.inputs.studies import Person, read_study
from ...io.outputs.opening import require_folder
from ...io.paths import PathLike
from ...options.methods import LongitudinalOptions
from ...pipeline.batch import Batch, Group
from ...pipeline.learn import read_model
from ...pipeline.session import open_session
from ...pipeline.steps import Pipeline
from ...results import Results
from ...runtime.cluster import Scheduler
from ...runtime.job import Job, ProgressCallback
from .visits import AS_PUBLISHED, Departures, Visits

_FEW_VOXELS = 500


def longitudinal(
    scans: Scans,
    *,
    atlases: LibrarySource,
    dates: Sequence[object] | None = None,
    output: PathLike | None = None,
    leave_out: Collection[str] = (),
    structures: Collection[str | int] = (),
    export: Collection[str] = (),
    scheduler: Scheduler = None,
    progress: ProgressCallback | None = None,
    **options: Any,
) -> Results:
    """Segment one person's visits together, or a study of many people (Huo, Resnick and Landman, 2017).

    The atlases are registered to every visit, and all of them vote on each. Where the visits differ, an atlas
    that came by way of another visit counts for less.

    Args:
        scans: One person's visits, as a list in the order of time or a folder; or a study, as a table with the
            columns subject, image and date or age, or a BIDS folder. In a study, a person with a bad scan is
            listed in `failures`.
        atlases: A library's folder or table, or a list of (image, labels) pairs.
        dates: For one person, each visit's date or age in years, by which the visits are sorted. DICOM brings its own.
        output: A folder for the results and the report.
        leave_out: Names of atlases not to use.
        structures: Use only these of the library's structures, by name or label value.
        export: Further forms of each result, in the output folder: "rtstruct", "seg", "masks" or "stl".
        scheduler: A Dask scheduler's address or a client, to spread the people over a cluster.
        progress: Called with the fraction done and the current step. Raise from it to cancel.
        **options: `method`, `temporal_beta` and the others in docs/reference.md.

    Returns:
        A result per visit, each with its `change` map. `tables["change"]` holds the volumes and their change
        from baseline, and `tables["rates"]` the yearly rates where there are dates.
    """
    settings = LongitudinalOptions.resolve(**options)
    settings = replace(settings, resolution="full")  # change is a matter of fractions of a voxel
    require_folder(output)
    with open_session("longitudinal", settings, atlases, leave_out, structures, progress, scheduler) as session:
        library = session.library
        people = read_study(scans, dates, library.channels)
        groups = [_group(person, settings) for person in people]
        sources = [source for group in groups for source in group.scans]
        session.add_scans(sources)
        session.run.cite("longitudinal", "joint")
        if once := [person.name or "this person" for person in people if len(person.visits) == 1]:
            session.run.note(f"There is only one visit of {listed(once)}, so no change can be measured.")
        session.run.note(*_idle_options(settings))
        session.write_to(output, len(sources), export)

        pipeline = Pipeline(library if settings.method == "independent" else library.keeping_warps(), settings)
        read_model(session, None, pipeline.options)
        batch = Batch(session, pipeline, groups, alone=len(people) == 1)
        batch.run(functools.partial(_segment_person, pipeline, settings))
        if settings.method == "4d":
            session.run.note(*_small_structures(library))
    return session.results()


def _group(person: Person, options: LongitudinalOptions) -> Group:
    """The batch adds the scans' content to the series' name. In a new series, even decided visits are compared anew."""
    series, count = f"{person.name} {options.same_person}", len(person.visits)
    timepoints = [Timepoint(series, person.name, k, count, visit.years) for k, visit in enumerate(person.visits, 1)]
    return Group([visit.source for visit in person.visits], timepoints)


def _idle_options(options: LongitudinalOptions) -> Iterator[str]:
    """Notes on those that were set, and that the chosen method has no use for."""
    usual = LongitudinalOptions.resolve(as_published=options.as_published)
    if options.method != "4d" and options.temporal_beta != usual.temporal_beta:
        yield f"Temporal beta has no effect on the method {options.method}."
    if options.method == "independent" and (options.rigid_only or options.as_published):
        yield "The method independent does not join the visits, so rigid-only and as-published have no effect."


def _segment_person(pipeline: Pipeline, options: LongitudinalOptions, person: Group, job: Job) -> list[Case]:
    targets = [pipeline.read(source) for source in person.scans]
    aligning = pipeline.aligner.time_share * (1 if options.method == "independent" else 0.7)
    visits = Visits(targets, pipeline, job.step(share=aligning))
    links = visits.link(options, job.step("Aligning the visits", share=0.25))
    return visits.segment(links, options, AS_PUBLISHED if options.as_published else Departures(), job)


def _small_structures(library: Library) -> Iterator[str]:
    """The deformation between visits is smoothed over a few voxels, which in these is the whole structure."""
    if library.planar:
        return
    voxels = voxel_counts(library.atlases[0].labels.array, library.label_count)[1:]
    structures = zip(library.structures.values(), voxels, strict=True)
    if small := [structure.name for structure, count in structures if 0 < count < _FEW_VOXELS]:
        yield f"4d can understate change in structures as small as {listed(small)}: compare the method independent."
