"""The traced scans that a scene holds."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from atlasfusion.data.structure import Structure

from ..module_logic import nodes_of, remove_segments
from ..result import ROLE, SceneResult
from ..scan_list import plain_scans
from ..task import Node

PREVIEW = "AtlasFusion.preview"
"""The role of the copy of an atlas that is being looked at."""


class Pair(NamedTuple):
    scan: Node
    labels: Node
    """A segmentation, or a label map volume."""


def traced_scans(scene: Any) -> list[Pair]:
    """Each tracing with the scan that it belongs to; with None where that is not clear."""
    scans = plain_scans(scene)
    segmentations = nodes_of(scene, "vtkMRMLSegmentationNode")
    tracings = [node for node in segmentations if node.GetSegmentation().GetNumberOfSegments()]
    tracings += [node for node in nodes_of(scene, "vtkMRMLLabelMapVolumeNode") if node.GetImageData()]
    return [Pair(_scan_of(node, scans), node) for node in tracings if not node.GetAttribute(ROLE)]


def _scan_of(tracing: Node, scans: list[Node]) -> Node:
    """The scan that it was made from or drawn on, or else the only one whose whole name is in its own."""
    drawn_on = tracing.GetNodeReference("referenceImageGeometryRef")
    if (linked := SceneResult(tracing).linked("scan") or drawn_on) in scans:
        return linked
    own = _words(tracing)
    named = [scan for scan in scans if _words(scan) in own]
    # "case 1" and "case 1 T2" are both in "case 1 T2 labels"
    fullest = [scan for scan in named if all(_words(other) in _words(scan) for other in named)]
    return fullest[0] if len(fullest) == 1 else None


def _words(node: Node) -> str:
    return " {} ".format(" ".join(re.findall(r"[^\W_]+", node.GetName().casefold())))


def segment_structures(tracings: Iterable[Node]) -> dict[str, Structure]:
    """The segments of these, by name. A label map volume has none."""
    structures: dict[str, Structure] = {}
    for node in tracings:
        if node.IsA("vtkMRMLSegmentationNode"):
            segments = node.GetSegmentation()
            for segment in map(segments.GetNthSegment, range(segments.GetNumberOfSegments())):
                structures.setdefault(segment.GetName(), Structure(segment.GetName(), segment.GetColor()))
    return structures


def remove_preview(scene: Any) -> None:
    for node in nodes_of(scene, "vtkMRMLDisplayableNode"):
        if node.GetAttribute(ROLE) != PREVIEW:
            continue
        if display := node.GetDisplayNode():
            scene.RemoveNode(display)
        if node.IsA("vtkMRMLSegmentationNode"):
            remove_segments(node)
        scene.RemoveNode(node)
