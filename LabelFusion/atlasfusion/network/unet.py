"""The U-Net (Ronneberger et al., MICCAI 2015) as a function of named arrays, in 2D or 3D: training and prediction."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..data.model import WIDTHS, Plan, Weights
from ..geometry.grid import Array
from .patches import Patches, with_neighbours
from .tasks import State, TrainingRound
from .view import FULL, View

_STATISTICS = (".mean", ".variance")
_STATISTICS_RATE = 0.03
_RATE = 0.03
_WARM_UP_STEPS = 20
_MOMENTUM = 0.9
_WEIGHT_DECAY = 0.02
_VECTOR_RATE = 0.3
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_NEWTON_SCHULZ_ROUNDS = 4


def initial_weights(plan: Plan, random: np.random.Generator) -> Weights:
    """Draw a U-Net's first weights. Kernels are normal, with a variance of 1 / inputs per output."""
    weights = {}
    for name, shape in plan.weight_shapes().items():
        if name.endswith(".kernel"):
            values = random.normal(0, np.prod(shape[1:]) ** -0.5, shape)
        else:
            values = np.full(shape, name.endswith((".scale", ".variance")))
        weights[name] = values.astype(np.float32)
    return weights


def is_learned(name: str) -> bool:
    """Say whether an array follows the gradient. The others are batch normalisation's running statistics."""
    return not name.endswith(_STATISTICS)


def as_tensors(weights: Weights, device: str) -> dict[str, Tensor]:
    """Copy weights to a device, in the memory layout in which convolutions are fastest."""
    return {name: channels_last(torch.tensor(values, device=device)) for name, values in weights.items()}


def channels_last(tensor: Tensor) -> Tensor:
    layouts = {4: torch.channels_last, 5: torch.channels_last_3d}
    return tensor.contiguous(memory_format=layouts.get(tensor.ndim, torch.contiguous_format))


def size_step(dimensions: int) -> int:
    """Give the number of which an input's sides must be multiples."""
    return int(2 ** (len(WIDTHS[dimensions]) - 1))


def logits(weights: Mapping[str, Tensor], inputs: Tensor, training: bool = False) -> Tensor:
    """Compute the logits of the background and each structure, for (batch, channels, ...) inputs.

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


def descend(task: TrainingRound) -> State:
    """Train a U-Net for a round's steps. Each step's batch depends only on the seed and the step's number.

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


def _start(task: TrainingRound) -> State:
    weights = initial_weights(task.plan, np.random.default_rng(task.seed))
    return State(weights, {name: np.zeros_like(values) for name, values in weights.items()})


def loss(scores: Tensor, truth: Tensor) -> Tensor:
    """Compute the cross-entropy plus the structures' mean soft Dice loss over the batch, as in nnU-Net.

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
    """Bring the singular values of an update's (outputs, inputs) matrix near 1, by Newton-Schulz iteration."""
    a, b, c = _NEWTON_SCHULZ
    matrix = update.flatten(1)
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(_NEWTON_SCHULZ_ROUNDS):
        gram = matrix @ matrix.T
        matrix = a * matrix + (b * gram + c * gram @ gram) @ matrix
    return torch.reshape(matrix, update.shape)


def _as_arrays(tensors: dict[str, Tensor]) -> Weights:
    return {name: np.ascontiguousarray(tensor.detach().cpu().numpy()) for name, tensor in tensors.items()}


def predict(members: Sequence[Weights], view: View, plan: Plan) -> Array:
    """Give the members' mean probability of each of the plan's labels, as (labels, ...) over the view.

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
