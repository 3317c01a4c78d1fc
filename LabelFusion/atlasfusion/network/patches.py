"""Training patches, turned, scaled, bent and lit at random. None is mirrored: left and right differ."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn import functional

from ..data.model import SLICES_SEEN, Plan
from ..geometry.grid import Array
from .view import FULL, Example

_PATCHES = {2: 6, 3: 4}
_SIDE = {2: 64, 3: 20}
_UNMOVED_CHANCE = {2: 0.3, 3: 0.7}
_TURN_DEGREES = 15.0
_ANY_TURN_CHANCE = 0.2
_LOG_SCALE = 0.15
_LOG_STRETCH = 0.07
_BEND_VOXELS = {2: 2.0, 3: 0.8}
_FUSION_ERROR_VOXELS = {2: 7.0, 3: 2.0}
_TRUE_FUSION_CHANCE = {2: 0.2, 3: 0.5}
_KNOTS = {2: 5, 3: 3}
_LOG_CONTRAST = 0.2
_BRIGHTNESS = 0.2
_SHADING = 0.15
_CURVE = 0.15
_NOISE = 0.08


class Patches:
    """Draws batches from examples. Each structure is as likely as any other to be at a patch's centre."""

    def __init__(self, examples: Sequence[Example], plan: Plan) -> None:
        self._dimensions = plan.dimensions
        self._side = _SIDE[plan.dimensions]
        self._sites = [
            (example, voxels)
            for example in examples
            for truth, fusion in zip(example.truth[1:], example.view.fusion, strict=True)
            if truth.any() and len(voxels := np.flatnonzero(np.maximum(truth, fusion) > FULL // 4))
        ]
        line = torch.arange(self._side, dtype=torch.float32) - (self._side - 1) / 2
        self._offsets = torch.stack(torch.meshgrid(*[line] * plan.dimensions, indexing="ij"), dim=-1)

    def __bool__(self) -> bool:
        return bool(self._sites)

    def batch(self, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Draw the U-Net's inputs and the true shares, each as (patches, channels, ...)."""
        inputs, truths = zip(*(self._patch(random) for _ in range(_PATCHES[self._dimensions])), strict=True)
        return torch.stack(inputs), torch.stack(truths)

    def _patch(self, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        dimensions = self._dimensions
        example, voxels = self._sites[random.integers(len(self._sites))]
        image, fusion, truth = example.view.image, example.view.fusion, example.truth
        centre = np.array(np.unravel_index(random.choice(voxels), truth.shape[1:]))
        if dimensions == 2:
            # Small end slices are where fusion errs most, and few voxels lie in them.
            index = int(np.clip(centre[0] + round(random.normal(0, 1)), 0, truth.shape[1] - 1))
            image, fusion, truth = with_neighbours(image, index), fusion[:, index], truth[:, index]
            centre = centre[1:]
        centre = centre + random.uniform(-0.2, 0.2, dimensions) * self._side

        points = astray = self._points_around(centre, random)
        # Often the fusion is bent further, away from the truth, so that the network takes its edges from the image.
        if random.random() > _TRUE_FUSION_CHANCE[dimensions]:
            astray = points + random.uniform(0, _FUSION_ERROR_VOXELS[dimensions]) * self._bend(random)
        inputs = torch.cat([self._relit(_sample(image, points), random), _sample(fusion, astray) / FULL])
        return inputs, _sample(truth, points) / FULL

    def _points_around(self, centre: Array, random: np.random.Generator) -> Tensor:
        """Choose where a patch's voxels are read. Interpolation blurs, so some patches stay on the scan's voxels."""
        if random.random() < _UNMOVED_CHANCE[self._dimensions]:
            return self._offsets + _tensor(np.round(centre) + 0.5)  # a side is even, so its offsets are halves
        points = self._offsets @ _tensor(self._linear_map(random).T) + _tensor(centre)
        return points + _BEND_VOXELS[self._dimensions] * self._bend(random)

    def _bend(self, random: np.random.Generator) -> Tensor:
        """Draw a smooth shift of about one voxel, for each of a patch's points."""
        return self._smooth_noise(self._dimensions, random).movedim(0, -1)

    def _linear_map(self, random: np.random.Generator) -> Array:
        """Draw a scaling, followed by a rotation."""
        turn = np.radians(random.normal(0, _TURN_DEGREES, 3))
        if self._dimensions == 2:
            angle = random.uniform(-np.pi, np.pi) if random.random() < _ANY_TURN_CHANCE else turn[0]
            rotation = Rotation.from_rotvec([0, 0, angle]).as_matrix()[:2, :2]
        else:
            rotation = Rotation.from_rotvec(turn / np.sqrt(3)).as_matrix()
        scales = np.exp(random.normal(0, _LOG_SCALE) + random.normal(0, _LOG_STRETCH, self._dimensions))
        return np.asarray(rotation * scales)

    def _smooth_noise(self, channels: int, random: np.random.Generator) -> Tensor:
        """Draw standard normal values at a few knots, and interpolate them over the patch."""
        knots = _tensor(random.normal(size=(1, channels, *[_KNOTS[self._dimensions]] * self._dimensions)))
        mode = "bilinear" if self._dimensions == 2 else "trilinear"
        return functional.interpolate(knots, self._offsets.shape[:-1], mode=mode, align_corners=True)[0]

    def _relit(self, image: Tensor, random: np.random.Generator) -> Tensor:
        """Change the intensity curve, contrast, brightness, shading and noise at random."""
        image = image + random.normal(0, _CURVE) * torch.sin(2 * image + random.uniform(0, 2 * np.pi))
        image = image * np.exp(random.normal(0, _LOG_CONTRAST)) + random.normal(0, _BRIGHTNESS)
        noise = _tensor(random.standard_normal(image.shape, np.float32))
        return torch.as_tensor(image + _SHADING * self._smooth_noise(1, random) + random.exponential(_NOISE) * noise)


def with_neighbours(image: Array, index: int) -> Array:
    """Give a slice and those beside it, as channels. The first and last slices stand in for those beyond them."""
    indices = index + np.arange(SLICES_SEEN) - SLICES_SEEN // 2
    return image.take(indices, axis=1, mode="clip").reshape(-1, *image.shape[2:])


def _sample(channels: Array, points: Tensor) -> Tensor:
    """Interpolate linearly at points whose last axis holds their indices; 0 outside the array."""
    shape = np.array(channels.shape[1:])
    flat = points.flatten(end_dim=-2).T.contiguous()
    low = np.clip(flat.amin(dim=1).floor().numpy().astype(int), 0, shape - 1)
    high = np.clip(flat.amax(dim=1).floor().numpy().astype(int) + 2, low + 1, shape)
    part = torch.tensor(channels[:, *map(slice, low, high)]).float()
    places = (points - _tensor(low - 0.5)) * _tensor(2 / (high - low)) - 1
    return functional.grid_sample(part[None], places.flip(-1)[None], align_corners=False)[0]


def _tensor(values: Array) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)
