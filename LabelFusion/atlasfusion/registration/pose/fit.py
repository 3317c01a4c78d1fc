"""A pose, how well it fits, and its refinement to an affine that cannot collapse or mirror."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Literal

import numpy as np

from ...geometry.grid import Array, translation
from ...runtime.kernels import frozen, load_kernels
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

# Where the entries of the Hessian and the gradient lie among the kernels' (9, 10) sums.
_SLOPE_PAIR = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
_BASIS_PAIR = np.array([[0, 1, 2, 3], [1, 4, 5, 6], [2, 5, 7, 8], [3, 6, 8, 9]])
_HESSIAN = (10 * _SLOPE_PAIR[:, None, :, None] + _BASIS_PAIR[:, None, :]).reshape(12, 12)
_GRADIENT = (10 * np.arange(6, 9)[:, None] + _BASIS_PAIR[3]).ravel()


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
    points, weights, values = (
        frozen(view.points[:, ::stride]),
        frozen(view.weights[::stride]),
        frozen(view.values[::stride]),
    )
    matrices = _to_indices(scan, np.concatenate([linears, positions[..., None]], axis=-1))
    return np.asarray(_kernels().correlations(scan.channels, matrices, points, weights, values))


def _kernels() -> ModuleType:
    return load_kernels("registration.pose", "auto")


def _to_indices(scan: Features, placements: Array) -> Array:
    """Matrices [linear | position] that lead into the scan's millimetres, as ones that lead to its indices."""
    matrices = scan.to_index[:, :3] @ placements
    matrices[..., 3] += scan.to_index[:, 3]
    return matrices.astype(np.float32)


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
    first = int(scan.grid.planar)  # the first axis along which anything may move
    n = 3 - first
    # From the voxel slopes and the whole basis, to the millimetre slopes and the basis along those axes.
    conversion = np.kron(scan.to_index[:, first:3].T, np.eye(4)[first:])
    damping = 0.01 * np.eye(n * (n + 1))
    placement = np.column_stack([pose.linear, pose.position])
    linear = placement[first:, first:3]
    rotation = pose.rotation[first:, first:]

    for _ in range(steps):
        matrix = _to_indices(scan, placement)
        sums = _kernels().normal_sums(scan.channels, matrix, view.points, view.weights, view.values, view.pairs)
        hessian = conversion @ sums.take(_HESSIAN) @ conversion.T
        gradient = conversion @ sums.take(_GRADIENT)
        strength = hessian.trace() / len(hessian) + 1e-12

        prior, wanted = _shape_prior(linear, rotation, _STIFFNESS[freedom])
        step = np.linalg.solve(hessian + strength * (prior + damping), gradient + strength * view.radius * wanted)
        length = math.sqrt(step @ step) / scan.voxel
        step = step.reshape(n, n + 1) / max(1, length / _LONGEST_STEP_VOXELS)
        linear[...], rotation = _plausible(linear + step[:, :n] / view.radius)
        placement[first:, 3] += step[:, n]
        if length < _CONVERGED_VOXELS:
            break
    return Pose(placement[:, :3], placement[:, 3])


def _shape_prior(linear: Array, rotation: Array, stiffness: float) -> tuple[Array, Array]:
    """The prior's Hessian and its pull, on the rows of [linear | position] laid end to end. Turning is free."""
    n = len(linear)
    turn, excess = np.zeros((2, n, n + 1))
    turn[:, :n] = rotation
    excess[:, :n] = rotation - linear
    along = turn.ravel()
    scaling = along[:, None] * (along / n)
    # The change D is a strain to the extent that R' D is symmetric: the projection is (D + R D' R) / 2.
    strain = (_linear_part(n) + (turn[:, None, None, :] * turn.T[None, :, :, None]).reshape(along.size, -1)) / 2
    penalty = stiffness * strain + (_SCALE_STIFFNESS - stiffness) * scaling
    return penalty, penalty @ excess.ravel()


@functools.cache
def _linear_part(n: int) -> Array:
    """The projection of a pose's parameters that leaves out its position."""
    return np.diag(np.tile([1.0] * n + [0.0], n))


def _plausible(linear: Array) -> tuple[Array, Array]:
    """The nearest matrix whose scale and stretch are within the limits and that does not mirror; and its rotation."""
    left, singular_values, right = np.linalg.svd(linear)
    if np.linalg.det(linear) < 0:
        left[:, -1] *= -1
    stretches = singular_values.tolist()
    mean = sum(stretches) / len(stretches)
    scale = min(max(mean, _SCALES[0]), _SCALES[1])
    allowed = [scale * min(max(stretch / mean, 1 / _MOST_STRETCH), _MOST_STRETCH) for stretch in stretches]
    return left * allowed @ right, left @ right
