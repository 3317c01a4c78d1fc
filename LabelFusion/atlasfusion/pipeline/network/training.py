"""Training the network on the library's leave-one-out fusions, and finding the vote that it earns.

Two U-Nets train side by side. Each is kept from some atlases for most of its steps, and is tried on those against a
correction that has not learned from them either. Then both finish on all atlases, and their mean is the network.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...data.atlas import Atlas, Library
from ...data.model import Classifier, Network, Vote
from ...fusion.decide import Decision
from ...geometry.grid import Array, Box
from ...learning.correction import TrainingSet
from ...measures.overlap import confusion, dice
from ...network.plan import plan_for
from ...network.rounds import Round, State
from ...network.shares import SHARES, earned_votes
from ...network.tasks import train_round
from ...network.view import Example, example_of, view_of
from ...runtime.job import Job
from ..abstain import teaches_in, traced_in
from ..correct import add_examples, corrected
from .vote import opinion_on

STEPS = {2: 4800, 3: 2400}
"""Of each U-Net, by its dimensions. In 3D, more steps take longer and gain nothing."""
_MEMBERS = 2
_HELD_OUT_STEPS = 0.7
_HELD_OUT_ATLASES = 0.3
_MOST_HELD_OUT = 5
_STEPS_PER_ROUND = 80
_TRIAL_THINNING = 3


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
        """If the network earns no vote at all, its training ends at the trial."""
        steps = STEPS[self._plan.dimensions]
        tried_at = round(_HELD_OUT_STEPS * steps)
        self._train(range(tried_at), job.step("Training the network", share=0.65), holding_out=True)
        votes = self._votes(job.step("Trying the network on held-out atlases", share=0.2))
        if not any(vote.share for vote in votes.values()):
            return Network(self._plan, [], votes)
        self._train(range(tried_at, steps), job.step("Training the network on all atlases"), holding_out=False)
        return Network(self._plan, [member.state.weights for member in self._members if member.state], votes)

    def _train(self, steps: range, job: Job, holding_out: bool) -> None:
        """In rounds of some seconds, after each of which the run can be cancelled or resumed."""
        ends = [*steps[::_STEPS_PER_ROUND], steps.stop]
        for stretch, step in job.over(list(itertools.pairwise(ends))):
            tasks = []
            for seed, member in enumerate(self._members):
                hidden = member.held_out if holding_out else ()
                examples = [example for atlas, example in self._examples.items() if atlas not in hidden]
                tasks.append(Round(self._plan, examples, member.state, stretch, steps, seed, self._device))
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
                opinion = opinion_on(self._examples[trial.atlas].view, [member.state.weights], self._plan, step)
                mixes = (opinion.joined(without, dict.fromkeys(self._plan.labels, share), {}) for share in SHARES)
                scores.append([self._dice(trial, mix.labels) for mix in mixes])
                agreements.append(opinion.agreement(without, self._label_count))
        by_label: Array = np.array(scores).reshape(-1, len(SHARES), self._label_count)
        agreement = np.array(agreements).reshape(-1, self._label_count)
        labels = list(self._plan.labels)
        return dict(zip(labels, earned_votes(by_label[..., labels], agreement[:, labels]), strict=True))

    def _dice(self, trial: _Trial, labels: Array) -> Array:
        """By label index; NaN for what the atlas cannot judge."""
        traced = traced_in(trial.atlas, trial.region, labels)
        return dice(confusion(labels[traced], trial.atlas.labels.array[trial.region][traced], self._label_count))
