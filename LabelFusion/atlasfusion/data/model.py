"""A learned model: boosted trees and perhaps a network, as plain arrays, and what they were trained for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..geometry.grid import Array
from .network import Network
from .run import Setting

TREE_DEPTH = 5
SPLITS = 2**TREE_DEPTH - 1
# Stored models depend on the features and their order, so a change in these needs a new format version.
_FEATURES_OF_LABELS = 82
_FEATURES_PER_CHANNEL = 100


class Classifier(NamedTuple):
    """Which of a model's classifiers."""

    rater_trial: str
    """As "rater" or "rater/trial"; empty in a library without raters."""
    looks_at: str
    """The "image", or the other "raters"."""
    label: int
    """The label's index."""


@dataclass(frozen=True, eq=False)
class Forest:
    """Complete binary trees. Node n leads to 2n + 1, or to 2n + 2 if its feature is above its threshold."""

    features: Array
    """(trees, SPLITS)."""
    thresholds: Array
    leaves: Array
    """(trees, SPLITS + 1): log-odds, which add up."""


@dataclass(frozen=True, eq=False)
class Model:
    forests: dict[Classifier, Forest]
    rater_trials: list[str]
    structures: dict[str, str]
    """Names by label value."""
    settings: dict[str, Setting]
    """Those of the fusion that it corrects."""
    channels: int
    spacing: list[float]
    """The atlases' voxel size in millimetres, with 0 along an axis without extent."""
    network: Network | None = None

    @property
    def planar(self) -> bool:
        return self.spacing[0] == 0


def feature_count(channels: int) -> int:
    """How many numbers a classifier sees of a voxel."""
    return _FEATURES_OF_LABELS + channels * _FEATURES_PER_CHANNEL
