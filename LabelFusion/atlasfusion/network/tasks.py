"""Training and prediction as calls for worker processes.

Only those import torch, and each uses one thread. So the weights do not depend on the number of cores.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..data.model import Plan, Weights
from ..errors import AtlasFusionError
from ..geometry.grid import Array
from .view import Example, View

TORCH_REMEDY = (
    "Install it with 'pip install torch'; on Linux add '--index-url https://download.pytorch.org/whl/cpu', "
    "which spares several gigabytes for GPUs"
)


class State(NamedTuple):
    """A U-Net in training."""

    weights: Weights
    momenta: Weights


class TrainingRound(NamedTuple):
    """Some steps of one U-Net's training."""

    plan: Plan
    examples: Sequence[Example]
    state: State | None
    """None at the start."""
    steps: tuple[int, int]
    """The first, and the one after the last."""
    stage: range
    """The steps, of which these are some, at whose end the U-Net is used."""
    seed: int
    device: str


class PredictionTask(NamedTuple):
    plan: Plan
    members: Sequence[Weights]
    view: View


def train_round(task: TrainingRound) -> State:
    """Run `descend` in a worker process."""
    with _torch_on_one_thread():
        from .unet import descend

        return descend(task)


def run_prediction(task: PredictionTask) -> Array:
    """Run `predict` in a worker process."""
    with _torch_on_one_thread():
        from .unet import predict

        return predict(task.members, task.view, task.plan)


def device_for(wanted: str) -> str:
    """Give torch's name for the device to train on: "cpu", unless a "gpu" is wanted and there is one."""
    with _torch_on_one_thread():
        import torch

        if wanted == "gpu" and torch.cuda.is_available():
            return "cuda"
        return "cpu"


@contextlib.contextmanager
def _torch_on_one_thread() -> Iterator[None]:
    try:
        import torch

        torch.from_numpy(np.zeros(1)).numpy()  # a torch that was built for another numpy fails only here
    except (ImportError, OSError, RuntimeError) as error:
        raise AtlasFusionError(f"The network needs torch, which does not load ({error}). {TORCH_REMEDY}.") from None
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # arithmetic on such tiny numbers is many times slower
    try:
        yield
    finally:
        torch.set_flush_denormal(False)  # the same worker goes on to register atlases
