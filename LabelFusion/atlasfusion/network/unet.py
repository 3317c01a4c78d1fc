"""The U-Net (Ronneberger et al., MICCAI 2015), as a function of named arrays, in 2D or 3D."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..data.model import WIDTHS, Plan, Weights

_STATISTICS = (".mean", ".variance")
_STATISTICS_RATE = 0.03


def initial_weights(plan: Plan, random: np.random.Generator) -> Weights:
    """Kernels are normal with a variance of 1 / inputs per output."""
    weights = {}
    for name, shape in plan.weight_shapes().items():
        if name.endswith(".kernel"):
            values = random.normal(0, np.prod(shape[1:]) ** -0.5, shape)
        else:
            values = np.full(shape, name.endswith((".scale", ".variance")))
        weights[name] = values.astype(np.float32)
    return weights


def is_learned(name: str) -> bool:
    """Whether an array follows the gradient. The others are batch normalisation's running statistics."""
    return not name.endswith(_STATISTICS)


def as_tensors(weights: Weights, device: str) -> dict[str, Tensor]:
    """Copies, in the memory layout in which convolutions are fastest."""
    return {name: channels_last(torch.tensor(values, device=device)) for name, values in weights.items()}


def channels_last(tensor: Tensor) -> Tensor:
    layouts = {4: torch.channels_last, 5: torch.channels_last_3d}
    return tensor.contiguous(memory_format=layouts.get(tensor.ndim, torch.contiguous_format))


def size_step(dimensions: int) -> int:
    """The sides of an input must be multiples of this."""
    return int(2 ** (len(WIDTHS[dimensions]) - 1))


def logits(weights: Mapping[str, Tensor], inputs: Tensor, training: bool = False) -> Tensor:
    """For (batch, channels, ...) inputs, the logits of the background and each structure.

    Each level halves the resolution by a strided convolution. On the way back the levels are added, not concatenated,
    which halves the decoder's work. In `training`, the running statistics among the weights are updated.
    """
    dimensions = inputs.ndim - 2
    convolve = functional.conv2d if dimensions == 2 else functional.conv3d

    def pointwise(name: str, features: Tensor, shift: Tensor | None = None) -> Tensor:
        # As a convolution, torch would do this more slowly, and in another memory layout.
        return functional.linear(features.movedim(1, -1), weights[f"{name}.kernel"], shift).movedim(-1, 1)

    def layer(name: str, features: Tensor, stride: int = 1) -> Tensor:
        kernel = weights[f"{name}.kernel"]
        features = pointwise(name, features) if kernel.ndim == 2 else convolve(features, kernel, None, stride, 1)
        mean, variance, scale, shift = (weights[f"{name}.{part}"] for part in ("mean", "variance", "scale", "shift"))
        return functional.batch_norm(features, mean, variance, scale, shift, training, _STATISTICS_RATE).relu_()

    levels = range(1, len(WIDTHS[dimensions]))
    features = layer("first", channels_last(inputs))
    skipped = []
    for level in levels:
        skipped.append(features)
        features = layer(f"encode{level}", layer(f"down{level}", features, stride=2))
    for level in reversed(levels):
        enlarged = functional.interpolate(layer(f"up{level}", features), scale_factor=2.0)
        features = layer(f"decode{level}", enlarged + skipped.pop())
    return pointwise("last", features, weights["last.shift"]).contiguous()
