"""Small operations on MRML nodes."""

from __future__ import annotations

from typing import Any

from atlasfusion.errors import bad_input

Node = Any
"""A MRML node."""


def is_a(node: Any, kind: str) -> bool:
    """Say whether a script's argument, which may be anything, is a node of this class."""
    return hasattr(node, "IsA") and bool(node.IsA(kind))


def add_node(scene: Any, kind: str, name: str) -> Node:
    """Add a node of this class. Slicer numbers the name if the scene has it already."""
    return scene.AddNewNodeByClass(kind, scene.GenerateUniqueName(name))


def items_of(sequence: Node) -> list[Node]:
    """Give the nodes in a Sequence, or none if there is no Sequence."""
    return [sequence.GetNthDataNode(n) for n in range(sequence.GetNumberOfDataNodes())] if sequence else []


def nodes_of(scene: Any, kind: str) -> list[Node]:
    """List the nodes of a class, in the order in which they joined the scene."""
    nodes = scene.GetNodesByClass(kind)
    nodes.UnRegister(None)
    return list(nodes)


def segments_of(node: Node) -> list[Any]:
    segments = node.GetSegmentation()
    return [segments.GetNthSegment(n) for n in range(segments.GetNumberOfSegments())]


def remove_segments(node: Node) -> None:
    """Remove all segments at once. Slicer would first erase each from their shared label map, which takes seconds."""
    state = node.StartModify()
    for segment in segments_of(node):
        segment.RemoveAllRepresentations()
    node.GetSegmentation().RemoveAllSegments()
    node.EndModify(state)


def remove_node(node: Node) -> None:
    """Take a volume or segmentation out of its scene, with its display node."""
    scene = node.GetScene()
    if display := node.GetDisplayNode():
        scene.RemoveNode(display)
    if node.IsA("vtkMRMLSegmentationNode"):
        remove_segments(node)
    scene.RemoveNode(node)


def require(node: Node, kind: str, wanted: str) -> None:
    if not is_a(node, kind):
        name = node.GetName() if hasattr(node, "GetName") else repr(node)
        raise bad_input(name, f"it is not {wanted}", f"Give {wanted} of the scene")
