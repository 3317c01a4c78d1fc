"""After the correction: the network looks at the scan around the fusion's labels, and votes with its earned shares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...data.atlas import Library
from ...data.model import Network, Plan, Weights
from ...data.soft_labels import SoftLabels
from ...data.table import listed
from ...fusion.decide import Decision
from ...geometry.grid import Array, Box, Grid
from ...learning.correction import decide
from ...measures.overlap import confusion, dice
from ...network.shares import is_disputed, mixed_scores, most_dice
from ...network.tasks import Question, answer
from ...network.view import View, out_of_view, view_of
from ...runtime.job import Job
from ..fuse import Fused
from ..read import Target

_COARSEST_VOXEL_RATIO = 1.6


@dataclass(frozen=True, eq=False)
class Opinion:
    """What the network makes of a scan, within a box of the fusion's region."""

    box: Box
    probabilities: dict[int, Array]
    """By label index."""

    def joined(self, decision: Decision, shares: Mapping[int, float], exclusions: Mapping[int, Array]) -> Decision:
        """The decision with the network's vote. It changes only in and beside the structures that have a share."""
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
        """By label index, the Dice between the network's own labels and the decision's; NaN where both lack it."""
        structures = np.array(list(self.probabilities.values()))
        own = np.array([0, *self.probabilities])[np.argmax([1 - structures.sum(axis=0), *structures], axis=0)]
        return dice(confusion(own, decision.labels[self.box], label_count))


def opinion_on(view: View, members: Sequence[Weights], plan: Plan, job: Job) -> Opinion:
    (found,) = job.in_processes(answer, [Question(plan, members, view)])
    return Opinion(view.box, {label: out_of_view(p, view, plan) for label, p in zip(plan.labels, found, strict=True)})


def with_network(target: Target, plain: Fused, corrected: Fused, network: Network, library: Library, job: Job) -> Fused:
    """The corrected fusion with the network's vote. As in its training, the network sees the `plain` fusion."""
    if not network.shares:
        return corrected
    if reason := _why_unfit(network.plan, target.scan.grid, plain):
        return replace(corrected, warnings=[*corrected.warnings, f"The network had no vote on this scan: {reason}."])
    region = plain.alignment.region
    view = view_of(target.image.crop(region), plain.decision.soft, network.plan)
    if view is None:
        return corrected
    opinion = opinion_on(view, network.members, network.plan, job)
    decision = opinion.joined(corrected.decision, network.shares, target.exclusions_in(region))
    if target.mask is not None or target.exclusions:  # the network knows of neither, and so may rightly differ
        return replace(corrected, decision=decision)

    agreement = opinion.agreement(corrected.decision, library.label_count)
    ceilings = np.ones(library.label_count)
    for label, vote in network.votes.items():
        ceilings[label] = most_dice(vote, agreement[label])
    names = _names(library)
    warnings = list(corrected.warnings)
    if disputed := [names[label] for label, vote in network.votes.items() if is_disputed(vote, agreement[label])]:
        warnings.append(f"The network and the atlases disagree on {listed(disputed)}: check there.")
    return replace(corrected, decision=decision, warnings=warnings, most_dice=ceilings[1:])


def _why_unfit(plan: Plan, grid: Grid, fused: Fused) -> str:
    """Empty if the scan is of the kind on which the network earned its vote."""
    alignment = fused.alignment
    if len(alignment.other_contrast & set(alignment.atlases)) > len(alignment.atlases) / 2:
        return "it knows only the atlases' contrast"
    resampled = np.arange(3) != plan.slice_axis
    if (grid.spacing > _COARSEST_VOXEL_RATIO * np.array(plan.spacing))[resampled].any():
        return "the voxels are much coarser than the atlases', or the slices lie another way"
    return ""


def describe_votes(network: Network, library: Library) -> list[str]:
    """Notes on which structures the network has a vote, and on which it has none."""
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
    """By label index."""
    return dict(enumerate((structure.name for structure in library.structures.values()), 1))
