"""How much say the network gets: its share of the vote, and what its disagreement tells."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from ..data.model import Vote
from ..data.soft_labels import SoftLabels
from ..geometry.grid import Array

SHARES = (0.0, 0.3, 0.5, 0.7, 0.9)
_LEAST_GAIN = 0.001
_SOME_EVIDENCE, _CLEAR_EVIDENCE = 0.5, 2.0  # standard errors
_LEAST_SHARE_OF_DICE = 0.8
_LEAST_PROBABILITY = 0.02
_USUAL_SHORTFALL = 0.05
_ALARMING_SHORTFALL = 0.25


def earned_votes(dice: Array, agreement: Array) -> list[Vote]:
    """Give each structure's share of the vote, from its Dice on held-out atlases.

    A few atlases say little about one structure, so all start from the share that is best for their mean. One takes
    another share if that is clearly better for it, and none if its share seems to harm it or the network has not
    learned it.

    Args:
        dice: (atlases, SHARES, structures). NaN where an atlas cannot judge a structure.
        agreement: (atlases, structures): the Dice between the network's labels and the fusion's.
    """
    judged = np.isfinite(dice).all(axis=1)
    judged &= judged.sum(axis=0) >= 2
    gains = dice - dice[:, :1]
    mean_gains = np.array([own[:, some].mean(axis=1) for own, some in zip(gains, judged, strict=True) if some.any()])
    common = _best_share(mean_gains, _SOME_EVIDENCE) if judged.any() else 0
    return [_vote(dice[some, :, k], agreement[some, k], common) for k, some in enumerate(judged.T)]


def _vote(dice: Array, agreement: Array, common: int) -> Vote:
    """Choose one structure's share from its (atlases, SHARES) Dice, starting from the index `common`."""
    if not len(dice):
        return Vote(share=0.0, dice_without=0.0, dice_with=0.0, agreement=0.0)
    best = _best_share(dice - dice[:, [common]], _CLEAR_EVIDENCE, otherwise=common)
    seems_to_harm = _cautious_mean(dice[:, 0] - dice[:, best], _SOME_EVIDENCE) >= 0
    # A network that has learned nothing still shrinks or swells a structure, which can help a few atlases by chance.
    has_learned = dice[:, -1].mean() > _LEAST_SHARE_OF_DICE * dice[:, 0].mean()
    if seems_to_harm or not has_learned:
        best = 0
    return Vote(
        share=SHARES[best],
        dice_without=float(dice[:, 0].mean()),
        dice_with=float(dice[:, best].mean()),
        agreement=float(np.nan_to_num(agreement).mean()),
    )


def _best_share(gains: Array, standard_errors: float, otherwise: int = 0) -> int:
    """Give the index of the share with the highest cautious mean of (atlases, SHARES) gains, if any is worth having."""
    cautious = np.where(gains.mean(axis=0) > _LEAST_GAIN, _cautious_mean(gains, standard_errors), 0)
    return int(cautious.argmax()) if cautious.max() > 0 else otherwise


def _cautious_mean(values: Array, standard_errors: float) -> Array:
    """Give `mean - standard_errors * SD / sqrt(n)` over the n atlases."""
    return np.asarray(values.mean(axis=0) - standard_errors * values.std(axis=0, ddof=1) / np.sqrt(len(values)))


def most_dice(vote: Vote, agreement: float) -> float:
    """Give a ceiling on a structure's expected Dice, from the Dice between the network's labels and the fusion's.

    It is 1 until the agreement is 0.05 under that on the held-out atlases. From there it is their Dice, less half of
    the further shortfall, since either of the two may be the one that errs. A network without a vote is no witness.
    """
    shortfall = vote.agreement - _USUAL_SHORTFALL - agreement
    return max(vote.dice_with - shortfall / 2, 0.0) if vote.share and shortfall > 0 else 1.0


def is_disputed(vote: Vote, agreement: float) -> bool:
    """Say whether the Dice between the network's labels and the fusion's is 0.25 under that on the held-out atlases."""
    return bool(vote.share and agreement < vote.agreement - _ALARMING_SHORTFALL)


def mixed_scores(
    fusion: SoftLabels, network: Mapping[int, Array], shares: Mapping[int, float]
) -> tuple[Array, dict[int, Array]]:
    """Find where the network has a say, and there each label's score `(1 - w) F + w N`.

    F is the fusion's share and N the network's probability. At each voxel `w` is the mean of the structures' `shares`,
    weighted by `F + N`. One weight for all labels keeps a gap from opening between structures with unequal shares.

    Args:
        fusion: The fusion's labels.
        network: By label, the probabilities on the same grid. The rest of a voxel goes to the nearest other label.
        shares: By label, the network's share of the vote. A label that is absent has none.
    """
    voting = [label for label in network if shares.get(label)]
    where = np.isin(fusion.winner, voting) | np.isin(fusion.runner_up, voting)
    for label in voting:
        where |= network[label] > _LEAST_PROBABILITY
    contested = SoftLabels(fusion.packed[where])
    others = _nearest_other(fusion.winner, list(network))[where]
    rest = np.maximum(1 - sum(probability[where] for probability in network.values()), 0)

    labels = sorted({*network, *np.unique([contested.winner, contested.runner_up, others]).tolist()})
    fused = {label: contested.share_of(label) for label in labels}
    learned = {label: network[label][where] if label in network else rest * (others == label) for label in labels}
    claims = {label: fused[label] + learned[label] for label in labels if label in network}
    claims |= {label: fused[label] for label in labels if label and label not in network}
    weight = sum(shares.get(label, 0) * claim for label, claim in claims.items()) / (sum(claims.values()) + 1e-12)
    return where, {label: (1 - weight) * fused[label] + weight * learned[label] for label in labels}


def _nearest_other(labels: Array, learned: list[int]) -> Array:
    """Find for each voxel the nearest label that is not one of the `learned`: mostly the background."""
    is_learned = np.isin(labels, learned)
    if not labels[~is_learned].any():
        return np.zeros_like(labels)
    nearest = ndimage.distance_transform_edt(is_learned, return_distances=False, return_indices=True)
    return np.asarray(labels[tuple(nearest)])
