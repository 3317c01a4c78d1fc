"""Joint segmentation of aligned scans by level sets, through a latent atlas (Riklin Raviv et al., MICCAI 2009).

Each label has a level set in log-odds, and a softmax makes the labels compete. With one structure
that is the paper's logistic function H, and its derivative `H (1 - H) / eps` is the delta function.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .geometry.grid import Array, Grid
from .runtime.job import Job

_EPSILON_VOXELS = 1.0
_ROUGH_EPSILON_VOXELS = 1.5
_EXAMPLE_BLUR_VOXELS = 0.35
_LARGEST_DISTANCE_VOXELS = 5.0
_STEPS = 3
_MOST_HALVINGS = 6
# A traced example is nearly right, and short steps keep the outlines soft enough to average. A sphere has far to go.
_STEP_SIZE = 0.3
_ROUGH_STEP_SIZE = 2.0
_PSEUDO_COUNT = 1e-3
# Gamma, as a share of the atlas's pull. Length only shrinks a structure, so at full weight it wears thin ones away.
_LENGTH = 0.2
# The intensity model.
_BINS = 128
_COMPONENTS = 4
_LEAST_VARIANCE = 0.02**2
_EM_STEPS = 5
_FLAT_SLOPE = 0.05
"""Rounds off `|grad p|` near zero, where it would have no derivative."""


@dataclass(eq=False)
class _Member:
    """One scan of the ensemble."""

    level_sets: Array
    appearance: Appearance


class _Energy(NamedTuple):
    value: float
    derivative: Array
    """By the memberships."""


def softmax(level_sets: Array) -> Array:
    """Turn (labels, z, y, x) log-odds `phi` into memberships: `p_l = exp(phi_l) / sum_k exp(phi_k)`."""
    odds = np.exp(level_sets - level_sets.max(axis=0))
    return odds / odds.sum(axis=0)


class Ensemble:
    """Minimises `E = beta E_intensity + E_atlas + gamma E_length` by turns over each of its parts.

    With p a scan's memberships, and sums over its labels and voxels:

    - `E_intensity = -sum p log P(intensity | label)`, by the scan's own `Appearance`;
    - `E_atlas = -sum p log(atlas)`, which is least when the atlas is the mean of all scans' memberships;
    - `E_length` is the `boundary_length` of p.

    Attributes:
        atlas: The latent atlas, as (labels, z, y, x) probabilities.
    """

    def __init__(
        self,
        images: Sequence[tuple[Array, Array]],
        example: Array,
        grid: Grid,
        intensity: float,
        length: float,
        learn: bool,
        rough_start: bool,
        sharp_atlas: bool,
    ) -> None:
        """Start each scan from the example.

        Args:
            images: Each scan, scaled to about 0..1, with the mask of its field of view.
            example: (labels, z, y, x) probabilities.
            grid: That of the images and the example.
            intensity: Scales beta; 1 is the balance that is found from the data.
            length: Scales gamma, likewise.
            learn: Whether the atlas follows the scans, rather than staying the example.
            rough_start: Whether the example is only a sphere.
            sharp_atlas: Whether the first atlas is the example blurred by a third of a voxel, as in the paper.
                Otherwise it is as soft as the level sets, which leaves the outlines room to move.
        """
        self._spacing = grid.spacing / grid.spacing[grid.axes].min()
        self._learn = learn
        self._step_size = _ROUGH_STEP_SIZE if rough_start else _STEP_SIZE

        labels = example.argmax(axis=0)
        distances = np.array([self._signed_distance(labels == label) for label in range(len(example))])
        epsilon = _ROUGH_EPSILON_VOXELS if rough_start else _EPSILON_VOXELS
        start = ((distances + example - 0.5) / (2 * epsilon)).astype(np.float32)
        self._members = [_Member(start.copy(), Appearance(image, seen)) for image, seen in images]
        for member in self._members:
            member.appearance.fit(example)
        self._example = softmax(start)
        blurred = ndimage.gaussian_filter(example, (0, *(_EXAMPLE_BLUR_VOXELS / self._spacing)), mode="nearest")
        self.atlas = _with_pseudo_counts(blurred if sharp_atlas else self._example)

        # Balance the terms by how hard each pulls near the example's boundary, and then hold the weights fixed.
        atlas_pull = self._pull(-np.log(_with_pseudo_counts(self._example)))
        intensity_pull = float(np.median([self._pull(m.appearance.cost().clip(max=10)) for m in self._members]))
        # A sphere's boundary lies anywhere, so the pull there says nothing; the likelihood then counts as it is.
        balance = 1.0 if rough_start else atlas_pull / intensity_pull
        self._beta = intensity * balance
        self._gamma = _LENGTH * length * atlas_pull

    def memberships(self, index: int) -> Array:
        """Return one scan's (labels, z, y, x) probabilities."""
        return softmax(self._members[index].level_sets)

    def iterate(self, job: Job) -> int:
        """Update each scan's level sets and appearance, then the atlas. Return how many voxels changed their label."""
        atlas_cost = -np.log(self.atlas)
        changed = sum(job.in_threads(lambda member: self._evolve(member, atlas_cost), self._members))
        if self._learn:
            total = np.asarray(sum(softmax(member.level_sets) for member in self._members))
            self.atlas = _with_pseudo_counts(total / len(self._members))
        return changed

    def _evolve(self, member: _Member, atlas_cost: Array) -> int:
        """Take a few steps of gradient descent on one scan's level sets, and then fit its appearance again."""
        labels_before = member.level_sets.argmax(axis=0)
        memberships = softmax(member.level_sets)
        cost = np.float32(self._beta) * member.appearance.cost() + atlas_cost
        energy = self._energy(memberships, cost)
        step_size = self._step_size
        for _ in range(_STEPS):
            # The chain rule through the softmax.
            mean_derivative = (memberships * energy.derivative).sum(axis=0)
            gradient = (memberships * (energy.derivative - mean_derivative)).clip(-0.5, 0.5)
            for _ in range(_MOST_HALVINGS):  # halve the step until it goes downhill
                trial_level_sets = member.level_sets - np.float32(step_size) * gradient
                trial_memberships = softmax(trial_level_sets)
                trial_energy = self._energy(trial_memberships, cost)
                if trial_energy.value <= energy.value:
                    member.level_sets = trial_level_sets
                    memberships = trial_memberships
                    energy = trial_energy
                    break
                step_size /= 2
        member.appearance.fit(memberships)
        return int(np.count_nonzero(labels_before != member.level_sets.argmax(axis=0)))

    def _energy(self, memberships: Array, cost: Array) -> _Energy:
        """Compute `sum p cost + gamma E_length`, where the cost holds the intensity and the atlas terms."""
        length, length_derivative = boundary_length(memberships, self._spacing)
        value = float((memberships * cost).sum(dtype=np.float64) + self._gamma * length)
        return _Energy(value, cost + np.float32(self._gamma) * length_derivative)

    def _signed_distance(self, mask: Array) -> Array:
        """Measure the voxels to a mask's boundary: positive inside, and capped so that far ones can still change."""
        limit = _LARGEST_DISTANCE_VOXELS
        if mask.all() or not mask.any():
            return np.full(mask.shape, limit if mask.any() else -limit)
        inside = ndimage.distance_transform_edt(mask, self._spacing)
        outside = ndimage.distance_transform_edt(~mask, self._spacing)
        return np.where(mask, inside - 1, 1 - outside).clip(-limit, limit)

    def _pull(self, cost: Array) -> float:
        """Measure a cost's gradient by the example's level sets: `sum p |cost - mean cost| / sum p (1 - p)`."""
        mean_cost = (self._example * cost).sum(axis=0)
        force = self._example * np.abs(cost - mean_cost)
        delta = self._example * (1 - self._example)
        return max(float(force.sum(dtype=np.float64) / delta.sum(dtype=np.float64)), 1e-6)


def _with_pseudo_counts(probabilities: Array) -> Array:
    """Add a little to every probability, so that no label is impossible anywhere."""
    return ((probabilities + _PSEUDO_COUNT) / (1 + len(probabilities) * _PSEUDO_COUNT)).astype(np.float32)


class Appearance:
    """One scan's intensity model: a Gaussian for each structure, and a mixture for the background.

    It works on a histogram, so fitting costs the same for any number of voxels.
    """

    def __init__(self, image: Array, seen: Array) -> None:
        """Start the model. `image` is scaled to about 0..1, and `seen` is the mask of its field of view."""
        self._bins = np.round(image.clip(0, 1) * (_BINS - 1)).astype(np.uint8)
        self._seen = seen
        self._levels = np.linspace(0, 1, _BINS)
        # The background's mixture.
        self._means = np.quantile(image.clip(0, 1)[seen], (np.arange(_COMPONENTS) + 0.5) / _COMPONENTS)
        self._variances = np.full(_COMPONENTS, 0.1**2)
        self._weights = np.full(_COMPONENTS, 1 / _COMPONENTS)
        self._cost_by_bin = np.zeros((1, _BINS), np.float32)

    def fit(self, memberships: Array) -> None:
        """Fit to (labels, z, y, x) probabilities. It never makes the likelihood worse.

        A structure's mean and variance are those of the intensities, weighted by its probability. The background's
        mixture takes a few EM steps from where it was (Riklin Raviv et al., MICCAI 2009).
        """
        histograms = np.array([np.bincount(self._bins[self._seen], p[self._seen], _BINS) for p in memberships])
        background, structures = histograms[0], histograms[1:]
        for _ in range(_EM_STEPS):
            shares = self._mixture()
            shares *= background / shares.sum(axis=0)
            self._means, self._variances = self._moments(shares)
            self._weights = (shares.sum(axis=1) + 1e-9) / (shares.sum() + _COMPONENTS * 1e-9)
        log_background = np.log(self._mixture().sum(axis=0))
        log_structures = self._log_gaussians(*self._moments(structures))
        self._cost_by_bin = -np.array([log_background, *log_structures], np.float32)

    def cost(self) -> Array:
        """Return `-log P(intensity | label)` for each label and voxel; zero outside the scan's field of view."""
        return np.where(self._seen, self._cost_by_bin[:, self._bins], 0)

    def _mixture(self) -> Array:
        """Evaluate each of the background's Gaussians, times its weight, as (components, bins)."""
        return self._weights[:, None] * np.exp(self._log_gaussians(self._means, self._variances)) + 1e-300

    def _moments(self, counts: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of each row's histogram."""
        total = np.maximum(counts.sum(axis=1), 1e-12)
        means = counts @ self._levels / total
        return means, np.maximum(counts @ self._levels**2 / total - means**2, _LEAST_VARIANCE)

    def _log_gaussians(self, means: Array, variances: Array) -> Array:
        squared_z_scores = (self._levels - means[:, None]) ** 2 / variances[:, None]
        return -0.5 * (squared_z_scores + np.log(2 * np.pi * variances)[:, None])


def boundary_length(memberships: Array, spacing: Array) -> tuple[float, Array]:
    """Return the length term `sum |grad p| / 2`, and its derivative by p. Each boundary belongs to two labels.

    `|grad p|` is `sqrt(grad p . grad p + flat²) - flat`, by forward differences. The derivative is
    `-div(grad p / |grad p|) / 2`, the curvature term of a level set's flow.

    Args:
        memberships: (labels, z, y, x) probabilities p.
        spacing: The voxel size along (z, y, x), in units of the finest.
    """
    axes = [axis for axis in (1, 2, 3) if memberships.shape[axis] > 1]
    gradient = []
    for axis in axes:
        slope = np.zeros_like(memberships)
        slope.swapaxes(0, axis)[:-1] = np.diff(memberships, axis=axis).swapaxes(0, axis) / np.float32(spacing[axis - 1])
        gradient.append(slope)
    magnitude = np.sqrt(sum(slope * slope for slope in gradient) + np.float32(_FLAT_SLOPE**2))
    derivative = np.zeros_like(memberships)
    for axis, slope in zip(axes, gradient, strict=True):
        flow = (slope / (magnitude * np.float32(2 * spacing[axis - 1]))).swapaxes(0, axis)[:-1]
        derivative.swapaxes(0, axis)[:-1] -= flow
        derivative.swapaxes(0, axis)[1:] += flow
    length = float((magnitude - np.float32(_FLAT_SLOPE)).sum(dtype=np.float64)) / 2
    return length, derivative
