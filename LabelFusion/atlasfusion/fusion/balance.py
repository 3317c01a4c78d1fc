"""Moving outlines by a fraction of a voxel, so that volumes come out as wanted.

Each label's votes are multiplied by a gain, which hands over the voxels that were most nearly tied.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..data.soft_labels import WHOLE, SoftLabels
from ..geometry.grid import Array
from ..geometry.labels import voxel_counts
from .decide import Decision

_BINS = 256
_STEPS = 60
_DAMPING = 0.5
_LARGEST_LOG_STEP = 0.2
_LARGEST_LOG_GAIN = 2.0


def label_volumes(decision: Decision, voxel_volume: float, label_count: int) -> Array:
    """Give each label's volume in mm³, given that of one voxel."""
    return voxel_counts(decision.labels, label_count) * voxel_volume


def partial_volumes(decision: Decision, voxel_volume: float, label_count: int) -> Array:
    """Give each label's volume in mm³ if every voxel is divided by its vote, and not given whole to the winner."""
    soft = decision.soft
    shared = soft.runner_up_share > 0
    share = soft.runner_up_share[shared] / WHOLE
    lost = np.bincount(soft.winner[shared], share, label_count)
    gained = np.bincount(soft.runner_up[shared], share, label_count)
    return label_volumes(decision, voxel_volume, label_count) + (gained - lost) * voxel_volume


def round_alike(decisions: Sequence[tuple[Decision, float]], label_count: int) -> list[Decision]:
    """Make the voxel counts of one person's visits stand in the ratios of their partial volumes.

    Rounding an outline to whole voxels changes a small structure's volume by a percent or so, and differently on each
    visit's grid. With V a label's counted volume and P its partial volume, visit t is given `P_t sum(V) / sum(P)`.
    So the mean volume over the visits stays as it was.

    Args:
        decisions: Each visit's decision, with its voxel volume in mm³.
    """
    counted = np.array([label_volumes(*visit, label_count) for visit in decisions])
    partial = np.array([partial_volumes(*visit, label_count) for visit in decisions])
    # Sorted, so that the visits' order does not reach the last digit.
    scale = np.sort(counted, axis=0).sum(axis=0) / np.maximum(np.sort(partial, axis=0).sum(axis=0), 1e-30)
    # A structure that a visit lacks must not be made up from stray votes.
    wanted = np.where(counted.all(axis=0), partial * scale, counted)
    return [with_gains(visit[0], fit_gains([visit], own)) for visit, own in zip(decisions, wanted, strict=True)]


def fit_gains(decisions: Iterable[tuple[Decision, float]], wanted: Array) -> Array:
    """Fit a factor for each label's votes, with which the decisions' volumes add up to those wanted.

    A voxel goes to its runner-up when `log(p_winner / p_runner_up) + log(g_winner / g_runner_up) < 0`. The log gains
    are found by damped Newton steps on a histogram of the first term. The background's gain stays 1.

    Args:
        decisions: Each scan's decision, with its voxel volume in mm³.
        wanted: The cohort's total volume of each label, in mm³.
    """
    count = len(wanted)
    volumes = np.zeros(count)
    # A histogram of volume, whose key is made of the winner, the runner-up and the bin of the runner-up's share.
    keys = []
    key_volumes = []
    for decision, voxel_volume in decisions:
        volumes += label_volumes(decision, voxel_volume, count)
        winner, runner_up, share = decision.soft.packed[decision.soft.runner_up_share > 0].T.astype(np.int64)
        share_bin = (share - 1) * 2 * _BINS // WHOLE
        scan_keys, voxel_counts = np.unique((winner * count + runner_up) * _BINS + share_bin, return_counts=True)
        keys.append(scan_keys)
        key_volumes.append(voxel_counts * voxel_volume)
    bins, bin_of_key = np.unique(np.concatenate(keys), return_inverse=True)
    bin_volume = np.bincount(bin_of_key, np.concatenate(key_volumes))
    winner, runner_up = np.divmod(bins // _BINS, count)
    runner_up_share = (bins % _BINS + 0.5) / (2 * _BINS)
    log_odds = np.log((1 - runner_up_share) / runner_up_share)

    # The volume that lies within one unit of log-odds of changing hands says how far a step moves it.
    close = np.where(log_odds < 1, bin_volume, 0)
    slope = np.maximum(np.bincount(winner, close, count) + np.bincount(runner_up, close, count), 1e-9)
    log_gains = np.zeros(count)
    for _ in range(_STEPS):
        overturned = log_odds + log_gains[winner] - log_gains[runner_up] < 0
        moved = np.where(overturned, bin_volume, 0)
        reached = volumes - np.bincount(winner, moved, count) + np.bincount(runner_up, moved, count)
        step = np.clip(_DAMPING * (wanted - reached) / slope, -_LARGEST_LOG_STEP, _LARGEST_LOG_STEP)
        log_gains[1:] = np.clip(log_gains + step, -_LARGEST_LOG_GAIN, _LARGEST_LOG_GAIN)[1:]
    return np.exp(log_gains)


def with_gains(decision: Decision, gains: Array) -> Decision:
    """Decide again between each voxel's winner and runner-up, with their votes multiplied by their labels' gains.

    Where the runner-up now wins, the confidence becomes its share of the original vote.
    """
    shared = decision.soft.runner_up_share > 0
    winner, runner_up, share = decision.soft.packed[shared].T
    odds = share / (WHOLE - share)
    gained_odds = odds * gains[runner_up] / gains[winner]
    overturned = gained_odds > 1

    soft = SoftLabels(decision.soft.packed.copy())
    soft.winner[shared] = np.where(overturned, runner_up, winner)
    soft.runner_up[shared] = np.where(overturned, winner, runner_up)
    soft.runner_up_share[shared] = np.round(WHOLE * np.minimum(gained_odds, 1) / (1 + gained_odds))
    confidence = decision.confidence.copy()
    confidence[shared] *= np.where(overturned, odds, 1).astype(np.float32)
    return replace(decision, soft=soft, confidence=confidence)
