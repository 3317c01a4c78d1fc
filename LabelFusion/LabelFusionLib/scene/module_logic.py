"""What the modules' logic classes share."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import slicer

from atlasfusion.errors import bad_input
from atlasfusion.runtime.system import cache_folder

from .nodes import Node, is_a
from .result import SceneResult
from .task import Task

Atlases = str | os.PathLike[str] | Sequence[tuple[Node, Node]]
"""A library on disk, or pairs of a volume node and its segmentation node."""
Tracings = str | os.PathLike[str] | Sequence[Sequence[Any]]
"""A library on disk, or entries of a volume node, a segmentation node, its rater and perhaps a trial."""
Structures = Collection[str | int]
"""The names or label values of the structures to use; none means all."""
Progress = Callable[[float, str], object] | None


class ModuleLogic:
    def __init__(self, scene: Any = None) -> None:
        """Works on the given MRML scene; by default the application's."""
        self.scene = scene if scene is not None else slicer.mrmlScene

    @staticmethod
    def _wait(task: Task, progress: Progress) -> Any:
        """Wait for an outcome that does not hold the run's warnings and notes, and log those."""
        outcome = task.wait(progress)
        for remark in task.remarks:
            logging.warning(remark)
        return outcome


def sample_folder() -> Path:
    return cache_folder() / "sample"


def missing_model(path: str, remedy: str) -> str:
    """Say why this model file cannot be used; empty if it is there."""
    if Path(path).is_file():
        return ""
    return f"There is no model file {path}. {remedy}" if path else f"There is no model file. {remedy}"


def atlas_nodes(atlases: Tracings) -> list[Node]:
    return [] if isinstance(atlases, str | os.PathLike) else [node for pair in atlases for node in pair[:2]]


def check_output(output: Node, inputs: Iterable[Node]) -> None:
    if output is not None and not is_a(output, "vtkMRMLSegmentationNode"):
        raise bad_input("The output", "it is not a segmentation node", "Give one, or none to get a new one")
    if output is not None and any(node is output for node in inputs):
        raise bad_input(output.GetName(), "it is both an input and the output", "Choose another output")


def segmentations_of(cohort: Node, volumes: Sequence[Node]) -> list[Node]:
    """Give each volume's segmentation in a cohort's result, or None. The run's warnings go to the log."""
    result = SceneResult(cohort)
    for warning in result.record["warnings"]:
        logging.warning(warning)
    found = {SceneResult(node).linked("scan"): node for node in result.cases()}
    return [found.get(volume) for volume in volumes]
