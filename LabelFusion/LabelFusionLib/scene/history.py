"""Undoing what a panel has done to an existing segmentation. The earlier states are saved with the scene."""

from __future__ import annotations

from .module_logic import remove_segments
from .result import ROLE, SceneResult
from .task import Node

_BEFORE = "before"


def keep_for_undo(result: SceneResult) -> None:
    """Call it before a change. The hidden copy shares the result's companions, and leads to any earlier copy."""
    copy = SceneResult(_copy(result.node, f"{result.node.GetName()} before"))
    copy.node.SetAttribute(ROLE, _BEFORE)
    copy.become(result)
    result.link(_BEFORE, copy.node)


def can_undo(result: SceneResult) -> bool:
    return bool(result.linked(_BEFORE))


def undo(result: SceneResult, keep_present: bool) -> None:
    """Return to the last state that was kept. The present segments may stay, as a segmentation of their own."""
    node, before = result.node, SceneResult(result.linked(_BEFORE))
    scene = node.GetScene()
    if keep_present:
        _copy(node, f"{node.GetName()} undone")
    spare = [own for own in result.companions() if own not in before.companions()]
    state = node.StartModify()
    remove_segments(node)
    node.GetSegmentation().DeepCopy(before.node.GetSegmentation())
    node.SetAndObserveTransformNodeID(before.node.GetTransformNodeID())
    result.become(before)
    node.EndModify(state)
    remove_segments(before.node)
    for own in spare:
        scene.RemoveNode(own)


def _copy(node: Node, name: str) -> Node:
    scene = node.GetScene()
    copy = scene.AddNewNodeByClass("vtkMRMLSegmentationNode", scene.GenerateUniqueName(name))
    copy.CreateDefaultDisplayNodes()
    copy.SetDisplayVisibility(False)
    copy.GetSegmentation().DeepCopy(node.GetSegmentation())
    copy.SetAndObserveTransformNodeID(node.GetTransformNodeID())
    return copy
