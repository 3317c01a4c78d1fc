"""What the modules' logic classes share."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import slicer

from atlasfusion.errors import bad_input
from atlasfusion.system import cache_folder

from .result import SceneResult
from .task import Node

Atlases = str | os.PathLike[str] | Sequence[tuple[Node, Node]]
"""A library on disk, or pairs of a volume node and its segmentation node."""

Progress = Callable[[float, str], object] | None


class ModuleLogic:
    def __init__(self, scene: Any = None) -> None:
        """Works on the given MRML scene; by default the application's."""
        self.scene = scene if scene is not None else slicer.mrmlScene


def sample_folder() -> Path:
    return cache_folder() / "sample"


def atlas_nodes(atlases: Atlases) -> list[Node]:
    return [] if isinstance(atlases, str | os.PathLike) else [node for pair in atlases for node in pair]


def check_output(output: Node, inputs: Iterable[Node]) -> None:
    if output is not None and not (hasattr(output, "IsA") and output.IsA("vtkMRMLSegmentationNode")):
        raise bad_input("The output", "it is not a segmentation node", "Give one, or none to get a new one")
    if output is not None and any(node is output for node in inputs):
        raise bad_input(output.GetName(), "it is both an input and the output", "Choose another output")


def segmentations_of(cohort: Node, volumes: Sequence[Node]) -> list[Node]:
    """Each volume's segmentation in a cohort's result, or None. The run's warnings go to the log."""
    result = SceneResult(cohort)
    for warning in result.record["warnings"]:
        logging.warning(warning)
    found = {SceneResult(node).linked("scan"): node for node in result.cases()}
    return [found.get(volume) for volume in volumes]
