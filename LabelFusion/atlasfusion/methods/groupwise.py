"""Groupwise joint label fusion: a cohort's scans as each other's atlases (Wang and Yushkevich, MICCAI 2013)."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..data.atlas import Atlas
from ..data.case import Case, CaseRecord
from ..data.soft_labels import SoftLabels, warp_labels
from ..data.table import convergence_plot
from ..errors import bad_input
from ..fusion.balance import fit_gains, label_volumes, with_gains
from ..fusion.decide import Decision, Voters, contested
from ..fusion.engine import Ballot
from ..fusion.rules import GroupwiseRule, JointRule
from ..geometry.grid import Array, Grid, Volume
from ..geometry.labels import lookup
from ..geometry.resample import Warp, index_field, resample_nearest
from ..io.formats.images import components
from ..io.inputs.library import LibrarySource
from ..io.inputs.scans import Scans, ScanSource
from ..io.outputs.case_files import files_of
from ..io.outputs.opening import require_folder
from ..io.paths import PathLike
from ..options.methods import GroupwiseOptions
from ..pipeline.fuse import Fused, weigh_with
from ..pipeline.learn import prepare, read_model
from ..pipeline.memory import require_memory
from ..pipeline.reach import Routes, misfit
from ..pipeline.read import Target
from ..pipeline.session import Session, open_session
from ..pipeline.steps import Pipeline
from ..registration.alignment import Alignment, Match, failed_matches, judged
from ..registration.pair import RegistrationError, search_and_deform
from ..registration.poses import affine_by_labels
from ..results import Results
from ..runtime.cluster import Scheduler
from ..runtime.job import Job, ProgressCallback
from ..runtime.scratch import OnDisk, scratch_folder

_ONE_LEVEL_LESS = {"low": "low", "medium": "low", "high": "medium"}
_ELSEWHERE = "The other scans put its labels elsewhere than the atlases do: check that they lie in the right place."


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

    Each scan is first segmented from the atlases, or by way of other scans if they miss it. Then its most similar
    scans, with their current labels, join the atlases and hold a share lambda of the vote. That is repeated.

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
        reviewed = {source: case for source, case in decided.items() if case.counts}
        sources = [source for source in hashes if source not in decided]
        neighbours = _neighbour_count(settings, [*sources, *reviewed])
        if settings.cohort_weight < 0:
            settings = replace(settings, cohort_weight=default_cohort_weight(atlas_count, neighbours))
        session.run.options["cohort_weight"] = settings.cohort_weight
        label_hashes = [files_of(case).sha256 for case in reviewed.values()]
        key = session.case_key(*(hashes[source] for source in sources), *label_hashes)
        if sources and not session.output.reuse([source.name for source in sources], key):
            _segment(session, pipeline, settings, sources, reviewed, key)
    return session.results()


def _segment(
    session: Session,
    pipeline: Pipeline,
    settings: GroupwiseOptions,
    sources: list[ScanSource],
    reviewed: Mapping[ScanSource, CaseRecord],
    key: str,
) -> None:
    """Segment the undecided scans. Those `reviewed` vote on them, and keep the labels that a person gave them."""
    atlas_count = min(len(session.library.atlases), settings.max_atlases)
    neighbours = _neighbour_count(settings, [*sources, *reviewed])
    prepare(pipeline, session, len(sources))
    with scratch_folder() as scratch:
        cohort = CohortFusion(pipeline, settings, scratch)
        for source, record in reviewed.items():
            cohort.add_reviewed(pipeline.read(source), session.output.load(record))
        neighbours_cost = neighbours / 2 if settings.cohort_weight else 0  # in registrations of an atlas
        by_name = {source.name: source for source in sources}
        first_pass = session.job.step(share=0.9 * (atlas_count + 2) / (atlas_count + 2 + neighbours_cost))
        for name, step in cohort.routes.turns(list(by_name), first_pass):
            with session.skipping_failure(name):
                if cohort.segment(pipeline.read(by_name[name]), step):
                    session.run.failures.pop(name, None)  # that of its first try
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


def default_cohort_weight(atlases: int, neighbours: int) -> float:
    """Return `lambda = min(0.8, 0.9 / sqrt(atlases), neighbours / (neighbours + 2 atlases))`.

    The fewer atlases there are, the more the cohort has to add. But a neighbour counts at most half an atlas: the
    errors of a few scans do not cancel, and grow with every round.
    """
    return round(min(0.8, 0.9 / atlases**0.5, neighbours / (neighbours + 2 * atlases)), 2)


def _neighbour_count(options: GroupwiseOptions, cohort: Sequence[ScanSource]) -> int:
    return max(0, min(options.neighbours or len(cohort), len(cohort) - 1))


@dataclass(frozen=True, eq=False)
class _Weights:
    """What does not change between rounds: the weights depend on the images, and not on the labels."""

    ballot: Ballot
    agreed: Array
    atlas_labels: list[SoftLabels]
    warps: dict[str, Warp | None]
    """To each neighbour; None if the scans are registered already."""


class CohortFusion:
    """Call `segment` as `routes` says, then `weigh_neighbours`, then `iterate`. Each scan's arrays wait on disk.

    The attributes are where we depart from the paper.

    Attributes:
        patch_radius: One less than the atlases', since every round's vote over patches blurs the labels.
        effort: One level less than the atlases', since the errors of many neighbours average out.
        holds_volumes: Whether the cohort's total volumes stay what the atlases gave. Votes wear thin structures down.
    """

    def __init__(self, pipeline: Pipeline, options: GroupwiseOptions, scratch: Path) -> None:
        self.patch_radius = options.patch_radius if options.as_published else max(1, options.patch_radius - 1)
        self.effort = options.effort if options.as_published else _ONE_LEVEL_LESS[options.effort]
        self.holds_volumes = not options.as_published
        is_guided = bool(options.cohort_weight) and not options.as_published and not options.registered
        self.routes = Routes(pipeline, scratch, is_guided)
        self._pipeline = pipeline
        self._options = options
        self._label_count = pipeline.library.label_count
        self._grids: dict[str, Grid] = {}
        self._warnings: dict[str, list[str]] = {}
        self._notes: dict[str, list[str]] = {}
        self._neighbours: dict[str, list[str]] = {}
        self._images = OnDisk[Volume](scratch)
        self._alignments = OnDisk[Alignment](scratch)
        self._weights = OnDisk[_Weights](scratch)
        self._decisions = OnDisk[Decision](scratch)
        self._labels_before = OnDisk[Array](scratch)

    def segment(self, target: Target, job: Job) -> bool:
        """Give a scan its first labels, or try again. Say whether that gave it new ones."""
        name = target.scan.name
        fused = self.routes.segment(target, job)
        if fused is None:
            if name in self._warnings:
                self._warnings[name] = self._warnings[name] or [_ELSEWHERE]
            return False
        self._images[name] = target.image.crop(fused.alignment.region)
        self._alignments[name] = fused.alignment
        self._decisions[name] = fused.decision
        self._grids[name] = target.scan.grid.crop(fused.alignment.region)
        self._warnings[name] = list(fused.warnings)
        return True

    def add_reviewed(self, target: Target, case: Case) -> None:
        """Let a scan vote on the others with labels that a person has reviewed, if those have all the structures."""
        structures = self._pipeline.library.structures
        if not structures.keys() <= case.structures.keys():
            return
        indices = dict.fromkeys(case.structures, 0) | {value: index for index, value in enumerate(structures, 1)}
        frame = (target.scan.original or target.scan).frame
        drawn = Volume(frame.standard(lookup(components(case.labels), indices).max(axis=0)), frame.grid)
        labels = Volume(resample_nearest(drawn, target.scan.grid), target.scan.grid)
        if labels.array.any():
            known = Atlas(target.scan.name, target.image, labels)
            known = known if self._options.registered else known.crop(known.focus())
            self._images[known.name], self._grids[known.name] = known.image, known.labels.grid
            self._decisions[known.name] = Decision(SoftLabels.from_hard(known.labels.array), np.ones(0), ties=0)
            self.routes.add_reviewed(target, labels.array)

    def weigh_neighbours(self, job: Job) -> None:
        """Register each scan's neighbours to it and weigh them, once. A scan that was not reached helps no other."""
        if self._options.cohort_weight == 0:
            return
        for name, step in job.over([name for name in self._warnings if self._decisions[name].labels.any()], str):
            if candidates := self.routes.likest(name, self._options.neighbours, step):
                self._weigh(name, candidates, step)

    def iterate(self, job: Job) -> list[int]:
        """Update one scan at a time, and return the number of voxels that changed in each round."""
        changes: list[int] = []
        names = list(self._neighbours)
        if not names:
            return changes
        voxel_volumes = {name: float(abs(np.linalg.det(self._grids[name].affine))) for name in names}
        first_volumes = [label_volumes(self._decisions[name], voxel_volumes[name], self._label_count) for name in names]
        totals = np.sum(first_volumes, axis=0)
        for this_round in job.rounds(self._options.rounds):
            for name, step in this_round.over(names, title=str):
                self._vote(name, step)
            if self.holds_volumes:
                gains = fit_gains(((self._decisions[name], voxel_volumes[name]) for name in names), totals)
                for name in names:
                    self._decisions[name] = with_gains(self._decisions[name], gains)
            changed = (self._decisions[name].labels != self._labels_before[name] for name in names)
            changes.append(sum(int(np.count_nonzero(mask)) for mask in changed))
            if not changes[-1]:
                break
        return changes

    def case(self, target: Target, job: Job) -> Case:
        """Finish a scan's current labels as a case, corrected if the pipeline has a model."""
        name = target.scan.name
        fused = Fused(self._alignments[name], self._decisions[name], warnings=self._warnings[name])
        case = self._pipeline.finish(target, self._pipeline.correct(target, fused, job))
        case.record.notes += self._notes.get(name, [])
        case.record.neighbours = self._neighbours.get(name, [])
        return case

    def _as_atlas(self, name: str) -> Atlas:
        return Atlas(name, self._images[name], Volume(self._decisions[name].labels, self._grids[name]))

    def _weigh(self, name: str, candidates: list[str], job: Job) -> None:
        """Keep the weights of a scan's atlases and neighbours, or a remark on why it has no neighbours."""
        options = replace(self._options, patch_radius=self.patch_radius)
        neighbours, warps = self._align_neighbours(name, candidates, job.step(share=0.9))
        if neighbours.atlases and (warnings := misfit(neighbours, self._label_count)):
            self._warnings[name] = self._warnings[name] or warnings
            return
        for failed in failed_matches(neighbours.atlases, neighbours.similarity, self._label_count):
            del neighbours.atlases[failed]
            del warps[failed]
        if not warps:
            self._notes[name] = ["No other scan could be registered to it, so only the atlases were used."]
            return

        image = self._images[name]
        atlases = list(self._alignments[name].atlases.values())
        voters = [*atlases, *neighbours.atlases.values()]
        # Labels move between rounds, so the margin is wider than in plain fusion.
        margin = (2 * image.grid.axes).tolist()
        active, agreed = contested([voter.labels for voter in voters], self._label_count, margin)
        rule = GroupwiseRule(JointRule(options.alpha, options.beta), len(atlases), options.cohort_weight)
        ballot = weigh_with(rule, image, voters, active, self._label_count, options, job.step("Weighing patches"))
        self._weights[name] = _Weights(ballot, agreed, [atlas.labels for atlas in atlases], warps)
        self._neighbours[name] = list(warps)

    def _align_neighbours(self, name: str, candidates: list[str], job: Job) -> tuple[Alignment, dict[str, Warp | None]]:
        """Bring a scan's neighbours onto its grid. Return those that could be registered, and their warps."""
        own = self._as_atlas(name)
        others = {other: self._as_atlas(other) for other in candidates}
        warps: dict[str, Warp | None] = dict.fromkeys(others)
        if not self._options.registered:
            register = functools.partial(_register, own, self.effort)
            outcomes = job.step("Registering neighbours").resumable(register, list(others.values()))
            warps = {other: warp for other, warp in zip(others, outcomes, strict=True) if warp}

        def warp_and_judge(other: str) -> Match:
            aligned = others[other].warped(self._indices(name, other, warps[other]), self._label_count)
            return judged(own.image.array[0], aligned, self._label_count)

        neighbours = Alignment()
        for other, outcome in zip(warps, job.in_threads(warp_and_judge, list(warps)), strict=True):
            neighbours.add(other, outcome)
        return neighbours, warps

    def _indices(self, name: str, other: str, warp: Warp | None) -> Array:
        """Find where each voxel of a scan lies in its neighbour."""
        fixed = self._grids[name]
        moving = self._grids[other]
        return warp.indices(fixed, moving) if warp else index_field(moving, fixed)

    def _vote(self, name: str, job: Job) -> None:
        """Count a scan's ballot again, with its neighbours' current labels."""
        weights = self._weights[name]

        def current_labels(other: str) -> SoftLabels:
            indices = self._indices(name, other, weights.warps[other])
            return warp_labels(self._decisions[other].labels, indices, self._label_count)

        labels = weights.atlas_labels + job.step(share=0.5).in_threads(current_labels, list(weights.warps))
        voters = Voters(labels, self._label_count, self._grids[name])
        self._labels_before[name] = self._decisions[name].labels
        self._decisions[name] = voters.by_ballot(weights.ballot, weights.agreed, job)


def _register(own: Atlas, effort: str, other: Atlas) -> Warp | None:
    """Register a neighbour to a scan, starting from the pose that their labels give. Return None if that fails."""
    fixed = own.image.channel(0)
    moving = other.image.channel(0)
    try:
        return search_and_deform(fixed, moving, affine_by_labels(own, other).matrix, effort)
    except RegistrationError:
        return None
