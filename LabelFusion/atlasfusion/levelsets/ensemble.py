"""Joint segmentation of aligned scans through a latent atlas (Riklin Raviv et al., MICCAI 2009).

Each label has a level set in log-odds, and a softmax makes the labels compete. With one structure
that is the paper's logistic function H, and its derivative `H (1 - H) / eps` is the delta function.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..geometry.grid import Array, Grid
from ..runtime.job import Job
from .appearance import Appearance
from .length import boundary_length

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
# Of the atlas's pull. Length only ever shrinks a structure, so at full weight it wears away more than noise.
_LENGTH = 0.2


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
    """From (labels, z, y, x) log-odds `phi` to memberships: `p_l = exp(phi_l) / sum_k exp(phi_k)`."""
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
        """One scan's (labels, z, y, x) probabilities."""
        return softmax(self._members[index].level_sets)

    def iterate(self, job: Job) -> int:
        """Update each scan's level sets and appearance, then the atlas. Gives how many voxels changed their label."""
        atlas_cost = -np.log(self.atlas)
        changed = sum(job.in_threads(lambda member: self._evolve(member, atlas_cost), self._members))
        if self._learn:
            total = np.asarray(sum(softmax(member.level_sets) for member in self._members))
            self.atlas = _with_pseudo_counts(total / len(self._members))
        return changed

    def energy(self) -> float:
        """The scans' mean E, and the term for the atlas's pseudo-counts. No turn raises it."""
        atlas_cost = -np.log(self.atlas)
        energies = [
            self._energy(softmax(member.level_sets), self._beta * member.appearance.cost() + atlas_cost).value
            for member in self._members
        ]
        return float(np.mean(energies) + _PSEUDO_COUNT * atlas_cost.sum(dtype=np.float64))

    def _evolve(self, member: _Member, atlas_cost: Array) -> int:
        """A few steps of gradient descent on one scan's level sets, and then a new fit of its appearance."""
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
        """`sum p cost + gamma E_length`, where the cost holds the intensity and the atlas terms."""
        length, length_derivative = boundary_length(memberships, self._spacing)
        value = float((memberships * cost).sum(dtype=np.float64) + self._gamma * length)
        return _Energy(value, cost + np.float32(self._gamma) * length_derivative)

    def _signed_distance(self, mask: Array) -> Array:
        """In voxels, positive inside, and limited so that far voxels can still change."""
        limit = _LARGEST_DISTANCE_VOXELS
        if mask.all() or not mask.any():
            return np.full(mask.shape, limit if mask.any() else -limit)
        inside = ndimage.distance_transform_edt(mask, self._spacing)
        outside = ndimage.distance_transform_edt(~mask, self._spacing)
        return np.where(mask, inside - 1, 1 - outside).clip(-limit, limit)

    def _pull(self, cost: Array) -> float:
        """The size of a cost's gradient by the example's level sets, per unit of the delta function `p (1 - p)`."""
        mean_cost = (self._example * cost).sum(axis=0)
        force = self._example * np.abs(cost - mean_cost)
        delta = self._example * (1 - self._example)
        return max(float(force.sum(dtype=np.float64) / delta.sum(dtype=np.float64)), 1e-6)


def _with_pseudo_counts(probabilities: Array) -> Array:
    """No label is then impossible anywhere."""
    return ((probabilities + _PSEUDO_COUNT) / (1 + len(probabilities) * _PSEUDO_COUNT)).astype(np.float32)
