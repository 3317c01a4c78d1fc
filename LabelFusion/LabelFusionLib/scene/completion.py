"""Completing a segmentation in the scene: once, or again and again as a preview while the user draws."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import slicer
import vtk

from atlasfusion.data.structure import Structure
from atlasfusion.errors import AtlasFusionError, InputError, bad_input
from atlasfusion.geometry.grid import Array, Grid, bounding_box, is_empty
from atlasfusion.io.formats.images import components
from atlasfusion.io.formats.segmentations import described, layered_image

from .export import LABELMAP, export_atlases, export_volume, volume_grid, write_nrrd
from .labels import labels_of, to_node
from .load import fill_segmentation, labelmap_on, read_nrrd
from .module_logic import Atlases
from .nodes import Node, add_node, remove_node, require, segments_of
from .result import COMPLETED_TAG, ROLE, SceneResult
from .space import Space, ijk_to_ras
from .task import Task, read_answer

_PREVIEW_OPACITY = 0.3
_ON_A_VOXEL = 1e-3


@dataclass(frozen=True, eq=False)
class Additions:
    """What completing adds to a segmentation. It holds none of the drawn voxels, and so cannot change them."""

    layers: Array
    """(layers, z, y, x) label values on the grid, which is a part of the scan's."""
    grid: Grid
    space: Space
    structures: dict[int, Structure]
    segment_ids: dict[int, str]
    """By label value, the segments that were visible. Hidden ones keep their place, but get nothing."""
    next_slice: str
    """Which slice is most worth tracing next, in words; empty if none is."""
    next_position: list[float]
    """A point on that slice, in the scan's own coordinates."""
    warnings: list[str]

    def add_to(self, segmentation: Node) -> None:
        """Add each segment's voxels. No segment loses any, whatever Segment Editor's masking says."""
        logic, space = slicer.vtkSlicerSegmentationsModuleLogic, Space.of(segmentation)
        for value, key in self.segment_ids.items():
            mask = np.asarray((self.layers == value).any(axis=0))
            if is_empty(box := bounding_box(mask)):
                continue
            labelmap = labelmap_on(mask[box].astype(np.uint8), self.grid.crop(box), space)
            logic.SetBinaryLabelmapToSegment(labelmap, segmentation, key, logic.MODE_MERGE_MASK, labelmap.GetExtent())
            segmentation.GetSegmentation().GetSegment(key).SetTag(COMPLETED_TAG, "1")


def start_complete(
    scene: Any,
    volume: Node,
    segmentation: Node,
    *,
    scan_file: Path | None = None,
    atlases: Atlases | None = None,
    **options: Any,
) -> Task:
    """Start completing. `scan_file` is a copy of the volume, if there is one already.

    The outcome is the `Additions`, or the `InputError` that refuses the tracing. That does not end the worker, since
    a tracing that has just been begun is refused after each stroke.
    """
    grid = volume_grid(volume)
    require(segmentation, "vtkMRMLSegmentationNode", "a segmentation node")
    _require_same_voxels(segmentation, volume)
    drawn, space, visible = labels_of(SceneResult(segmentation), volume), Space.of(volume), _visible_ids(segmentation)
    keys = zip(drawn.structures, segmentation.GetSegmentation().GetSegmentIDs(), strict=True)
    segment_ids = {value: key for value, key in keys if key in visible}

    def finish() -> Additions | InputError:
        answer = read_answer(task.folder)
        if "refusal" in answer:
            return InputError(task.with_node_names(answer["refusal"]))
        return Additions(
            layers=components(read_nrrd(task.folder / "added.nrrd")),
            grid=grid.crop(tuple(slice(*side) for side in answer["box"])),
            space=space,
            structures={value: drawn.structures[value] for value in segment_ids},
            segment_ids=segment_ids,
            next_slice=answer["next_slice"],
            next_position=(space.to_node(grid) @ [*answer["next_voxel"][::-1], 1])[:3].tolist(),
            warnings=list(map(task.with_node_names, answer["warnings"])),
        )

    with Task(scene) as task:
        task.needs(volume, segmentation)
        image = described(layered_image(drawn.layers, grid), drawn.structures)
        arguments = {
            "scan": scan_file or export_volume(task, volume),
            "labels": write_nrrd(task.file_for(segmentation, ".seg.nrrd"), image, segmentation.GetName()),
            "wanted": {value: drawn.structures[value].name for value in segment_ids},
            "exchange": task.folder,
        }
        if atlases is not None:
            arguments["atlases"] = export_atlases(task, atlases)
        return task.start("LabelFusionLib.in_worker:complete_tracing", arguments | options, finish)


def completed_copy(segmentation: Node, volume: Node, additions: Additions) -> Node:
    """Make a new segmentation node of a tracing and its additions."""
    copy = add_node(segmentation.GetScene(), "vtkMRMLSegmentationNode", f"{segmentation.GetName()} completed")
    copy.CreateDefaultDisplayNodes()
    copy.GetSegmentation().DeepCopy(segmentation.GetSegmentation())
    copy.SetAndObserveTransformNodeID(segmentation.GetTransformNodeID())
    copy.SetNodeReferenceID(copy.GetReferenceImageGeometryReferenceRole(), volume.GetID())
    additions.add_to(copy)
    return copy


def _visible_ids(segmentation: Node) -> list[str]:
    display = segmentation.GetDisplayNode()
    keys = segmentation.GetSegmentation().GetSegmentIDs()
    return [key for key in keys if not display or display.GetSegmentVisibility(key)]


def _require_same_voxels(segmentation: Node, volume: Node) -> None:
    """Refuse segments that are not drawn on the scan's voxels: adding to one would resample what was drawn."""
    if segmentation.GetSegmentation().GetSourceRepresentationName() != LABELMAP:
        raise bad_input(segmentation.GetName(), "it is not a label map", "Open it in Segment Editor, and convert it")
    space, scan_space = Space.of(segmentation), Space.of(volume)
    is_same = space.parent is scan_space.parent or not (space.warped or scan_space.warped)
    to_scan = np.linalg.inv(ijk_to_ras(volume_grid(volume))) @ space.from_node
    for image in {segment.GetRepresentation(LABELMAP) for segment in segments_of(segmentation)}:
        if image and not image.IsEmpty():
            matrix = to_scan @ to_node(image)
            is_whole = np.allclose(matrix, matrix.round(), atol=_ON_A_VOXEL)
            is_same &= is_whole and np.abs(matrix.round()[:3, :3]).sum(axis=0).tolist() == [1, 1, 1]
    if not is_same:
        cause = f"it is not drawn on the voxels of {volume.GetName()}"
        remedy = "Choose the scan that it was drawn on, or give it this one's with Specify geometry in Segment Editor"
        raise bad_input(segmentation.GetName(), cause, remedy)


class _ScanCopy(NamedTuple):
    file: Path
    holder: Task
    """Never started. It owns the file's folder."""
    state: object


class Preview:
    """Shows what completing would add, and follows the drawing for as long as it is polled.

    Only `apply` changes the segmentation. An update that a stroke has overtaken runs to its end, since stopping it
    would end the kept worker; then the next begins.
    """

    def __init__(self, volume: Node, segmentation: Node, **keywords: Any) -> None:
        """`keywords` are those of `start_complete`. They may be changed at any time."""
        self.volume, self.segmentation, self.keywords = volume, segmentation, keywords
        self.node: Node = None
        self.task: Task | None = None
        self.additions: Additions | None = None
        self.problem = ""
        """Why there are no additions."""
        self._scene = segmentation.GetScene()
        self._scan_copy: _ScanCopy | None = None
        self._polled_at = self._state()
        self._begun_at: object = None

    @property
    def is_current(self) -> bool:
        """Whether the additions, or the problem, are those of the scene as it is at this moment."""
        return self.task is None and self._begun_at == self._state()

    def poll(self, may_begin: bool = True) -> None:
        """Take in a finished update. Begin one if the drawing has changed, and has rested since the last call."""
        state = self._state()
        has_rested, self._polled_at = state == self._polled_at, state
        try:
            if self.task and self.task.poll():
                outcome, self.task = self.task.outcome, None
                if isinstance(outcome, InputError):
                    raise outcome
                self._show(outcome)
            elif may_begin and has_rested and not self.task and state != self._begun_at:
                self._begun_at = state
                self.task = start_complete(
                    self._scene, self.volume, self.segmentation, scan_file=self._scan_file(), **self.keywords
                )
        except Exception as error:  # whatever it is, the last additions must not pass for new ones
            message = str(error) or type(error).__name__
            self.problem = self._scan_copy.holder.with_node_names(message) if self._scan_copy else message
            self.task = self.additions = None
            self._hide()
            if not isinstance(error, AtlasFusionError):
                raise

    @property
    def can_apply(self) -> bool:
        return self.is_current and self.additions is not None and bool(self.additions.layers.any())

    def apply(self) -> None:
        """Add what is shown to the segmentation, and end the preview."""
        if not (self.additions and self.can_apply):
            raise AtlasFusionError("The preview is not up to date. Wait for it, and press Apply again.")
        self.additions.add_to(self.segmentation)
        self.close()

    def close(self) -> None:
        """Stop any update, and remove the preview and the copy of the scan."""
        if self.task:
            self.task.close()
        self.task = self.additions = None
        self._forget_scan()
        self._hide()

    def _state(self) -> object:
        """Give a value that changes with anything that the additions depend on. It reads no voxels."""
        segments = [
            (segment.GetName(), segment.GetLabelValue(), _version(segment.GetRepresentation(LABELMAP)))
            for segment in segments_of(self.segmentation)
        ]
        place = _place(self.segmentation)
        return self._scan_state(), place, segments, _visible_ids(self.segmentation), dict(self.keywords)

    def _scan_state(self) -> object:
        matrix = vtk.vtkMatrix4x4()
        self.volume.GetIJKToRASMatrix(matrix)
        geometry = slicer.util.arrayFromVTKMatrix(matrix).tolist()
        return _version(self.volume.GetImageData()), geometry, _place(self.volume)

    def _scan_file(self) -> Path:
        """Copy the scan for the worker only once, since the window waits meanwhile."""
        if not self._scan_copy or self._scan_copy.state != self._scan_state():
            self._forget_scan()
            with Task(self._scene) as holder:
                self._scan_copy = _ScanCopy(export_volume(holder, self.volume), holder, self._scan_state())
        return self._scan_copy.file

    def _forget_scan(self) -> None:
        if self._scan_copy:
            self._scan_copy.holder.close()
        self._scan_copy = None

    def _show(self, additions: Additions) -> None:
        self.additions, self.problem = additions, ""
        if not (self.node and self._scene.IsNodePresent(self.node)):
            self.node = _add_preview_node(self._scene, f"{self.segmentation.GetName()} preview")
        image = layered_image(additions.layers, additions.grid)
        fill_segmentation(self.node, image, additions.structures, additions.space)

    def _hide(self) -> None:
        if self.node and self._scene.IsNodePresent(self.node):
            remove_node(self.node)
        self.node = None


def _add_preview_node(scene: Any, name: str) -> Node:
    """Add a segmentation that is not saved, and that no editor offers: a stroke drawn into it would be lost."""
    node = slicer.vtkMRMLSegmentationNode()
    node.SetName(name)
    node.SetAttribute(ROLE, "AtlasFusion.additions")
    node.HideFromEditorsOn()
    node.SaveWithSceneOff()
    scene.AddNode(node)
    hierarchy = scene.GetSubjectHierarchyNode()
    hierarchy.CreateItem(hierarchy.GetSceneItemID(), node)  # a hidden node gets none, and Slicer then logs errors
    node.CreateDefaultDisplayNodes()
    display = node.GetDisplayNode()
    display.SaveWithSceneOff()
    display.SetVisibility2DOutline(False)
    display.SetOpacity2DFill(_PREVIEW_OPACITY)
    return node


def _version(image: Any) -> int | None:
    """Give VTK's stamp of the last change to an image. No two changes get the same one."""
    return image.GetMTime() if image else None


def _place(node: Node) -> object:
    space = Space.of(node)
    return space.parent, space.warped, space.from_node.tolist()
