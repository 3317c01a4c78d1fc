"""A result in the scene: a node, the nodes that go with it, and what the run said. All is saved with the scene."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

from .nodes import Node, remove_segments

FORMAT_VERSION = 2
VALUE_TAG = "AtlasFusion.LabelValue"
ROLE = "AtlasFusion.Role"
MAPS = CONFIDENCE, CHANGE, DISAGREEMENT = "confidence", "change.from_baseline", "disagreement.raters"
"""The roles of the maps that can be laid over a result's scan."""
_PREFIX = "AtlasFusion."
_RECORD = "AtlasFusion.Record"
_BEFORE = "before"


class SceneResult:
    def __init__(self, node: Node) -> None:
        self.node = node

    @property
    def record(self) -> dict[str, Any]:
        return json.loads(self.node.GetAttribute(_RECORD) or "{}")

    def describe(self, **facts: Any) -> None:
        # MRML separates a node's attributes with semicolons, and escapes with percent signs.
        text = json.dumps({**facts, "format_version": FORMAT_VERSION})
        self.node.SetAttribute(_RECORD, text.replace(";", "\\u003b").replace("%", "\\u0025"))

    def amend(self, **facts: Any) -> None:
        self.describe(**{**self.record, **facts})

    @property
    def name(self) -> str:
        """A node that shows each visit in turn goes by the name of that visit's scan."""
        return str(self.record.get("visit") or self.node.GetName())

    @property
    def mean_expected_dice(self) -> float | None:
        """Over the structures that have one."""
        known = [dice for dice in self.record.get("expected_dice", {}).values() if dice is not None]
        return sum(known) / len(known) if known else None

    def linked(self, role: str) -> Node:
        return self.node.GetNodeReference(_reference(role))

    def link(self, role: str, node: Node) -> None:
        self.node.SetNodeReferenceID(_reference(role), node.GetID() if node else None)

    def companion(self, role: str, kind: str, name: str) -> Node:
        """The node that has this role, which is made if there is none."""
        if not self.linked(role):
            scene = self.node.GetScene()
            self.link(role, scene.AddNewNodeByClass(kind, scene.GenerateUniqueName(name)))
            self.linked(role).SetAttribute(ROLE, _reference(role))
        return self.linked(role)

    def _links(self) -> list[tuple[str, Node]]:
        node = self.node
        roles = [node.GetNthNodeReferenceRole(n) for n in range(node.GetNumberOfNodeReferenceRoles())]
        ours = [role for role in roles if role.startswith(_PREFIX)]
        pairs = [
            (role, node.GetNthNodeReference(role, n))
            for role in ours
            for n in range(node.GetNumberOfNodeReferences(role))
        ]
        return [(role, linked) for role, linked in pairs if linked]

    def companions(self) -> list[Node]:
        """The nodes that were made to go with it."""
        return [node for _, node in self._links() if node.GetAttribute(ROLE)]

    def unlink(self, but: Iterable[str] = ()) -> None:
        """Let go of every node, except those in these roles."""
        for role in {role for role, _ in self._links()} - set(map(_reference, but)):
            self.node.RemoveNodeReferenceIDs(role)

    def become(self, other: SceneResult) -> None:
        """Take over another node's record and links."""
        self.unlink()
        self.node.SetAttribute(_RECORD, other.node.GetAttribute(_RECORD))
        for role, node in other._links():
            self.node.AddNodeReferenceID(role, node.GetID())

    def link_all(self, role: str, nodes: Iterable[Node]) -> None:
        for node in nodes:
            self.node.AddNodeReferenceID(_reference(role), node.GetID())

    def all_linked(self, role: str) -> list[Node]:
        count = self.node.GetNumberOfNodeReferences(_reference(role))
        return list(filter(None, (self.node.GetNthNodeReference(_reference(role), n) for n in range(count))))

    def cases(self) -> list[Node]:
        """Of a cohort, the segmentations that are in the scene."""
        return list(filter(None, (self.linked(f"case_{index}") for index in range(len(self.record["cases"])))))

    def visits(self) -> list[Node]:
        """Of a node that shows each visit in turn, the items of its Sequence."""
        sequence = self.linked("sequence")
        return [sequence.GetNthDataNode(n) for n in range(sequence.GetNumberOfDataNodes())] if sequence else []

    def tables(self) -> list[Node]:
        return list(filter(None, map(self.linked, ["volumes", *self.record.get("tables", [])])))


def _reference(role: str) -> str:
    return f"{_PREFIX}{role if role.isascii() and role.isidentifier() else role.encode().hex()}"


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
