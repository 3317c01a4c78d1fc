"""The phantom, as sample data in the scene."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import SimpleITK as sitk

from atlasfusion.methods.demo import write_rater_sample, write_sample
from atlasfusion.phantom import STRUCTURES, phantom, simulated_tracing

from .load import fill_segmentation, fill_volume
from .module_logic import sample_folder
from .nodes import Node
from .space import Space

SPACING = 2.0
"""Of the phantoms' voxels, in millimetres."""
_SEED = 6


def sample_library() -> Path:
    write_sample(sample_folder(), SPACING)
    return sample_folder() / "atlases"


def sample_rater_library() -> Path:
    write_rater_sample(sample_folder(), SPACING)
    return sample_folder() / "raters"


def sample_truth(seed: int = _SEED, **visit: Any) -> sitk.Image:
    return phantom(seed, SPACING, **visit)[1]


def sample_scan(scene: Any, seed: int = _SEED, name: str = "Phantom", **visit: Any) -> Node:
    node = scene.AddNewNodeByClass("vtkMRMLScalarVolumeNode", scene.GenerateUniqueName(name))
    return fill_volume(node, phantom(seed, SPACING, **visit)[0], Space.world())


def sample_tracings(scene: Any) -> list[Node]:
    nodes = []
    for number in (1, 2, 3):
        nodes.append(
            scene.AddNewNodeByClass("vtkMRMLSegmentationNode", scene.GenerateUniqueName(f"Simulated tracing {number}"))
        )
        fill_segmentation(nodes[-1], simulated_tracing(sample_truth(), number), STRUCTURES, Space.world())
        nodes[-1].GetDisplayNode().SetVisibility2DFill(False)
    return nodes
