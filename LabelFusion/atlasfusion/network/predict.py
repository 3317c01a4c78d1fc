"""What trained U-Nets make of a view."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch.nn import functional

from ..data.model import Plan, Weights
from ..geometry.grid import Array
from .patches import with_neighbours
from .unet import as_tensors, logits, size_step
from .view import FULL, View


def predict(members: Sequence[Weights], view: View, plan: Plan) -> Array:
    """The members' mean probability of each of the plan's labels, as (labels, ...) over the view.

    A 2D network looks twice. The second time, the mean of its first answer and the fusion stands in for the fusion.
    """
    networks = [as_tensors(weights, "cpu") for weights in members]

    def one_look(image: Array, shares: Array) -> Array:
        inputs = torch.from_numpy(np.concatenate([image, shares], dtype=np.float32))
        sides = inputs.shape[1:]
        padding = [width for side in reversed(sides) for width in (0, -side % size_step(plan.dimensions))]
        padded = functional.pad(inputs, padding)[None]
        mean = torch.stack([logits(network, padded)[0].softmax(dim=0) for network in networks]).mean(dim=0)
        return mean.numpy()[1:, *map(slice, sides)]

    def two_looks(image: Array, shares: Array) -> Array:
        return one_look(image, (shares + one_look(image, shares)) / 2)

    fusion = view.fusion / np.float32(FULL)
    if plan.dimensions == 3:
        return one_look(view.image, fusion)
    slices = range(fusion.shape[1])
    return np.stack([two_looks(with_neighbours(view.image, index), fusion[:, index]) for index in slices], axis=1)
