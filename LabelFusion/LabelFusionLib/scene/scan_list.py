"""The scene's scans, as a panel offers them."""

from __future__ import annotations

from typing import Any

from .module_logic import nodes_of
from .result import ROLE, SceneResult
from .settings import Row, Settings
from .task import Node


def plain_scans(scene: Any) -> list[Node]:
    """Not label maps, and not the maps that go with a result."""
    volumes = nodes_of(scene, "vtkMRMLScalarVolumeNode")
    kinds = ("vtkMRMLScalarVolumeNode", "vtkMRMLVectorVolumeNode")
    return [node for node in volumes if node.GetClassName() in kinds and not node.GetAttribute(ROLE)]


def add_all_scans(scene: Any, settings: Settings, key: str) -> None:
    """Every scan of one channel that is not in the list, an atlas, or part of a result."""
    rows = settings.rows(key)
    taken = [row.nodes[0] for row in rows + settings.rows("atlases")]
    scans = [node for node in plain_scans(scene) if not node.IsA("vtkMRMLVectorVolumeNode")]
    settings.set_rows(key, rows + [Row((node,)) for node in scans if node not in taken])


class NewScans:
    """Notices the scans that the user loads."""

    def __init__(self, scene: Any) -> None:
        self._scene = scene
        self._seen: set[Node] = set()

    def newest(self) -> Node:
        """The last scan loaded from a file or from DICOM since the call before; None if there is none.

        One that has a result already, as in a scene that is opened, does not count.
        """
        scans = [node for node in plain_scans(self._scene) if node.GetImageData()]
        new = [node for node in scans if node not in self._seen and _is_loaded(node)]
        self._seen = set(scans)
        if new:
            done = {SceneResult(node).linked("scan") for node in nodes_of(self._scene, "vtkMRMLSegmentationNode")}
            new = [node for node in new if node not in done]
        return new[-1] if new else None


def _is_loaded(scan: Node) -> bool:
    return not scan.GetHideFromEditors() and bool(scan.GetStorageNode() or scan.GetAttribute("DICOM.instanceUIDs"))
