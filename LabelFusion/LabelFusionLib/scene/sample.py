"""The phantom, as sample data in the scene."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from atlasfusion.methods.demo import write_sample
from atlasfusion.phantom import STRUCTURES, phantom, simulated_tracing

from .load import fill_segmentation, fill_volume
from .module_logic import sample_folder
from .space import Space
from .task import Node

_SEED = 6


def sample_library() -> Path:
    write_sample(sample_folder())
    return sample_folder() / "atlases"


def sample_scan(scene: Any, seed: int = _SEED) -> Node:
    node = scene.AddNewNodeByClass("vtkMRMLScalarVolumeNode", scene.GenerateUniqueName("Phantom"))
    return fill_volume(node, phantom(seed)[0], Space.world())


def sample_tracings(scene: Any) -> list[Node]:
    nodes = []
    for number in (1, 2, 3):
        nodes.append(
            scene.AddNewNodeByClass("vtkMRMLSegmentationNode", scene.GenerateUniqueName(f"Simulated tracing {number}"))
        )
        fill_segmentation(nodes[-1], simulated_tracing(phantom(_SEED)[1], number), STRUCTURES, Space.world())
        nodes[-1].GetDisplayNode().SetVisibility2DFill(False)
    return nodes
