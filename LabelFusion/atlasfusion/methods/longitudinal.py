"""4D joint label fusion."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..data.atlas import AlignedAtlas
from ..data.case import Case, Maps, Timepoint
from ..data.soft_labels import SoftLabels, warp_labels
from ..data.table import listed
from ..fusion.balance import partial_volumes, round_alike
from ..fusion.decide import Voters, contested
from ..fusion.rules import JointRule, TemporalRule
from ..geometry.grid import Array, Grid, pasted
from ..geometry.resample import index_field
from ..io.inputs.library import LibrarySource
from ..io.inputs.scans import Scans
from ..io.inputs.studies import Person, read_study
from ..io.outputs.change import kinds_of_change
from ..io.outputs.opening import require_folder
from ..io.paths import PathLike
from ..options.methods import LongitudinalOptions
from ..pipeline.batch import Batch, Group
from ..pipeline.change import LabelledVisit, at_one_resolution, differ_in_voxels, with_measured_change
from ..pipeline.fuse import Fused, refined, weigh_with
from ..pipeline.learn import read_model
from ..pipeline.read import Target
from ..pipeline.session import open_session
from ..pipeline.steps import Pipeline
from ..registration.visits import Carrier, Link, Side, link_visits
from ..results import Results
from ..runtime.cluster import Scheduler
from ..runtime.job import Job, ProgressCallback

_ONE_RESOLUTION = "Its voxel size differs from the first visit's, so the visits were compared at the coarser one."
_OTHER_VOXELS = "Its voxel size differs from the first visit's, which can pass for change: do not trust a small one."

# Other people's scans match this well only after deformation.
_LEAST_SHARE_OF_THE_ATLASES_SIMILARITY = 0.8

Links = dict[tuple[int, int], Link]
"""From one visit to another, by their numbers. The first visit is 0."""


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
    return session.results()


def _group(person: Person, options: LongitudinalOptions) -> Group:
    """Make a series of a person's visits. The batch adds their content to its name; a new one is compared anew."""
    series, count = f"{person.name} {options.same_person}", len(person.visits)
    timepoints = [Timepoint(series, person.name, k, count, visit.years) for k, visit in enumerate(person.visits, 1)]
    return Group([visit.source for visit in person.visits], timepoints)


def _idle_options(options: LongitudinalOptions) -> Iterator[str]:
    """Give a note on each option that was set, and that the chosen method has no use for."""
    usual = LongitudinalOptions.resolve(as_published=options.as_published)
    if options.method != "4d" and options.temporal_beta != usual.temporal_beta:
        yield f"Temporal beta has no effect on the method {options.method}."
    if options.method == "independent" and (options.rigid_only or options.as_published):
        yield "The method independent does not join the visits, so rigid-only and as-published have no effect."


def _segment_person(pipeline: Pipeline, options: LongitudinalOptions, person: Group, job: Job) -> list[Case]:
    targets = at_one_resolution([pipeline.read(source) for source in person.scans])
    aligning = pipeline.aligner.time_share * (1 if options.method == "independent" else 0.7)
    visits = Visits(targets, pipeline, job.step(share=aligning))
    links = visits.link(options, job.step("Aligning the visits", share=0.25))
    return visits.segment(links, options, AS_PUBLISHED if options.as_published else Departures(), job)


@dataclass(frozen=True)
class Departures:
    """Ours from the paper, beside those that are options. docs/longitudinal.md gives the reasons."""

    ratio_power: float = 4
    """Of the ratio in the temporal factor. A high power ignores noise, and still shuts out real change."""
    round_alike: bool = True
    measure_in_images: bool = True


AS_PUBLISHED = Departures(ratio_power=1, round_alike=False, measure_in_images=False)


class Visits:
    """No visit is the reference: each is fused on its own grid, and their order plays no part."""

    def __init__(self, targets: Sequence[Target], pipeline: Pipeline, job: Job) -> None:
        """Align the atlases to every visit."""
        self._targets = targets
        self._pipeline = pipeline
        self._label_count = pipeline.library.label_count
        self._voted: dict[int, Array] = {}
        self._order = sorted(range(len(targets)), key=lambda visit: targets[visit].scan.hash)
        self._alignments = [pipeline.align(targets[visit], step) for visit, step in self._each_visit(job)]

    def segment(self, links: Links, options: LongitudinalOptions, departures: Departures, job: Job) -> list[Case]:
        """Give a case for each visit; the later ones have their change from the first."""
        fused = []
        for visit, step in self._each_visit(job.step("Fusing")):
            uncorrected = self._fuse(visit, links, options, departures, step.step(share=0.8))
            fused.append(self._pipeline.correct(self._targets[visit], uncorrected, step))
        # A visit on which no other visit's atlases had a vote stays as `segment` gives it.
        helped = [visit for visit in self._order if _was_helped(fused[visit])]
        if len(helped) > 1 and departures.round_alike:
            decisions = [(fused[visit].decision, self._targets[visit].scan.frame.voxel_volume) for visit in helped]
            # Refining mends the person's size, but would add noise to the change. So that stays the vote's.
            voted = None if self._pipeline.model else np.array([self._voted[visit] for visit in helped])
            for visit, decision in zip(helped, round_alike(decisions, self._label_count, voted), strict=True):
                fused[visit] = replace(fused[visit], decision=decision)
        may_measure = len(helped) > 1 and departures.measure_in_images and not options.rigid_only
        measured = helped if may_measure and self._measure_in_images(helped, fused, links) else []
        cases = [self._case(visit, links.get((visit, 0)), fused, options.same_person) for visit in range(len(fused))]
        for visit, case in enumerate(cases):
            if differ_in_voxels([self._targets[0], self._targets[visit]]):
                if {0, visit} <= set(measured):
                    case.record.notes.append(_ONE_RESOLUTION)
                else:
                    case.record.warn(_OTHER_VOXELS)
        return cases

    def _each_visit(self, job: Job) -> Iterator[tuple[int, Job]]:
        return job.over(range(len(self._targets)), lambda visit: self._targets[visit].scan.name)

    def link(self, options: LongitudinalOptions, job: Job) -> Links:
        """Register the visits to each other. Independent fusion needs only the way to the first."""
        pairs = list(itertools.combinations(self._order, 2))
        if options.method == "independent":
            pairs = [pair for pair in pairs if 0 in pair]
        deformable = options.method != "independent" and not options.rigid_only
        link = functools.partial(link_visits, options.registered, deformable)
        sides = [
            Side(target.image.channel(0), alignment.region)
            for target, alignment in zip(self._targets, self._alignments, strict=True)
        ]
        outcomes = job.resumable(link, [(sides[first], sides[second]) for first, second in pairs])
        links: Links = {}
        for (first, second), outcome in zip(pairs, outcomes, strict=True):
            if outcome:
                links[first, second], links[second, first] = outcome
        return links

    def _fuse(self, visit: int, links: Links, options: LongitudinalOptions, departures: Departures, job: Job) -> Fused:
        """Let the visit's own atlases vote together with those that came by way of the other visits."""
        target = self._targets[visit]
        alignment = self._alignments[visit]
        others = [other for other in self._order if (visit, other) in links]
        if options.method == "independent" or not others:
            return self._pipeline.fuse(target, alignment, job)

        image = target.image.crop(alignment.region)
        voters = list(alignment.atlases.values())
        margin = image.grid.axes.astype(int).tolist()
        active, agreed = contested([voter.labels for voter in voters], self._label_count, margin)
        joint = JointRule(options.alpha, options.beta)
        rule = TemporalRule(joint, len(voters), options.temporal_beta, departures.ratio_power)
        for other, step in job.step(share=0.2).over(others):
            voters += self._carried(other, links[visit, other], image.grid, options.method == "4d", step)
        ballot = weigh_with(rule, image, voters, active, self._label_count, options, job.step(share=0.75))
        counter = Voters([voter.labels for voter in voters], self._label_count, image.grid)
        decision = counter.by_ballot(ballot, agreed, job)
        self._voted[visit] = partial_volumes(decision, target.scan.frame.voxel_volume, self._label_count)
        return Fused(alignment, refined(decision, image, alignment, self._label_count, job), ballot)

    def _measure_in_images(self, visits: Sequence[int], fused: list[Fused], links: Links) -> bool:
        """Let the images decide the change that the labels cannot show. Say whether these visits allow that."""
        pairs = list(itertools.permutations(visits, 2))
        if not all(pair in links and self._is_alike(pair[0], links[pair]) for pair in pairs):
            return False
        labelled = [
            LabelledVisit(self._targets[visit], fused[visit].alignment.region, fused[visit].decision)
            for visit in visits
        ]
        matrices = {(visits.index(start), visits.index(end)): links[start, end].matrix for start, end in pairs}
        for visit, decision in zip(visits, with_measured_change(labelled, matrices, self._label_count), strict=True):
            fused[visit] = replace(fused[visit], decision=decision)
        return True

    def _carried(self, other: int, link: Link, grid: Grid, compare_there: bool, job: Job) -> list[AlignedAtlas]:
        """Bring the atlases that were aligned to another visit onto this one's grid."""
        there = self._alignments[other]
        side = Side(self._targets[other].image, there.region)
        carrier = Carrier(link, grid, side, self._label_count, compare_there)
        atlases = {atlas.name: atlas for atlas in self._pipeline.library.atlases}
        return job.in_threads(lambda name: carrier.carry(atlases[name], there.atlases[name]), list(there.atlases))

    def _case(self, visit: int, to_first: Link | None, fused: Sequence[Fused], same_person: bool) -> Case:
        doubts = self._identity_warnings(visit, to_first) if visit and not same_person else []
        maps: Maps = {}
        if to_first and not doubts:
            change = self._change(visit, to_first, fused)
            maps["change"] = {"from_baseline": functools.partial(sitk.Image, change)}
        case = self._pipeline.finish(self._targets[visit], fused[visit], maps)
        if to_first:
            case.record.to_baseline = to_first.matrix.tolist()
        case.record.warn(*doubts)
        case.record.other_person = bool(doubts)
        return case

    def _change(self, visit: int, to_first: Link, fused: Sequence[Fused]) -> sitk.Image:
        """Map the change from the first visit's labels after rigid alignment, where both visits see the voxel."""
        scan = self._targets[visit].scan
        first_grid = self._targets[0].scan.grid
        region = fused[visit].alignment.region
        baseline = SoftLabels(pasted(fused[0].decision.soft.packed, fused[0].alignment.region, (*first_grid.shape, 3)))
        indices = index_field(first_grid, scan.grid.crop(region), to_first.matrix)
        before = warp_labels(baseline, indices, self._label_count).winner
        kinds = kinds_of_change(before, fused[visit].decision.labels, seen=before != self._label_count)
        return scan.frame.image(pasted(kinds, region, scan.grid.shape))

    def _identity_warnings(self, visit: int, to_first: Link | None) -> list[str]:
        """Warn if a later visit may be of another person."""
        first = self._targets[0].scan.name
        if not to_first:
            return [f"It could not be aligned with {first}, and may not be of the same person. So it has no change."]
        if self._is_alike(visit, to_first):
            return []
        return [
            f"It does not look like the same person as {first} (similarity {to_first.similarity:.2f} after rigid "
            f"alignment; other people's scans reach {self._usual_similarity(visit):.2f} when deformed). So it has no "
            "change or rate."
        ]

    def _is_alike(self, visit: int, link: Link) -> bool:
        return link.similarity >= _LEAST_SHARE_OF_THE_ATLASES_SIMILARITY * min(self._usual_similarity(visit), 0.8)

    def _usual_similarity(self, visit: int) -> float:
        alignment = self._alignments[visit]
        return float(np.median([alignment.similarity[name] for name in alignment.atlases]))


def _was_helped(fused: Fused) -> bool:
    return bool(fused.ballot and fused.ballot.weights[:, len(fused.alignment.atlases) :].any())
