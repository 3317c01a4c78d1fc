"""Showing results in the slice and 3D views."""

from __future__ import annotations

from collections.abc import Sequence

import slicer

from ..scene.result import SceneResult
from ..scene.tables import table_of
from ..scene.task import Node

_SURFACE = "Closed surface"


def show_scan(scan: Node) -> None:
    if slicer.app.layoutManager():
        slicer.util.setSliceViewerLayers(background=scan, fit=True)


def show_result(result: SceneResult, previous: SceneResult | None) -> None:
    """Overlay a segmentation on its scan, in place of the previous result, and centre the views on it."""
    if previous and previous.node is not result.node:
        previous.node.SetDisplayVisibility(False)
        if shows_confidence(previous):
            show_confidence(previous, False)
    result.node.SetDisplayVisibility(True)
    if (scan := result.linked("scan")) and not _in_slices("GetBackgroundVolumeID", scan):
        show_scan(scan)
    sizes = table_of(result.linked("volumes")).column("volume_mm3") if result.linked("volumes") else []
    if any(sizes) and (largest := result.node.GetSegmentation().GetNthSegmentID(sizes.index(max(sizes)))):
        jump_to(result.node.GetSegmentCenterRAS(largest), mark=False)


def jump_to(position: Sequence[float], mark: bool) -> None:
    """Centre the slices on a world position, and put the crosshair there if it is to be marked."""
    for view in slicer.util.getNodesByClass("vtkMRMLSliceNode"):
        view.JumpSliceByCentering(*position)
    if mark and (crosshair := slicer.mrmlScene.GetFirstNodeByClass("vtkMRMLCrosshairNode")):
        crosshair.SetCrosshairMode(crosshair.ShowSmallBasic)
        crosshair.SetCrosshairRAS(position)


def shows_confidence(result: SceneResult) -> bool:
    return _in_slices("GetForegroundVolumeID", result.linked("confidence"))


def show_confidence(result: SceneResult, shown: bool) -> None:
    for view in slicer.util.getNodesByClass("vtkMRMLSliceCompositeNode"):
        view.SetForegroundVolumeID(result.linked("confidence").GetID() if shown else None)
        view.SetForegroundOpacity(0.8)
    result.node.GetDisplayNode().SetVisibility2DFill(not shown)


def shows_3d(result: SceneResult) -> bool:
    return bool(result.node.GetSegmentation().ContainsRepresentation(_SURFACE))


def show_3d(result: SceneResult, shown: bool) -> None:
    if not shown:
        result.node.RemoveClosedSurfaceRepresentation()
        return
    with slicer.util.WaitCursor():
        result.node.CreateClosedSurfaceRepresentation()
    manager = slicer.app.layoutManager()
    for index in range(manager.threeDViewCount if manager else 0):
        view = manager.threeDWidget(index).threeDView()
        view.resetFocalPoint()
        view.resetCamera()


def open_in_editor(result: SceneResult) -> None:
    slicer.util.selectModule("SegmentEditor")
    editor = slicer.util.getModuleWidget("SegmentEditor").editor
    editor.setSegmentationNode(result.node)
    if scan := result.linked("scan"):
        editor.setSourceVolumeNode(scan)


def _in_slices(layer: str, volume: Node) -> bool:
    views = slicer.util.getNodesByClass("vtkMRMLSliceCompositeNode")
    return bool(volume) and any(getattr(view, layer)() == volume.GetID() for view in views)
