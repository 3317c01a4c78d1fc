"""The network in the pipeline: training it on the library's leave-one-out fusions, and letting it vote on a scan.

Two U-Nets train side by side. Each is kept from some atlases for most of its steps, and is tried on those against a
correction that has not learned from them either. Then both finish on all atlases, and their mean is the network.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..data.atlas import Atlas, Library
from ..data.model import Classifier, Network, Plan, Vote, Weights
from ..data.soft_labels import SoftLabels
from ..data.table import listed
from ..fusion.decide import Decision
from ..geometry.grid import Array, Box, Grid
from ..learning import TrainingSet, decide
from ..measures.overlap import confusion, dice
from ..network.shares import SHARES, earned_votes, is_disputed, mixed_scores, most_dice
from ..network.tasks import PredictionTask, State, TrainingRound, run_prediction, train_round
from ..network.view import Example, View, example_of, out_of_view, plan_for, view_of
from ..runtime.job import Job
from .abstain import teaches_in, traced_in
from .correct import add_examples, corrected
from .fuse import Fused
from .read import Target

STEPS = {2: 4800, 3: 2400}
"""Of each U-Net, by its dimensions. In 3D, more steps take longer and gain nothing."""
_MEMBERS = 2
_HELD_OUT_STEPS = 0.7
_HELD_OUT_ATLASES = 0.3
_MOST_HELD_OUT = 5
_STEPS_PER_ROUND = 80
_TRIAL_THINNING = 3
_COARSEST_VOXEL_RATIO = 1.6


@dataclass(frozen=True, eq=False)
class _Trial:
    """A held-out atlas, and what the other atlases made of a region of its scan."""

    atlas: Atlas
    region: Box
    fusion: Decision


@dataclass(eq=False)
class _Member:
    """One U-Net, and what it is tried on."""

    held_out: Sequence[Atlas]
    correction: TrainingSet[Classifier]
    """Examples from the other atlases."""
    trials: list[_Trial] = field(default_factory=list)
    state: State | None = None


class NetworkTraining:
    """Give it each atlas's leave-one-out fusion, and then let it learn."""

    def __init__(self, library: Library, atlases: Sequence[Atlas], device: str) -> None:
        """`atlases` are those that it will learn from, ordered from the typical to the unusual."""
        self._label_count = library.label_count
        self._device = device
        self._plan = plan_for(atlases, library.label_count)
        self._examples: dict[Atlas, Example] = {}
        count = _MEMBERS * int(np.clip(round(_HELD_OUT_ATLASES * len(atlases)), 1, _MOST_HELD_OUT))
        held_out = [atlases[int((k + 0.5) * len(atlases) / count)] for k in range(count)]
        self._members = [
            _Member(held_out[first::_MEMBERS], TrainingSet(library.label_count, _TRIAL_THINNING * len(atlases)))
            for first in range(_MEMBERS)
        ]

    def add(self, atlas: Atlas, region: Box, fusion: Decision, job: Job) -> None:
        view = view_of(atlas.image.crop(region), fusion.soft, self._plan)
        if view is None:
            return
        traced = teaches_in(atlas, region, fusion.labels)
        self._examples[atlas] = example_of(view, atlas.labels.array[region], traced, self._plan)
        for member in self._members:
            if atlas in member.held_out:
                member.trials.append(_Trial(atlas, region, fusion))
            else:
                add_examples(member.correction, atlas, region, fusion, self._label_count, job.step(share=0))

    def learn(self, job: Job) -> Network:
        """Train the network. If it earns no vote at all on the held-out atlases, its training ends there."""
        steps = STEPS[self._plan.dimensions]
        tried_at = round(_HELD_OUT_STEPS * steps)
        self._train(range(tried_at), job.step("Training the network", share=0.65), holding_out=True)
        votes = self._votes(job.step("Trying the network on held-out atlases", share=0.2))
        if not any(vote.share for vote in votes.values()):
            return Network(self._plan, [], votes)
        self._train(range(tried_at, steps), job.step("Training the network on all atlases"), holding_out=False)
        return Network(self._plan, [member.state.weights for member in self._members if member.state], votes)

    def _train(self, steps: range, job: Job, holding_out: bool) -> None:
        """Train in rounds of some seconds, after each of which the run can be cancelled or resumed."""
        ends = [*steps[::_STEPS_PER_ROUND], steps.stop]
        for stretch, step in job.over(list(itertools.pairwise(ends))):
            tasks = []
            for seed, member in enumerate(self._members):
                hidden = member.held_out if holding_out else ()
                examples = [example for atlas, example in self._examples.items() if atlas not in hidden]
                tasks.append(TrainingRound(self._plan, examples, member.state, stretch, steps, seed, self._device))
            for member, state in zip(self._members, step.in_processes(train_round, tasks), strict=True):
                member.state = state

    def _votes(self, job: Job) -> dict[int, Vote]:
        scores, agreements = [], []
        for member, trying in job.over(self._members):
            assert member.state
            forests = member.correction.learn(trying.step(share=0.5))
            for trial, step in trying.over(member.trials):
                image = trial.atlas.image.crop(trial.region)
                without = corrected(image, trial.fusion, forests, self._label_count, {}, step.step(share=0.5))
                prediction = predict_on(self._examples[trial.atlas].view, [member.state.weights], self._plan, step)
                mixes = (prediction.joined(without, dict.fromkeys(self._plan.labels, share), {}) for share in SHARES)
                scores.append([self._dice(trial, mix.labels) for mix in mixes])
                agreements.append(prediction.agreement(without, self._label_count))
        by_label: Array = np.array(scores).reshape(-1, len(SHARES), self._label_count)
        agreement = np.array(agreements).reshape(-1, self._label_count)
        labels = list(self._plan.labels)
        return dict(zip(labels, earned_votes(by_label[..., labels], agreement[:, labels]), strict=True))

    def _dice(self, trial: _Trial, labels: Array) -> Array:
        """Give the Dice by label index; NaN for what the atlas cannot judge."""
        traced = traced_in(trial.atlas, trial.region, labels)
        return dice(confusion(labels[traced], trial.atlas.labels.array[trial.region][traced], self._label_count))


@dataclass(frozen=True, eq=False)
class Prediction:
    """What the network makes of a scan, within a box of the fusion's region."""

    box: Box
    probabilities: dict[int, Array]
    """By label index."""

    def joined(self, decision: Decision, shares: Mapping[int, float], exclusions: Mapping[int, Array]) -> Decision:
        """Add the network's vote to a decision, which changes only in and beside the structures that have a share."""
        where, scores = mixed_scores(decision.soft.crop(self.box), self.probabilities, shares)
        # Those voxels, as one row of a grid.
        row = (slice(None),) * 3
        excluded = {label: mask[self.box][where][None, None] for label, mask in exclusions.items()}
        scored = ((label, row, score[None, None]) for label, score in scores.items())
        decided, certainty = decide(scored, (1, 1, int(where.sum())), excluded)

        soft, confidence = SoftLabels(decision.soft.packed.copy()), decision.confidence.copy()
        soft.packed[self.box][where] = decided.packed[0, 0]
        confidence[self.box][where] = certainty[0, 0]
        return replace(decision, soft=soft, confidence=confidence)

    def agreement(self, decision: Decision, label_count: int) -> Array:
        """Give by label index the Dice between the network's labels and the decision's; NaN where both lack it."""
        structures = np.array(list(self.probabilities.values()))
        own = np.array([0, *self.probabilities])[np.argmax([1 - structures.sum(axis=0), *structures], axis=0)]
        return dice(confusion(own, decision.labels[self.box], label_count))


def predict_on(view: View, members: Sequence[Weights], plan: Plan, job: Job) -> Prediction:
    (found,) = job.in_processes(run_prediction, [PredictionTask(plan, members, view)])
    return Prediction(
        view.box, {label: out_of_view(p, view, plan) for label, p in zip(plan.labels, found, strict=True)}
    )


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
    prediction = predict_on(view, network.members, network.plan, job)
    decision = prediction.joined(corrected.decision, network.shares, target.exclusions_in(region))
    if target.mask is not None or target.exclusions:  # the network knows of neither, and so may rightly differ
        return replace(corrected, decision=decision)

    agreement = prediction.agreement(corrected.decision, library.label_count)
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
    if len(alignment.other_contrast & set(alignment.atlases)) > len(alignment.atlases) / 2:
        return "it knows only the atlases' contrast"
    resampled = np.arange(3) != plan.slice_axis
    if (grid.spacing > _COARSEST_VOXEL_RATIO * np.array(plan.spacing))[resampled].any():
        return "the voxels are much coarser than the atlases', or the slices lie another way"
    return ""


def describe_votes(network: Network, library: Library) -> list[str]:
    """Say on which structures the network has a vote, and on which it has none."""
    names = _names(library)
    notes = []
    if shares := network.shares:
        votes = [network.votes[label] for label in shares]
        each = ", ".join(f"{names[label]} {share:.0%}" for label, share in shares.items())
        notes.append(
            f"The network's share of the vote: {each}. On atlases that it had not trained on, their mean Dice rose "
            f"from {np.mean([v.dice_without for v in votes]):.3f} to {np.mean([v.dice_with for v in votes]):.3f}."
        )
    if without := [names[label] for label in network.votes if label not in shares]:
        notes.append(f"The network has no vote on {listed(without)}: it showed no gain on atlases held out from it.")
    if len(network.votes) < len(names):
        notes.append(
            f"To keep its training short, the network learned only the {len(network.votes)} largest of the "
            f"{len(names)} structures. To choose others, name them with the option structure."
        )
    return notes


def _names(library: Library) -> dict[int, str]:
    """Give the structures' names by label index."""
    return dict(enumerate((structure.name for structure in library.structures.values()), 1))
