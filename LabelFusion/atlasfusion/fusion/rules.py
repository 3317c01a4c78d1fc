"""Weight rules: how the matched patches' errors become voting weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..geometry.grid import Array

_ERROR_FLOOR = 1e-3
_LARGEST_EXPONENT = 0.5


@dataclass(frozen=True)
class Evidence:
    """What a rule knows about a batch of voxels.

    `d_i` is the absolute difference between atlas i's z-scored patch and the target's, over the patch's N voxels.
    """

    products: Array
    """`d_i . d_j / (N - 1)`, as (voxels, atlases, atlases); zero for an absent atlas."""
    present: Array
    """(voxels, atlases): whether the atlas has a patch within its field of view."""
    solve: Callable[[Array, Array], Array]
    """Solves a batch of symmetric systems."""
    changes: Array | None = None
    """(voxels, atlases): as the products' diagonal, between the target and the visit that the atlas came by."""


class WeightRule(Protocol):
    """The one step in which the kinds of fusion differ."""

    def __call__(self, evidence: Evidence) -> Array:
        """Give (voxels, atlases) weights that sum to one, and are zero for absent atlases."""


def _diagonals(matrices: Array) -> Array:
    """Give a writable (voxels, atlases) view of the diagonals of (voxels, atlases, atlases) matrices."""
    return np.einsum("vii->vi", matrices)


def sum_to_one(weights: Array) -> Array:
    """Divide each row by its sum. A row that sums to zero becomes zeros."""
    total = weights.sum(axis=1, keepdims=True)
    return np.divide(weights, total, out=np.zeros_like(weights), where=total != 0)


@dataclass(frozen=True)
class JointRule:
    """Joint label fusion (Wang et al., IEEE TPAMI 2013).

    `M = products ** beta + alpha I` and `w = M^-1 1 / (1' M^-1 1)`, so atlases that make the same
    errors share one atlas's weight.
    """

    alpha: float
    """Regularisation: larger values make the weights more equal."""
    beta: float
    """Larger values favour the best matching atlases more sharply."""
    nonnegative: bool = False
    """Set negative weights to zero, as ANTs does."""

    def dependency(self, products: Array) -> Array:
        """Give the pairwise dependency matrices `M`, as (voxels, atlases, atlases)."""
        matrix = products.astype(np.float64)
        matrix **= self.beta
        _diagonals(matrix)[...] += self.alpha
        return matrix

    def __call__(self, evidence: Evidence) -> Array:
        weights = evidence.solve(self.dependency(evidence.products), evidence.present.astype(np.float64))
        return sum_to_one(np.maximum(weights, 0) if self.nonnegative else weights)


@dataclass(frozen=True)
class ConstrainedRule:
    """Joint label fusion whose weights solve `M w = 1` by non-negative least squares, as ANTs offers it."""

    joint: JointRule

    def __call__(self, evidence: Evidence) -> Array:
        from scipy.optimize import nnls

        matrix = self.joint.dependency(evidence.products)
        ones = evidence.present.astype(np.float64)
        weights = evidence.solve(matrix, ones)
        for voxel in np.flatnonzero((weights < 0).any(axis=1)):
            weights[voxel], _ = nnls(matrix[voxel], ones[voxel], maxiter=100 * ones.shape[1])
        return sum_to_one(weights)


@dataclass(frozen=True)
class LocalRule:
    """Locally weighted voting (Artaechevarria et al., IEEE TMI 2009).

    `w_i` is proportional to `(d_i . d_i / (N - 1) + floor) ** -beta`: only the atlas's own error counts.
    """

    beta: float

    def __call__(self, evidence: Evidence) -> Array:
        errors = _diagonals(evidence.products).astype(np.float64)
        return sum_to_one(np.where(evidence.present, (errors + _ERROR_FLOOR) ** -self.beta, 0))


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
        matrix = self.joint.dependency(evidence.products)
        is_atlas = np.arange(evidence.present.shape[1]) < self.atlases
        c = (evidence.present & is_atlas).astype(np.float64)
        d = (evidence.present & ~is_atlas).astype(np.float64)
        solved_c = evidence.solve(matrix, c)  # M^-1 c
        solved_d = evidence.solve(matrix, d)
        cc = (c * solved_c).sum(axis=1)  # c' M^-1 c
        cd = (c * solved_d).sum(axis=1)
        dd = (d * solved_d).sum(axis=1)
        # Cramer's rule for c'w = 1 - share and d'w = share. The determinant cancels when the weights are scaled.
        mu_c = dd * (1 - self.share) - cd * self.share
        mu_d = cc * self.share - cd * (1 - self.share)
        # Where one group is outside its field of view, this is plain fusion of the other.
        alone = ~(c.any(axis=1) & d.any(axis=1))
        mu_c[alone] = mu_d[alone] = 1
        return sum_to_one(mu_c[:, None] * solved_c + mu_d[:, None] * solved_d)


@dataclass(frozen=True)
class TemporalRule:
    """4D joint label fusion (Huo, Resnick and Landman, 2017).

    The first `own` voters were registered to the target; the rest to other visits. For those,
    `r = |T_q - T_t| / |T_q - I_i|` compares the change between the visits with the atlas's own error, over a patch.
    The atlas's row and column are multiplied by `exp(beta r^power)`; the paper's power is 1. Past a bound on the
    exponent, the atlas is left out of the solve. With `beta` 0 all visits count alike.
    """

    joint: JointRule
    own: int
    beta: float
    power: float

    def __call__(self, evidence: Evidence) -> Array:
        exponent = np.zeros(evidence.present.shape)
        if evidence.changes is not None:
            squared_ratio = (evidence.changes + _ERROR_FLOOR) / (_diagonals(evidence.products) + _ERROR_FLOOR)
            exponent[:, self.own :] = self.beta * squared_ratio[:, self.own :].astype(np.float64) ** (self.power / 2)
        present = evidence.present & (exponent <= _LARGEST_EXPONENT)
        factor = np.where(present, np.exp(np.minimum(exponent, _LARGEST_EXPONENT)), 0)
        matrix = evidence.products.astype(np.float64)
        matrix **= self.joint.beta
        matrix *= factor[:, :, None]
        matrix *= factor[:, None, :]
        _diagonals(matrix)[...] += self.joint.alpha
        return sum_to_one(evidence.solve(matrix, present.astype(np.float64)))
