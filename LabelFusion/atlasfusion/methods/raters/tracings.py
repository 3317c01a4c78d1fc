"""The raters' tracings, their consensus, and fusing each one's labels.

A trial is one pass of a rater through the scans. It is named "rater/trial", or just "rater" if there was only one.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...data.atlas import Library
from ...data.soft_labels import SoftLabels, warp_labels
from ...errors import bad_input
from ...fusion.decide import Voters
from ...fusion.engine import Ballot
from ...fusion.rules import JointRule
from ...fusion.votes import contested
from ...geometry.grid import Array, Volume
from ...options.pipeline import SegmentOptions
from ...pipeline.fuse import weigh_with
from ...registration.alignment import Alignment
from ...runtime.job import Job
from ...runtime.spill import Spill

CONSENSUS = "consensus"


def rater_of(trial: str) -> str:
    return trial.partition("/")[0]


def by_rater(trials: Iterable[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for trial in trials:
        found.setdefault(rater_of(trial), []).append(trial)
    return found


def with_consensus(library: Library, kernels: str, job: Job) -> Library:
    """The library as training and segmenting need it: with STAPLE's consensus as one more rater."""
    for trial, traced in library.tracings.items():
        if len(traced) < 2:
            raise bad_input(f"Rater {trial}", "only one scan is traced", "Trace at least two, or remove these labels")
    sources = _consensus_trials(library)
    consensus: dict[str, dict[str, Array]] = {name: {} for name in sources}
    spill = Spill()
    for atlas, step in job.step("Finding the consensus", share=0).over(library.atlases):
        for name, trials in sources.items():
            drawn = [library.tracings[trial][atlas.name] for trial in trials if atlas.name in library.tracings[trial]]
            if len(drawn) == 1:
                consensus[name][atlas.name] = drawn[0]
            elif drawn:
                voters = Voters(list(map(SoftLabels.from_hard, drawn)), library.label_count, atlas.labels.grid, kernels)
                decision = voters.by_labels("staple", np.ones(len(drawn)), step)
                consensus[name][atlas.name] = spill.keep(decision.labels.copy())
    return replace(library, tracings={**library.tracings, **consensus}).keeping_warps()


def _consensus_trials(library: Library) -> dict[str, list[str]]:
    """The trials behind each consensus. There is one for each trial that several raters made, or else one of all."""
    grouped: dict[str, list[str]] = {}
    for trial in library.tracings:
        grouped.setdefault(CONSENSUS + trial.removeprefix(rater_of(trial)), []).append(trial)
    shared = {name: trials for name, trials in grouped.items() if len(trials) > 1}
    if not shared or CONSENSUS in shared:  # or only some raters have trials
        return {CONSENSUS: list(library.tracings)}
    return shared


def fuse_each(
    image: Volume, alignment: Alignment, library: Library, options: SegmentOptions, job: Job
) -> dict[str, SoftLabels]:
    """Soft labels for each trial that has an atlas here. Trials of the same atlases share their weights."""
    label_count = library.label_count
    trials = [trial for trial, traced in library.tracings.items() if traced.keys() & alignment.atlases.keys()]
    warped = _warp_tracings(alignment, library, job.step(share=0.2))
    every_tracing = [labels for by_trial in warped.values() for labels in by_trial.values()]
    active, agreed = contested(every_tracing, label_count, image.grid.axes.astype(int).tolist())
    rule = JointRule(options.alpha, options.beta)
    ballots: dict[tuple[str, ...], Ballot] = {}
    fused = {}
    for trial, step in job.over(trials):
        names = tuple(name for name in warped if trial in warped[name])
        if names not in ballots:
            atlases = [alignment.atlases[name] for name in names]
            ballots[names] = weigh_with(rule, image, atlases, active, label_count, options, step.step(share=0.5))
        voters = Voters([warped[name][trial] for name in names], label_count, image.grid, options.kernels)
        fused[trial] = voters.by_ballot(ballots[names], agreed, step).soft
    return fused


def _warp_tracings(alignment: Alignment, library: Library, job: Job) -> dict[str, dict[str, SoftLabels]]:
    """By atlas and trial. Each atlas was registered once, and all its tracings go the same way."""
    atlases = {atlas.name: atlas for atlas in library.atlases}
    spill = Spill()

    def warp(name: str) -> dict[str, SoftLabels]:
        aligned = alignment.atlases[name]
        assert aligned.positions is not None
        indices = atlases[name].indices_at(aligned.positions)
        warped = {}
        for trial, traced in library.tracings.items():
            if name in traced:
                labels = warp_labels(traced[name], indices, library.label_count)
                if aligned.abstains is not None:
                    labels.mark_unseen(aligned.abstains, library.label_count)
                warped[trial] = labels.spilled(spill)
        return warped

    return dict(zip(alignment.atlases, job.in_threads(warp, list(alignment.atlases)), strict=True))
