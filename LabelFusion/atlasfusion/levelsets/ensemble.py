"""Joint segmentation of aligned scans through a latent atlas (Riklin Raviv et al., MICCAI 2009).

Each label has a level set in log-odds, and a softmax makes the labels compete. With one structure
that is the paper's logistic function H, and its derivative `H (1 - H) / eps` is the delta function.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..geometry.grid import Array, Grid
from ..runtime.job import Job
from .appearance import Appearance
from .length import boundary_length

_EPSILON_VOXELS, _ROUGH_EPSILON_VOXELS = 1.0, 1.5
_EXAMPLE_BLUR_VOXELS = 0.35
_STEPS = 3
# A traced example is nearly right, and short steps keep the outlines soft enough to average. A sphere has far to go.
_STEP_SIZE, _ROUGH_STEP_SIZE = 0.3, 2.0
_PSEUDO_COUNT = 1e-3
_INTENSITY, _LENGTH = 1.35, 0.4


@dataclass(eq=False)
class _Member:
    level_sets: Array
    appearance: Appearance


def softmax(level_sets: Array) -> Array:
    odds = np.exp(level_sets - level_sets.max(axis=0))
    return odds / odds.sum(axis=0)


class Ensemble:
    """Minimises `E = beta E_intensity + E_atlas + gamma E_length` by turns over each of its parts."""

    def __init__(
        self,
        images: Sequence[tuple[Array, Array]],
        example: Array,
        grid: Grid,
        intensity: float,
        length: float,
        learn: bool,
        rough_start: bool,
    ) -> None:
        """`images` come with their fields of view, and `example` is (labels, z, y, x) probabilities."""
        self._spacing, self._learn = grid.spacing / grid.spacing[grid.axes].min(), learn
        start = np.array([self._depth(example.argmax(axis=0) == label) for label in range(len(example))])
        epsilon = _ROUGH_EPSILON_VOXELS if rough_start else _EPSILON_VOXELS
        start = ((start + example - 0.5) / (2 * epsilon)).astype(np.float32)
        self._members = [_Member(start.copy(), Appearance(*image)) for image in images]
        self._example = softmax(start)
        blurred = ndimage.gaussian_filter(example, (0, *(_EXAMPLE_BLUR_VOXELS / self._spacing)), mode="nearest")
        self.atlas = self._smoothed(self._example if rough_start else blurred)
        self._step_size = _ROUGH_STEP_SIZE if rough_start else _STEP_SIZE
        for member in self._members:
            member.appearance.fit(example)
        # Balance the terms by how hard each pulls near the example's boundary, and then hold the weights fixed.
        atlas = self._pull(-np.log(self._smoothed(self._example)))
        pulls = [self._pull(member.appearance.cost().clip(max=10)) for member in self._members]
        # A sphere's boundary lies anywhere, so the pull there says nothing; the likelihood then counts as it is.
        self._beta = intensity * (1.0 if rough_start else _INTENSITY * atlas / float(np.median(pulls)))
        self._gamma = _LENGTH * length * atlas

    def memberships(self, index: int) -> Array:
        return softmax(self._members[index].level_sets)

    def iterate(self, job: Job) -> int:
        """One turn. Gives the number of voxels that changed their label."""
        prior = -np.log(self.atlas)
        changed = sum(job.in_threads(lambda member: self._evolve(member, prior), self._members))
        if self._learn:
            mean = np.asarray(sum(map(self.memberships, range(len(self._members))))) / len(self._members)
            self.atlas = self._smoothed(mean)
        return changed

    def energy(self) -> float:
        prior = -np.log(self.atlas)
        own = [self._energy(softmax(m.level_sets), self._beta * m.appearance.cost() + prior)[0] for m in self._members]
        return float(np.mean(own) + _PSEUDO_COUNT * prior.sum(dtype=np.float64))

    def _evolve(self, member: _Member, prior: Array) -> int:
        before, memberships = member.level_sets.argmax(axis=0), softmax(member.level_sets)
        cost, size = np.float32(self._beta) * member.appearance.cost() + prior, self._step_size
        energy, slope = self._energy(memberships, cost)
        for _ in range(_STEPS):
            force = (memberships * (slope - (memberships * slope).sum(axis=0))).clip(-0.5, 0.5)
            for _ in range(6):  # halve the step until it goes downhill
                moved = softmax(level_sets := member.level_sets - np.float32(size) * force)
                if (trial := self._energy(moved, cost))[0] <= energy:
                    member.level_sets, memberships, (energy, slope) = level_sets, moved, trial
                    break
                size /= 2
        member.appearance.fit(memberships)
        return int(np.count_nonzero(before != member.level_sets.argmax(axis=0)))

    def _energy(self, memberships: Array, cost: Array) -> tuple[float, Array]:
        """With its derivative by the memberships."""
        length, derivative = boundary_length(memberships, self._spacing)
        return float((memberships * cost).sum(dtype=np.float64) + self._gamma * length), cost + np.float32(
            self._gamma
        ) * derivative

    def _depth(self, mask: Array) -> Array:
        """Signed distance in voxels, positive inside, and limited so that far voxels can still change."""
        if mask.all() or not mask.any():
            return np.full(mask.shape, 5.0 if mask.any() else -5.0)
        inside, outside = (ndimage.distance_transform_edt(m, self._spacing) for m in (mask, ~mask))
        return np.where(mask, inside - 1, 1 - outside).clip(-5, 5)

    def _smoothed(self, mean: Array) -> Array:
        return ((mean + _PSEUDO_COUNT) / (1 + len(mean) * _PSEUDO_COUNT)).astype(np.float32)

    def _pull(self, cost: Array) -> float:
        force = self._example * np.abs(cost - (self._example * cost).sum(axis=0))
        return max(
            float(force.sum(dtype=np.float64) / (self._example * (1 - self._example)).sum(dtype=np.float64)), 1e-6
        )
