"""Groupwise joint label fusion."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ...data.case import CaseRecord
from ...data.table import convergence_plot
from ...errors import bad_input
from ...io.inputs.library import LibrarySource
from ...io.inputs.scans import Scans, ScanSource
from ...io.outputs.case_files import files_of
from ...io.outputs.checks import require_folder
from ...io.paths import PathLike
from ...options.methods import GroupwiseOptions
from ...pipeline.learn import prepare, read_model
from ...pipeline.memory import require_memory
from ...pipeline.session import Session, open_session
from ...pipeline.steps import Pipeline
from ...results import Results
from ...runtime.cluster import Scheduler
from ...runtime.job import ProgressCallback
from ...runtime.scratch import scratch_folder
from .cohort_fusion import AS_PUBLISHED, CohortFusion, Departures


def default_cohort_weight(atlases: int, neighbours: int) -> float:
    """The fewer atlases there are, the more the cohort has to add.

    But a neighbour counts at most half an atlas: the errors of a few scans do not cancel, and grow with every round.
    """
    return round(min(0.8, 0.9 / atlases**0.5, neighbours / (neighbours + 2 * atlases)), 2)


def groupwise(
    scans: Scans,
    *,
    atlases: LibrarySource,
    output: PathLike | None = None,
    leave_out: Collection[str] = (),
    structures: Collection[str | int] = (),
    export: Collection[str] = (),
    scheduler: Scheduler = None,
    progress: ProgressCallback | None = None,
    **options: Any,
) -> Results:
    """Segment a cohort together (Wang and Yushkevich, MICCAI 2013).

    Each scan is first segmented from the atlases. Then its most similar scans, with their current
    labels, join the atlases and hold a share lambda of the vote. That is repeated, one scan at a time.

    Args:
        scans: A folder, or a list of files or SimpleITK images. A bad scan is listed in `failures`.
        atlases: A library's folder or table, or a list of (image, labels) pairs. One atlas is enough.
        output: A folder for the results and the report.
        leave_out: Names of atlases not to use.
        structures: Use only these of the library's structures, by name or label value.
        export: Further forms of each result, in the output folder: "rtstruct", "seg", "masks" or "stl".
        scheduler: A Dask scheduler's address or a client, to spread the registrations over a cluster.
        progress: Called with the fraction done and the current step. Raise from it to cancel.
        **options: `cohort_weight`, `neighbours`, `rounds` and the others in docs/reference.md.
    """
    settings = GroupwiseOptions.resolve(**options)
    if -1 < settings.cohort_weight < 0:
        raise bad_input("Option cohort-weight", f"got {settings.cohort_weight}", "Give a number from 0 to 0.99, or -1")
    require_folder(output)
    with open_session("groupwise", settings, atlases, leave_out, structures, progress, scheduler) as session:
        sources = session.find_scans(scans)
        session.run.cite("groupwise", "joint")
        session.write_to(output, len(sources), export)
        pipeline = Pipeline(session.library, settings)
        read_model(session, None, pipeline.options)
        atlas_count = min(len(session.library.atlases), settings.max_atlases)

        voters_per_atlas = 1 + _neighbour_count(settings, sources) / atlas_count

        def check(source: ScanSource) -> str:
            scan = pipeline.reader.check(source)
            require_memory(scan, session.library, settings, session.job, voters_per_atlas)
            return scan.hash

        hashes, decided = session.cohort(sources, check)
        helpers = {source: case for source, case in decided.items() if case.counts}
        sources = [source for source in hashes if source not in decided]
        neighbours = max(0, _neighbour_count(settings, [*sources, *helpers]))
        if settings.cohort_weight < 0:
            settings = replace(settings, cohort_weight=default_cohort_weight(atlas_count, neighbours))
        session.run.options["cohort_weight"] = settings.cohort_weight
        settled = [files_of(case).sha256 for case in helpers.values()]
        key = session.case_key(*(hashes[source] for source in sources), *settled)
        if sources and not session.output.reuse([source.name for source in sources], key):
            _segment(session, pipeline, settings, sources, helpers, key)
    return session.results()


def _segment(
    session: Session,
    pipeline: Pipeline,
    settings: GroupwiseOptions,
    sources: list[ScanSource],
    helpers: Mapping[ScanSource, CaseRecord],
    key: str,
) -> None:
    """Segment the undecided scans. `helpers` are those that a person has accepted or drawn, whose labels stay."""
    atlas_count = min(len(session.library.atlases), settings.max_atlases)
    neighbours = _neighbour_count(settings, [*sources, *helpers])
    prepare(pipeline, session, len(sources))
    with scratch_folder() as scratch:
        cohort = CohortFusion(pipeline, settings, AS_PUBLISHED if settings.as_published else Departures(), scratch)
        for source, record in helpers.items():
            cohort.add_known(pipeline.read(source), session.output.load(record))
        neighbours_cost = neighbours / 2 if settings.cohort_weight else 0  # in registrations of an atlas
        first_pass = session.job.step(share=0.9 * atlas_count / (atlas_count + neighbours_cost))
        for source, step in first_pass.over(sources, lambda source: source.name):
            with session.skipping_failure(source.name):
                cohort.add(pipeline.read(source), step)
        sources = session.not_failed(sources)
        cohort.weigh_neighbours(session.job.step(share=0.8 if neighbours_cost else 0))
        changes = cohort.iterate(session.job.step(share=0.7))

        for source, step in session.job.step("Writing").over(sources):
            step.announce()
            with session.skipping_failure(source.name):
                case = cohort.case(pipeline.read(source), step)
                case.record.key = key
                session.output.add(case)
        if not neighbours:
            session.run.note("There is only one scan, so it was segmented from the atlases alone.")
        elif settings.cohort_weight and not changes:
            session.run.note("The scans do not fit the atlases or each other, so each was segmented on its own.")
        session.run.plots["convergence"] = convergence_plot("round", changes)


def _neighbour_count(options: GroupwiseOptions, cohort: Sequence[ScanSource]) -> int:
    return min(options.neighbours or len(cohort), len(cohort) - 1)
