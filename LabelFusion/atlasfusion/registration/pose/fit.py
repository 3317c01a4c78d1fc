"""A pose, how well it fits, and its refinement to an affine that cannot collapse or mirror."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...geometry.grid import Array, translation
from .features import Features
from .pattern import Pattern, View
from .rotations import nearest_rotation

Freedom = Literal["similarity", "affine"]

_STIFFNESS = {"similarity": 3.0, "affine": 0.05}
_SCALE_STIFFNESS = 0.02
_SCALES = (0.5, 2.0)
_MOST_STRETCH = 1.3  # along one axis, against the mean of all
_INVERTED_SHARE = 0.5
_LONGEST_STEP_VOXELS = 1.0
_CONVERGED_VOXELS = 0.04


@dataclass(frozen=True, eq=False)
class Pose:
    """The point at `p` millimetres from a pattern's centre lies at `linear @ p + position` in the scan."""

    linear: Array
    position: Array
    score: float = 0.0

    @functools.cached_property
    def rotation(self) -> Array:
        return nearest_rotation(self.linear)

    @property
    def odds(self) -> float:
        """The score over what it lacks to 1. Unlike scores, odds compare by their ratio, for good and weak matches."""
        score = min(max(self.score, 1e-3), 0.95)
        return score / (1 - score)

    def carry(self, points: Array) -> Array:
        """Take (3, n) millimetres from the pattern's centre into the scan."""
        return np.asarray(self.linear @ points + self.position[:, None])

    def matrix(self, pattern: Pattern) -> Array:
        """From the scan's millimetres to the atlas's, as 4 x 4."""
        back = np.eye(4)
        back[:3, :3] = np.linalg.inv(self.linear)
        return translation(pattern.centre) @ back @ translation(-self.position)


def combined(contrast: Array, edges: Array) -> Array:
    """One score from the two features' correlations. Inverted contrast is evidence too, though weaker."""
    return np.asarray((np.maximum(contrast, -_INVERTED_SHARE * contrast) + edges) / 2)


def correlations(view: View, scan: Features, linears: Array, positions: Array, stride: int = 1) -> Array:
    """(k, 2): both features' correlations for (k, 3, 3) and (k, 3) poses, on every `stride`-th point.

    Each feature's correlation is `sum(w f m) / sqrt(sum(w f f) sum(w m m))`. The scan's `f` is zero where it is
    unknown, so a correlation counts by the root of the overlap, as its significance does.
    """
    to_index = np.linalg.inv(scan.grid.affine)[:3]
    indices = (to_index[:, :3] @ linears).astype(np.float32) @ view.points[:, ::stride]
    indices += (positions @ to_index[:, :3].T + to_index[:, 3]).astype(np.float32)[..., None]
    found = scan.at(np.moveaxis(indices, 1, 0).reshape(3, -1))[..., 0].reshape(len(linears), -1, 2)
    weights, values = view.weights[::stride], view.values[::stride]
    products, energies = weights @ (found * values), (weights @ found**2) * (weights @ values**2)
    return np.asarray(products / np.sqrt(energies + 1e-6))


def scored(pattern: Pattern, scan: Sequence[Features], pose: Pose, first: int = 0) -> Pose:
    """With its mean score over the views from the `first` on."""
    pairs = list(zip(pattern.views, scan, strict=True))[first:]
    each = [
        combined(*correlations(view, features, pose.linear[None], pose.position[None])[0]) for view, features in pairs
    ]
    return Pose(pose.linear, pose.position, float(np.mean(each)))


def refined(view: View, scan: Features, pose: Pose, freedom: Freedom, steps: int) -> Pose:
    """Gauss-Newton ascent of the correlations (Evangelidis and Psarakis, IEEE TPAMI 2008), with a prior on shape.

    The prior pulls the matrix toward the nearest rotation times a scale, and that scale weakly toward one. It settles
    what the images leave open, such as the stretch across a thin stack. Hard limits on the singular values follow.
    """
    axes = np.flatnonzero(scan.grid.axes)
    n, voxel = len(axes), float(scan.grid.spacing[axes].mean())
    to_index = np.linalg.inv(scan.grid.affine)[:3]
    per_millimetre = to_index[:, axes]
    radius = float(np.sqrt(view.weights @ np.square(view.points).sum(axis=0) / n)) + 1e-3 * voxel
    # In units of the radius, all parameters move the points by about as many millimetres.
    basis = np.vstack([view.points[axes] / np.float32(radius), np.ones_like(view.weights)])
    weighted = basis * view.weights
    pairs = (weighted[:, None] * basis).reshape(-1, basis.shape[1])
    own_energy = view.weights @ view.values**2
    block = np.ix_(axes, axes)
    linear, position = pose.linear.copy(), pose.position.copy()

    for _ in range(steps):
        indices = (to_index[:, :3] @ linear).astype(np.float32) @ view.points
        indices += (to_index[:, :3] @ position + to_index[:, 3]).astype(np.float32)[:, None]
        found = np.ascontiguousarray(scan.at(indices).transpose(1, 2, 0))
        values, slopes = found[:, 0], per_millimetre.T.astype(np.float32) @ found[:, 1:]
        energy = values**2 @ view.weights + 1e-6
        correlation = (values * view.values.T) @ view.weights / np.sqrt(energy * own_energy + 1e-9)
        trust = np.maximum(np.abs(correlation), 0.1)
        gain = np.where(correlation < [0, -np.inf], -1, 1) * np.sqrt(energy / (own_energy + 1e-9))
        # The residual against the pattern times gain / correlation makes the step as long for a weak match.
        residual = (gain / np.maximum(trust, 0.4)).astype(np.float32)[:, None] * view.values.T - values
        trusted = slopes * (trust / trust.sum()).astype(np.float32)[:, None, None]
        gradient = (trusted * residual[:, None]).sum(axis=0) @ weighted.T
        tensor = (trusted[:, :, None] * slopes[:, None]).sum(axis=0).reshape(n * n, -1)
        # Not a matrix product, whose last digits may depend on how many threads it gets.
        hessian = np.einsum("ip,jp->ij", tensor, pairs)
        hessian = hessian.reshape(n, n, n + 1, n + 1).transpose(0, 2, 1, 3).reshape(n * (n + 1), -1)
        strength = float(np.trace(hessian)) / len(hessian) + 1e-12

        prior, wanted = _shape_prior(linear[block], _STIFFNESS[freedom])
        system = hessian + strength * (prior + 0.01 * np.eye(len(prior)))
        step = np.linalg.solve(system, gradient.ravel() + strength * radius * wanted).reshape(n, n + 1)
        length = float(np.linalg.norm(step)) / voxel
        step /= max(1, length / _LONGEST_STEP_VOXELS)
        linear[block] = _plausible(linear[block] + step[:, :n] / radius)
        position[axes] += step[:, n]
        if length < _CONVERGED_VOXELS:
            break
    return Pose(linear, position)


def _shape_prior(linear: Array, stiffness: float) -> tuple[Array, Array]:
    """The prior's Hessian and its pull, on the rows of [linear | position] laid end to end. Turning is free."""
    n = len(linear)
    rotation = nearest_rotation(linear)
    along = rotation.ravel() / np.sqrt(n)
    scaling = np.outer(along, along)
    # The change D is a strain to the extent that R' D is symmetric: the projection is (D + R D' R) / 2.
    strain = (np.eye(n * n) + (rotation[:, None, None, :] * rotation.T[None, :, :, None]).reshape(n * n, -1)) / 2
    penalty = stiffness * (strain - scaling) + _SCALE_STIFFNESS * scaling
    hessian = np.zeros((n, n + 1, n, n + 1))
    hessian[:, :n, :, :n] = penalty.reshape(n, n, n, n)
    pull = np.zeros((n, n + 1))
    pull[:, :n] = (penalty @ (rotation - linear).ravel()).reshape(n, n)
    return hessian.reshape(pull.size, -1), pull.ravel()


def _plausible(linear: Array) -> Array:
    """The nearest matrix whose scale and stretch are within the limits, and whose determinant is positive."""
    left, stretches, right = np.linalg.svd(linear)
    if np.linalg.det(linear) < 0:
        left[:, -1] *= -1
    mean = float(stretches.sum()) / len(stretches)
    stretches = (stretches / mean).clip(1 / _MOST_STRETCH, _MOST_STRETCH) * min(max(mean, _SCALES[0]), _SCALES[1])
    return np.asarray(left * stretches @ right)
