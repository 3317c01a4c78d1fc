"""Small operations on MRML nodes."""

from __future__ import annotations

from typing import Any

from atlasfusion.errors import bad_input

Node = Any
"""A MRML node."""


def nodes_of(scene: Any, kind: str) -> list[Node]:
    """In the order in which they joined the scene."""
    nodes = scene.GetNodesByClass(kind)
    nodes.UnRegister(None)
    return list(nodes)


def segments_of(node: Node) -> list[Any]:
    segments = node.GetSegmentation()
    return [segments.GetNthSegment(n) for n in range(segments.GetNumberOfSegments())]


def remove_segments(node: Node) -> None:
    """Slicer would first erase each from the label map that they share, which takes seconds for a hundred."""
    segments, state = node.GetSegmentation(), node.StartModify()
    for number in range(segments.GetNumberOfSegments()):
        segments.GetNthSegment(number).RemoveAllRepresentations()
    segments.RemoveAllSegments()
    node.EndModify(state)


def require(node: Node, kind: str, wanted: str) -> None:
    if not (hasattr(node, "IsA") and node.IsA(kind)):
        name = node.GetName() if hasattr(node, "GetName") else repr(node)
        raise bad_input(name, f"it is not {wanted}", f"Give {wanted} of the scene")
