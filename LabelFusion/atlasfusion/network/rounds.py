"""Training goes in rounds, between which a U-Net is plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..data.model import Plan, Weights
from .view import Example


class State(NamedTuple):
    """A U-Net in training."""

    weights: Weights
    momenta: Weights


class Round(NamedTuple):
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
