"""Steps of gradient descent on one U-Net."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..data.model import Weights
from .patches import Patches
from .rounds import Round, State
from .unet import as_tensors, initial_weights, is_learned, logits

_RATE = 0.03
_WARM_UP_STEPS = 20
_MOMENTUM = 0.9
_WEIGHT_DECAY = 0.02
_VECTOR_RATE = 0.3
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_NEWTON_SCHULZ_ROUNDS = 4


def descend(task: Round) -> State:
    """The U-Net after a round's steps. Each step's batch depends only on the seed and the step's number.

    The rule is Muon (Jordan et al., 2024): Nesterov momentum, whose update to each kernel is made orthogonal. The
    rate falls in a straight line to 0 at the end of each stage, since a U-Net is at its best only once it has settled.
    """
    device = task.device
    weights, momenta = task.state or _start(task)
    patches = Patches(task.examples, task.plan)
    if not patches:
        return State(weights, momenta)
    tensors = as_tensors(weights, device)
    learned = {name: tensor.requires_grad_() for name, tensor in tensors.items() if is_learned(name)}
    velocities = as_tensors(momenta, device)
    for step in range(*task.steps):
        inputs, truth = patches.batch(np.random.default_rng([task.seed, step]))
        error = loss(logits(tensors, inputs.to(device), training=True), truth.to(device))
        gradients = torch.autograd.grad(error, list(learned.values()))
        rate = _RATE * min((step - task.stage.start + 1) / _WARM_UP_STEPS, 1) * (1 - step / task.stage.stop)
        with torch.no_grad():
            for (name, tensor), gradient in zip(learned.items(), gradients, strict=True):
                update = gradient + _MOMENTUM * velocities[name].mul_(_MOMENTUM).add_(gradient)
                if tensor.ndim > 1:
                    tensor.mul_(1 - rate * _WEIGHT_DECAY).sub_(orthogonalised(update), alpha=rate)
                else:
                    tensor.sub_(update / (update.square().mean().sqrt() + 1e-12), alpha=rate * _VECTOR_RATE)
    return State(_as_arrays(tensors), _as_arrays(velocities))


def _start(task: Round) -> State:
    weights = initial_weights(task.plan, np.random.default_rng(task.seed))
    return State(weights, {name: np.zeros_like(values) for name, values in weights.items()})


def loss(scores: Tensor, truth: Tensor) -> Tensor:
    """Cross-entropy plus the structures' mean soft Dice loss over the batch, as in nnU-Net.

    A voxel counts as much as its true shares add up to, which is 0 where it was not traced.
    """
    logarithms = scores.log_softmax(dim=1)
    counts = truth.sum(dim=1, keepdim=True)
    cross_entropy = -(truth * logarithms).sum() / (counts.sum() + 1)
    over = [0, *range(2, truth.ndim)]
    found = logarithms[:, 1:].exp()
    overlap = (found * truth[:, 1:]).sum(over)
    sizes = (found * counts).sum(over) + truth[:, 1:].sum(over)
    return cross_entropy + 1 - ((2 * overlap + 10) / (sizes + 10)).mean()


def orthogonalised(update: Tensor) -> Tensor:
    """With the singular values of its (outputs, inputs) matrix brought near 1, by Newton-Schulz iteration."""
    a, b, c = _NEWTON_SCHULZ
    matrix = update.flatten(1)
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(_NEWTON_SCHULZ_ROUNDS):
        gram = matrix @ matrix.T
        matrix = a * matrix + (b * gram + c * gram @ gram) @ matrix
    return torch.reshape(matrix, update.shape)


def _as_arrays(tensors: dict[str, Tensor]) -> Weights:
    return {name: np.ascontiguousarray(tensor.detach().cpu().numpy()) for name, tensor in tensors.items()}
