"""Holding a cohort's total volumes while its outlines change.

Every vote smooths a little, which wears thin and convex structures down. Once is harmless, but labels that
are passed around a cohort are voted on again and again.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..data.soft_labels import WHOLE, SoftLabels
from ..geometry.grid import Array
from .decide import Decision

_BINS = 256
_STEPS = 60
_LARGEST_LOG_GAIN = 2.0


def label_volumes(decision: Decision, voxel_volume: float, label_count: int) -> Array:
    return np.bincount(decision.labels.ravel(), minlength=label_count) * voxel_volume


def fit_gains(decisions: Iterable[tuple[Decision, float]], wanted: Array) -> Array:
    """A factor for each label's votes, with which the decisions' volumes add up to those wanted."""
    count, volumes, keys, sizes = len(wanted), np.zeros(len(wanted)), [], []
    for decision, voxel_volume in decisions:
        volumes += label_volumes(decision, voxel_volume, count)
        first, second, share = decision.soft.packed[decision.soft.runner_up_share > 0].T.astype(np.int64)
        found, voxels = np.unique(
            (first * count + second) * _BINS + (share - 1) * 2 * _BINS // WHOLE, return_counts=True
        )
        keys.append(found)
        sizes.append(voxels * voxel_volume)
    contests, which = np.unique(np.concatenate(keys), return_inverse=True)
    size, (first, second) = np.bincount(which, np.concatenate(sizes)), np.divmod(contests // _BINS, count)
    rival = (contests % _BINS + 0.5) / (2 * _BINS)
    lead, logs = np.log((1 - rival) / rival), np.zeros(count)
    # The volume that lies within one unit of log-odds of changing hands says how far a step moves it.
    slope = np.maximum(sum(np.bincount(side, size * (lead < 1), count) for side in (first, second)), 1e-9)
    for _ in range(_STEPS):
        moved = size * (lead + logs[first] - logs[second] < 0)
        now = volumes - np.bincount(first, moved, count) + np.bincount(second, moved, count)
        logs[1:] = (logs + np.clip(0.5 * (wanted - now) / slope, -0.2, 0.2))[1:].clip(
            -_LARGEST_LOG_GAIN, _LARGEST_LOG_GAIN
        )
    return np.exp(logs)


def with_gains(decision: Decision, gains: Array) -> Decision:
    soft, confidence, open_voxels = (
        decision.soft.packed.copy(),
        decision.confidence.copy(),
        decision.soft.runner_up_share > 0,
    )
    first, second, share = soft[open_voxels].T
    odds = share / (WHOLE - share)
    weighted = odds * gains[second] / gains[first]
    turned = weighted > 1
    rival = np.round(WHOLE * np.minimum(weighted, 1) / (1 + weighted))
    soft[open_voxels] = np.stack([np.where(turned, second, first), np.where(turned, first, second), rival], axis=1)
    confidence[open_voxels] *= np.where(turned, odds, 1).astype(np.float32)
    return replace(decision, soft=SoftLabels(soft), confidence=confidence)
