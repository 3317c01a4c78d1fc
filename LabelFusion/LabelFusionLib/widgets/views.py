"""Showing results in the slice and 3D views."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import slicer
import vtk

from ..scene.nodes import Node
from ..scene.result import CHANGE, MAPS, SceneResult

_SURFACE = "Closed surface"


def show_scan(scan: Node) -> None:
    if slicer.app.layoutManager():
        slicer.util.setSliceViewerLayers(background=scan, fit=True)


def hide_overlays(of_results_only: bool = False, but: Node = None) -> None:
    """Hide labels and maps, so that none lies over a scan that it does not belong to."""
    for result in map(SceneResult, slicer.util.getNodesByClass("vtkMRMLSegmentationNode")):
        if result.node is not but and (result.record or not of_results_only):
            show_labels(result, False)
            for role in filter(functools.partial(shows_map, result), MAPS):
                show_map(result, False, role)


def show_result(result: SceneResult, centre: bool = True) -> None:
    """Overlay a segmentation on its scan, in place of other results, and move the slices to it."""
    hide_overlays(of_results_only=True, but=result.node)
    if (scan := result.linked("scan")) and not _in_slices("GetBackgroundVolumeID", scan):
        show_scan(scan)
        centre = True
    elif result.record.get("scan_is_missing"):
        show_scan(None)
    sizes = result.record.get("voxels", []) if centre else []
    if any(sizes):
        go_to_segment(result, sizes.index(max(sizes)), mark=False)
    show_labels(result, True)  # last, or each move of a slice would redraw them


def go_to_segment(result: SceneResult, index: int, mark: bool) -> None:
    from ..scene.labels import place_within

    if index < result.node.GetSegmentation().GetNumberOfSegments() and (place := place_within(result.node, index)):
        jump_to(place, mark)


def shows_labels(result: SceneResult) -> bool:
    return bool(result.node.GetDisplayVisibility())


def show_labels(result: SceneResult, shown: bool) -> None:
    for node in (result.node, *result.all_linked("outlines")):
        node.SetDisplayVisibility(shown)


def jump_to(position: Sequence[float], mark: bool) -> None:
    """Bring a world position into sight in the slices. `mark` makes it their centre, and puts the crosshair there."""
    for view in slicer.util.getNodesByClass("vtkMRMLSliceNode"):
        pan = mark or not _within(view, position)
        (view.JumpSliceByCentering if pan else view.JumpSliceByOffsetting)(*position)
    if mark and (crosshair := slicer.mrmlScene.GetFirstNodeByClass("vtkMRMLCrosshairNode")):
        crosshair.SetCrosshairMode(crosshair.ShowSmallBasic)
        crosshair.SetCrosshairRAS(position)


def shows_map(result: SceneResult, role: str) -> bool:
    return _in_slices(f"Get{_layer(role)}VolumeID", result.linked(role))


def show_map(result: SceneResult, shown: bool, role: str) -> None:
    for view in slicer.util.getNodesByClass("vtkMRMLSliceCompositeNode"):
        getattr(view, f"Set{_layer(role)}VolumeID")(result.linked(role).GetID() if shown else None)
        getattr(view, f"Set{_layer(role)}Opacity")(0.8)
    display, mapped = result.node.GetDisplayNode(), any(shows_map(result, other) for other in MAPS)
    state = display.StartModify()
    if result.all_linked("outlines"):  # a consensus has no outline of its own, and would vanish with its fill
        display.SetVisibility2DOutline(mapped)
    display.SetVisibility2DFill(not mapped)
    display.EndModify(state)


def show_chart(chart: Node) -> None:
    if slicer.app.layoutManager():
        slicer.app.layoutManager().setLayout(slicer.vtkMRMLLayoutNode.SlicerLayoutFourUpPlotView)
        slicer.modules.plots.logic().ShowChartInLayout(chart)


def shows_3d(result: SceneResult) -> bool:
    return bool(result.node.GetSegmentation().ContainsRepresentation(_SURFACE))


def show_3d(result: SceneResult, shown: bool) -> None:
    with slicer.util.WaitCursor():
        for node in (result.node, *result.visits()):
            (node.CreateClosedSurfaceRepresentation if shown else node.RemoveClosedSurfaceRepresentation)()
    if not (shown and (manager := slicer.app.layoutManager())):
        return
    if manager.layout == slicer.vtkMRMLLayoutNode.SlicerLayoutFourUpPlotView:  # it has no 3D view
        manager.setLayout(slicer.vtkMRMLLayoutNode.SlicerLayoutFourUpView)
    for index in range(manager.threeDViewCount):
        view = manager.threeDWidget(index).threeDView()
        view.resetFocalPoint()
        view.resetCamera()


def open_in_editor(result: SceneResult) -> None:
    slicer.util.selectModule("SegmentEditor")
    editor = slicer.util.getModuleWidget("SegmentEditor").editor
    editor.setSegmentationNode(result.node)
    if scan := result.linked("scan"):
        editor.setSourceVolumeNode(scan)


def _within(view: Node, position: Sequence[float]) -> bool:
    to_pixels = vtk.vtkMatrix4x4()
    vtk.vtkMatrix4x4.Invert(view.GetXYToRAS(), to_pixels)
    (x, y, *_), (width, height, _) = to_pixels.MultiplyPoint([*position, 1]), view.GetDimensions()
    return bool(0 <= x < width and 0 <= y < height)


def _layer(role: str) -> str:
    return "Label" if role == CHANGE else "Foreground"


def _in_slices(layer: str, volume: Node) -> bool:
    views = slicer.util.getNodesByClass("vtkMRMLSliceCompositeNode")
    return bool(volume) and any(getattr(view, layer)() == volume.GetID() for view in views)
