"""Weight rules: how the matched patches' errors become voting weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..geometry.grid import Array

_ERROR_FLOOR = 1e-3


@dataclass(frozen=True)
class Evidence:
    """What a rule knows about a batch of voxels."""

    products: Array
    """`d_i . d_j / (N - 1)`, as (voxels, atlases, atlases); zero for an absent atlas."""
    present: Array
    """(voxels, atlases): whether the atlas has a patch within its field of view."""
    solve: Callable[[Array, Array], Array]
    """Solves a batch of symmetric systems."""


class WeightRule(Protocol):
    def __call__(self, evidence: Evidence) -> Array:
        """(voxels, atlases) weights that sum to one, and are zero for absent atlases."""


def sum_to_one(weights: Array) -> Array:
    total = weights.sum(axis=1, keepdims=True)
    return np.divide(weights, total, out=np.zeros_like(weights), where=total != 0)


@dataclass(frozen=True)
class JointRule:
    """Joint label fusion (Wang et al., IEEE TPAMI 2013).

    `M = products ** beta + alpha I` and `w = M^-1 1 / (1' M^-1 1)`, so atlases that make the same
    errors share one atlas's weight.
    """

    alpha: float
    beta: float
    nonnegative: bool = False

    def dependency(self, products: Array) -> Array:
        matrix = products.astype(np.float64)
        matrix **= self.beta
        np.einsum("vii->vi", matrix)[...] += self.alpha
        return matrix

    def __call__(self, evidence: Evidence) -> Array:
        weights = evidence.solve(self.dependency(evidence.products), evidence.present.astype(np.float64))
        return sum_to_one(np.maximum(weights, 0) if self.nonnegative else weights)


@dataclass(frozen=True)
class LocalRule:
    """Locally weighted voting: `w_i` is proportional to the atlas's own squared error to the power `-beta`."""

    beta: float

    def __call__(self, evidence: Evidence) -> Array:
        errors = np.einsum("vii->vi", evidence.products).astype(np.float64)
        return sum_to_one(evidence.present * (errors + _ERROR_FLOOR) ** -self.beta)


@dataclass(frozen=True)
class GroupwiseRule:
    """Groupwise joint label fusion (Wang and Yushkevich, MICCAI 2013).

    The first `atlases` voters are atlases; the rest are the cohort, whose weights must sum to `share`.
    With c and d marking the two groups, `w = M^-1 (mu_c c + mu_d d)`, and the two sums fix the two `mu`.
    """

    joint: JointRule
    atlases: int
    share: float

    def __call__(self, evidence: Evidence) -> Array:
        matrix, is_atlas = self.joint.dependency(evidence.products), np.arange(evidence.present.shape[1]) < self.atlases
        c, d = (1.0 * (evidence.present & group) for group in (is_atlas, ~is_atlas))
        for_c, for_d = evidence.solve(matrix, c), evidence.solve(matrix, d)
        cc, cd, dd = (c * for_c).sum(axis=1), (c * for_d).sum(axis=1), (d * for_d).sum(axis=1)
        mu_c, mu_d = dd * (1 - self.share) - cd * self.share, cc * self.share - cd * (1 - self.share)
        # Where one group is outside its field of view, this is plain fusion of the other.
        alone = ~(c.any(axis=1) & d.any(axis=1))
        mu_c[alone] = mu_d[alone] = 1
        return sum_to_one(mu_c[:, None] * for_c + mu_d[:, None] * for_d)
