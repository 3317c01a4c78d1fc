"""One person's visits, fused together (Huo, Resnick and Landman, 2017)."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import SimpleITK as sitk

from ...data.atlas import AlignedAtlas
from ...data.case import Case, Maps
from ...data.soft_labels import SoftLabels, warp_labels
from ...fusion.balance import round_alike
from ...fusion.decide import Voters
from ...fusion.rules import JointRule, TemporalRule
from ...fusion.votes import contested
from ...geometry.grid import Grid, pasted
from ...geometry.resample import index_field
from ...io.outputs.change import kinds_of_change
from ...options.methods import LongitudinalOptions
from ...pipeline.fuse import Fused, weigh_with
from ...pipeline.read import Target
from ...pipeline.steps import Pipeline
from ...registration.visits import Carrier, Link, Side, link_visits
from ...runtime.job import Job

# Other people's scans match this well only after deformation.
_LEAST_SHARE_OF_THE_ATLASES_SIMILARITY = 0.8

Links = dict[tuple[int, int], Link]
"""From one visit to another, by their numbers. The first visit is 0."""


@dataclass(frozen=True)
class Departures:
    """Ours from the paper, beside those that are options. docs/longitudinal.md says what each is worth."""

    ratio_power: float = 4
    """Of the ratio in the temporal factor. A high power ignores noise, and still shuts out real change."""
    round_alike: bool = True


AS_PUBLISHED = Departures(ratio_power=1, round_alike=False)


class Visits:
    """No visit is the reference: each is fused on its own grid, and their order plays no part."""

    def __init__(self, targets: Sequence[Target], pipeline: Pipeline, job: Job) -> None:
        """Align the atlases to every visit."""
        self._targets = targets
        self._pipeline = pipeline
        self._label_count = pipeline.library.label_count
        self._order = sorted(range(len(targets)), key=lambda visit: targets[visit].scan.hash)
        self._alignments = [pipeline.align(targets[visit], step) for visit, step in self._each_visit(job)]

    def segment(self, links: Links, options: LongitudinalOptions, departures: Departures, job: Job) -> list[Case]:
        """A case for each visit; the later ones have their change from the first."""
        fused = []
        for visit, step in self._each_visit(job.step("Fusing")):
            uncorrected = self._fuse(visit, links, options, departures, step.step(share=0.8))
            fused.append(self._pipeline.correct(self._targets[visit], uncorrected, step))
        if departures.round_alike:
            self._round_alike(fused)
        return [self._case(visit, links.get((visit, 0)), fused, options.same_person) for visit in range(len(fused))]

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
        """The visit's own atlases vote together with those that came by way of the other visits."""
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
        counter = Voters([voter.labels for voter in voters], self._label_count, image.grid, options.kernels)
        return Fused(alignment, counter.by_ballot(ballot, agreed, job), ballot)

    def _round_alike(self, fused: list[Fused]) -> None:
        """Among the visits on which another visit's atlases had a vote. The others stay as `segment` gives them."""
        helped = [visit for visit in self._order if _was_helped(fused[visit])]
        if len(helped) < 2:
            return
        decisions = [(fused[visit].decision, self._targets[visit].scan.frame.voxel_volume) for visit in helped]
        for visit, decision in zip(helped, round_alike(decisions, self._label_count), strict=True):
            fused[visit] = replace(fused[visit], decision=decision)

    def _carried(self, other: int, link: Link, grid: Grid, compare_there: bool, job: Job) -> list[AlignedAtlas]:
        """The atlases that were aligned to another visit, on this one's grid."""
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
        """Against the first visit's labels after rigid alignment, where both visits see the voxel."""
        scan = self._targets[visit].scan
        first_grid = self._targets[0].scan.grid
        region = fused[visit].alignment.region
        baseline = SoftLabels(pasted(fused[0].decision.soft.packed, fused[0].alignment.region, (*first_grid.shape, 3)))
        indices = index_field(first_grid, scan.grid.crop(region), to_first.matrix)
        before = warp_labels(baseline, indices, self._label_count).winner
        kinds = kinds_of_change(before, fused[visit].decision.labels, seen=before != self._label_count)
        return scan.frame.image(pasted(kinds, region, scan.grid.shape))

    def _identity_warnings(self, visit: int, to_first: Link | None) -> list[str]:
        """If a later visit may be of another person."""
        first = self._targets[0].scan.name
        if not to_first:
            return [f"It could not be aligned with {first}, and may not be of the same person. So it has no change."]
        alignment = self._alignments[visit]
        usual = float(np.median([alignment.similarity[name] for name in alignment.atlases]))
        if to_first.similarity >= _LEAST_SHARE_OF_THE_ATLASES_SIMILARITY * min(usual, 0.8):
            return []
        return [
            f"It does not look like the same person as {first} (similarity {to_first.similarity:.2f} after rigid "
            f"alignment; other people's scans reach {usual:.2f} when deformed). So it has no change or rate."
        ]


def _was_helped(fused: Fused) -> bool:
    return bool(fused.ballot and fused.ballot.weights[:, len(fused.alignment.atlases) :].any())
