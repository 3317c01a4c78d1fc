"""The scans and tracings that a panel can offer, from the scene and from Slicer's DICOM database."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from atlasfusion.data.structure import Structure

from .nodes import Node, nodes_of, remove_node, segments_of
from .result import ROLE, SceneResult
from .settings import Row, Settings

PREVIEW = "AtlasFusion.preview"
"""The role of the copy of an atlas that is being looked at."""
_LABELS = {"RTSTRUCT": "RT Structure Set", "SEG": "Segmentation"}
_NOT_SCANS = {*_LABELS, "RTDOSE", "RTPLAN", "RTRECORD", "SR", "PR", "KO", "REG", "DOC"}


def plain_scans(scene: Any) -> list[Node]:
    """List the scene's volumes, less label maps and the maps that go with a result."""
    volumes = nodes_of(scene, "vtkMRMLScalarVolumeNode")
    kinds = ("vtkMRMLScalarVolumeNode", "vtkMRMLVectorVolumeNode")
    return [node for node in volumes if node.GetClassName() in kinds and not node.GetAttribute(ROLE)]


def add_all_scans(scene: Any, settings: Settings, key: str) -> None:
    """Add every scan of one channel that is not in the list, an atlas, or part of a result."""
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
        """Give the last scan loaded from a file or from DICOM since the call before; None if there is none.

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


class Pair(NamedTuple):
    scan: Node
    labels: Node
    """A segmentation, or a label map volume."""


def traced_scans(scene: Any) -> list[Pair]:
    """Pair each tracing with the scan that it belongs to; with None where that is not clear."""
    scans = plain_scans(scene)
    segmentations = nodes_of(scene, "vtkMRMLSegmentationNode")
    tracings = [node for node in segmentations if node.GetSegmentation().GetNumberOfSegments()]
    tracings += [node for node in nodes_of(scene, "vtkMRMLLabelMapVolumeNode") if node.GetImageData()]
    return [Pair(_scan_of(node, scans), node) for node in tracings if not node.GetAttribute(ROLE)]


def _scan_of(tracing: Node, scans: list[Node]) -> Node:
    """Give the scan that it was made from or drawn on, or else the only one whose whole name is in its own."""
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
    """Describe the segments of these tracings, by name. A label map volume has none."""
    structures: dict[str, Structure] = {}
    for node in tracings:
        if node.IsA("vtkMRMLSegmentationNode"):
            for segment in segments_of(node):
                structures.setdefault(segment.GetName(), Structure(segment.GetName(), segment.GetColor()))
    return structures


def remove_preview(scene: Any) -> None:
    for node in nodes_of(scene, "vtkMRMLDisplayableNode"):
        if node.GetAttribute(ROLE) == PREVIEW:
            remove_node(node)


@dataclass(frozen=True)
class TracedStudy:
    """One RT Structure Set or SEG, and the series of its study that it may refer to."""

    database: Any
    labels: str
    """The instance's UID."""
    scans: list[str]
    """The series' UIDs."""
    patient: str
    study: str
    description: str

    def labels_file(self) -> str:
        return str(self.database.fileForInstance(self.labels))

    def image_files(self) -> list[list[str]]:
        return [list(self.database.filesForSeries(series)) for series in self.scans]


def traced_studies(database: Any) -> list[TracedStudy]:
    """List the traced studies in a ctkDICOMDatabase. No file is opened."""
    found = []
    for patient in database.patients():
        for study in database.studiesForPatient(patient):
            modalities = {uid: database.fieldForSeries("Modality", uid) for uid in database.seriesForStudy(study)}
            scans = [uid for uid, modality in modalities.items() if modality not in _NOT_SCANS]
            for series, modality in modalities.items():
                if modality not in _LABELS:
                    continue
                name = database.nameForPatient(patient)
                title = f"{database.fieldForStudy('StudyDate', study)} {database.descriptionForStudy(study)}".strip()
                description = f"{_LABELS[modality]} {database.descriptionForSeries(series)}".strip()
                for instance in database.instancesForSeries(series):
                    found.append(TracedStudy(database, instance, scans, name, title, description))
    return found
