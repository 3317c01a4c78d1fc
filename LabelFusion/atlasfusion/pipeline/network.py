"""The network in the pipeline: training it on the library's leave-one-out fusions, and letting it vote on a scan.

Two U-Nets train side by side. Each is kept from some atlases for most of its steps, and is tried on those against a
correction that has not learned from them either. Then both finish on all atlases, and their mean is the network.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..data.atlas import Atlas, Library
from ..data.model import Model, Network, Plan, Vote, Weights, shares_of
from ..data.soft_labels import SoftLabels
from ..data.table import listed
from ..fusion.decide import Decision
from ..geometry.grid import Array, Box, Grid, whole
from ..learning import decide
from ..measures.overlap import confusion, dice
from ..network.shares import is_disputed, most_dice
from ..network.tasks import PredictionTask, State, TrainingRound, run_prediction, train_round
from ..network.view import MOST_STRUCTURES, Example, View, example_of, out_of_view, plan_for, view_of
from ..runtime.clock import roughly
from ..runtime.job import Job
from .abstain import teaches_in
from .correct import joined
from .fuse import Fused
from .read import Target
from .trials import Fold, Trials

STEPS = {2: 2000, 3: 1600}
"""Of each U-Net, by its dimensions. More take longer, and gain little."""
_HELD_OUT_STEPS = 0.7
_STEPS_PER_ROUND = 80
_COARSEST_VOXEL_RATIO = 1.6


class NetworkTraining:
    """Give it each atlas's leave-one-out fusion, and then let it learn. Each fold of the trials has one U-Net."""

    def __init__(self, library: Library, atlases: Sequence[Atlas], trials: Trials, device: str) -> None:
        """`atlases` are those that it will learn from."""
        self._device = device
        self._trials = trials
        self._plan = plan_for(atlases, library.label_count)
        self._examples: dict[Atlas, Example] = {}
        self._states: dict[Fold, State] = {}
        self._step_seconds = 0.0

    def add(self, atlas: Atlas, region: Box, fusion: Decision) -> None:
        if view := view_of(atlas.image.crop(region), fusion.soft, self._plan):
            traced = teaches_in(atlas, region, fusion.labels)
            self._examples[atlas] = example_of(view, atlas.labels.array[region], traced, self._plan)

    def learn(self, job: Job) -> Network:
        """Train the network. If it earns no vote at all on the held-out atlases, its training ends there."""
        steps = STEPS[self._plan.dimensions]
        tried_at = round(_HELD_OUT_STEPS * steps)
        self._train(range(tried_at), job.step("Training the network", share=0.65), holding_out=True)
        votes = self._votes(job.step("Trying the network on held-out atlases", share=0.1))
        if not any(vote.share for vote in votes.values()):
            return Network(self._plan, [], votes)
        self._train(range(tried_at, steps), job.step("Training the network on all atlases"), holding_out=False)
        return Network(self._plan, [state.weights for state in self._states.values()], votes)

    def _train(self, steps: range, job: Job, holding_out: bool) -> None:
        """Train in rounds of some seconds, after each of which the run can be cancelled or resumed.

        The progress line says how long all the steps that are left will take, at the pace of the last round.
        """

        def time_left(stretch: tuple[int, int]) -> str:
            seconds = self._step_seconds * (STEPS[self._plan.dimensions] - stretch[0])
            return f"{roughly(seconds)} more on this computer" if seconds > 1 else ""

        ends = [*steps[::_STEPS_PER_ROUND], steps.stop]
        for stretch, step in job.over(list(itertools.pairwise(ends)), time_left):
            tasks, start = [], time.monotonic()
            for seed, fold in enumerate(self._trials.folds):
                hidden = fold.held_out if holding_out else ()
                examples = [example for atlas, example in self._examples.items() if atlas not in hidden]
                state = self._states.get(fold)
                tasks.append(TrainingRound(self._plan, examples, state, stretch, steps, seed, self._device))
            self._states = dict(zip(self._trials.folds, step.in_processes(train_round, tasks), strict=True))
            if stretch[0]:  # the first round also starts torch
                self._step_seconds = (time.monotonic() - start) / len(range(*stretch))

    def _votes(self, job: Job) -> dict[int, Vote]:
        opinions = {}
        for fold, step in job.step(share=0.8).over(self._trials.folds):
            for trial, part in step.over([trial for trial in fold.trials if trial.atlas in self._examples]):
                view, weights = self._examples[trial.atlas].view, [self._states[fold].weights]
                opinions[trial] = predict_on(view, weights, self._plan, trial.decision.soft, {}, part)
        return self._trials.votes(opinions, list(self._plan.labels), job)


def predict_on(
    view: View, members: Sequence[Weights], plan: Plan, fusion: SoftLabels, exclusions: Mapping[int, Array], job: Job
) -> SoftLabels:
    """Give the network's labels within the view, and the fusion's beyond it.

    What the network gives to none of its structures goes to the fusion's nearest other label: mostly the background.
    """
    (found,) = job.in_processes(run_prediction, [PredictionTask(plan, members, view)])
    scores = {label: out_of_view(p, view, plan) for label, p in zip(plan.labels, found, strict=True)}
    rest = np.maximum(1 - sum(scores.values()), 0)
    others = _nearest_other(fusion.winner[view.box], plan.labels)
    scored = itertools.chain(scores.items(), ((label, rest * (others == label)) for label in np.unique(others)))
    excluded = {label: mask[view.box] for label, mask in exclusions.items()}
    soft = SoftLabels(fusion.packed.copy())
    within, _ = decide(((label, whole(others.shape), score) for label, score in scored), others.shape, excluded)
    soft.packed[view.box] = within.packed
    return soft


def _nearest_other(labels: Array, learned: Sequence[int]) -> Array:
    """Find for each voxel the nearest label that is not one of the `learned`."""
    is_learned = np.isin(labels, learned)
    if not labels[~is_learned].any():
        return np.zeros_like(labels)
    nearest = ndimage.distance_transform_edt(is_learned, return_distances=False, return_indices=True)
    return np.asarray(labels[tuple(nearest)])


def with_network(target: Target, plain: Fused, corrected: Fused, network: Network, library: Library, job: Job) -> Fused:
    """Add the network's vote to the corrected fusion. As in its training, the network sees the `plain` fusion."""
    if not network.shares:
        return corrected
    if reason := _why_unfit(network.plan, target.scan.grid, plain):
        return replace(corrected, warnings=[*corrected.warnings, f"The network had no vote on this scan: {reason}."])
    region = plain.alignment.region
    view = view_of(target.image.crop(region), plain.decision.soft, network.plan)
    if view is None:
        return corrected
    opinion = predict_on(
        view, network.members, network.plan, corrected.decision.soft, target.exclusions_in(region), job
    )
    decision = joined(corrected.decision, opinion, shares_of(network.votes))
    if target.mask is not None or target.exclusions:  # the network knows of neither, and so may rightly differ
        return replace(corrected, decision=decision)

    agreement = dice(confusion(opinion.winner, corrected.decision.labels, library.label_count))
    ceilings = np.ones(library.label_count)
    for label, vote in network.votes.items():
        ceilings[label] = most_dice(vote, agreement[label])
    names = _names(library)
    warnings = list(corrected.warnings)
    if disputed := [names[label] for label, vote in network.votes.items() if is_disputed(vote, agreement[label])]:
        warnings.append(f"The network and the atlases disagree on {listed(disputed)}: check there.")
    return replace(corrected, decision=decision, warnings=warnings, most_dice=ceilings[1:])


def _why_unfit(plan: Plan, grid: Grid, fused: Fused) -> str:
    """Say how a scan differs from those on which the network earned its vote, or give "" if it does not."""
    alignment = fused.alignment
    if alignment.has_other_contrast:
        return "it knows only the atlases' contrast"
    resampled = np.arange(3) != plan.slice_axis
    if (grid.spacing > _COARSEST_VOXEL_RATIO * np.array(plan.spacing))[resampled].any():
        return "the voxels are much coarser than the atlases', or the slices lie another way"
    return ""


def describe_votes(model: Model, library: Library) -> list[str]:
    """Say on which structures the correction and the network have a vote, and on which they have none."""
    names = _names(library)
    notes = _describe("learned correction", model.votes or {}, names)
    if network := model.network:
        notes += _describe("network", network.votes, names)
        if len(network.votes) < len(names):
            notes.append(
                f"To keep its training short, the network learned only the {len(network.votes)} largest of the "
                f"{len(names)} structures. To choose others, name them with the option structure."
            )
    return notes


def _describe(learner: str, votes: Mapping[int, Vote], names: Mapping[int, str]) -> list[str]:
    notes = []
    if earned := {label: vote for label, vote in votes.items() if vote.share}:
        each = listed([f"{names[label]} {vote.share:.0%}" for label, vote in earned.items()], MOST_STRUCTURES)
        before, after = np.mean([(vote.dice_without, vote.dice_with) for vote in earned.values()], axis=0)
        notes.append(
            f"The {learner}'s share of the vote: {each}. On atlases that it had not trained on, their mean Dice rose "
            f"from {before:.3f} to {after:.3f}."
        )
    if without := [names[label] for label in votes if label not in earned]:
        notes.append(f"The {learner} has no vote on {listed(without)}: it showed no gain on atlases held out from it.")
    return notes


def _names(library: Library) -> dict[int, str]:
    """Give the structures' names by label index."""
    return dict(enumerate((structure.name for structure in library.structures.values()), 1))
