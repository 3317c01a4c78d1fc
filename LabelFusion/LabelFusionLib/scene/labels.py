"""A result's labels as they are now, with whatever the user has changed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import slicer
import vtk
from scipy import ndimage

from atlasfusion.data.structure import Structure
from atlasfusion.errors import bad_input
from atlasfusion.geometry.grid import Array, Grid, bounding_box, is_empty
from atlasfusion.geometry.labels import label_type
from atlasfusion.io.outputs.corrections import Labels

from .export import LABELMAP, structure_of, tag_of, volume_grid, voxels
from .nodes import Node, segments_of
from .result import CONFIDENCE, VALUE_TAG, SceneResult
from .space import Space, grid_of, ijk_to_ras


class Measured(NamedTuple):
    """One segment."""

    value: int
    structure: Structure
    voxels: int
    voxel_mm3: float
    is_changed: bool
    """Whether it has another number of voxels than the run gave it."""

    @property
    def volume(self) -> float:
        return self.voxels * self.voxel_mm3


def voxel_counts(node: Node) -> list[int]:
    counts, layers = [], dict[Any, dict[int, int]]()
    for segment, image in _with_labelmaps(node):
        if image and image not in layers:
            array = voxels(image)
            layers[image] = dict(enumerate(np.bincount(array[array > 0].astype(np.int64)).tolist()))
        counts.append(layers.get(image, {}).get(segment.GetLabelValue(), 0))
    return counts


def is_edited(result: SceneResult) -> bool:
    """Say whether its volumes are no longer those that were computed."""
    record = result.record
    return bool(record.get("correction")) or ("voxels" in record and record["voxels"] != voxel_counts(result.node))


def measured(result: SceneResult) -> list[Measured]:
    """Measure the segments, in their order. A linear parent transform counts in the volumes."""
    node, computed = result.node, result.record.get("computed")
    scale = abs(np.linalg.det(Space.of(node).from_node))
    found = []
    for (value, structure), segment, count in zip(
        _structures(result).items(), segments_of(node), voxel_counts(node), strict=True
    ):
        image = segment.GetRepresentation(LABELMAP)
        voxel = abs(np.linalg.det(to_node(image))) * scale if image else 0.0
        is_changed = computed is not None and computed.get(str(value)) != count
        found.append(Measured(value, structure, count, float(voxel), is_changed))
    return found


def reference_of(result: SceneResult) -> Node:
    """Give the volume whose voxels the labels belong to."""
    if volume := result.linked("scan") or result.linked(CONFIDENCE):
        return volume
    raise bad_input(result.name, "its scan was deleted from the scene", "Save it with File > Save Data")


def own_grid(volume: Node) -> Grid:
    """Give a volume's grid without its parent transform, which is where its own file lies."""
    grid = volume_grid(volume)
    return grid_of(np.linalg.inv(Space.of(volume).from_node) @ ijk_to_ras(grid), grid.shape)


def labels_of(result: SceneResult, volume: Node = None) -> Labels:
    """Give a result's labels on a volume's voxels, by default its scan's, with the label values of the run."""
    structures, volume = _structures(result), volume or reference_of(result)
    kind = label_type(max(structures, default=0))
    renumbering: dict[Any, dict[int, int]] = {}
    for value, (segment, image) in zip(structures, _with_labelmaps(result.node), strict=True):
        if image:
            renumbering.setdefault(image, {})[segment.GetLabelValue()] = value
    layers: list[Array] = []
    for image, values in renumbering.items():
        stored = _on_volume(image, result.node, volume)
        table = np.zeros(max(int(stored.max()), *values) + 1, kind)
        table[list(values)] = list(values.values())
        merge_into(layers, table[stored])
    grid = own_grid(volume)
    return Labels(np.stack(layers or [np.zeros(grid.shape, kind)]), structures, grid)


def place_within(node: Node, index: int) -> list[float] | None:
    """Find a world position deep within a segment's largest slice, even if it is hollow. None if it is empty."""
    segment, image = list(_with_labelmaps(node))[index]
    mask = voxels(image)[..., 0] == segment.GetLabelValue() if image else np.zeros((1, 1, 1), bool)
    k = int(np.count_nonzero(mask, axis=(1, 2)).argmax())
    box = bounding_box(mask[k : k + 1])
    if is_empty(box):
        return None
    depth = ndimage.distance_transform_edt(np.pad(mask[k][box[1:]], 1))[1:-1, 1:-1]
    j, i = np.unravel_index(depth.argmax(), depth.shape)
    voxel = np.add([box[2].start + i, box[1].start + j, k], image.GetExtent()[::2])
    world = [0.0, 0.0, 0.0]
    node.TransformPointToWorld((to_node(image) @ [*voxel, 1])[:3].tolist(), world)
    return world


def _structures(result: SceneResult) -> dict[int, Structure]:
    """Describe each segment, by label value. One that the user added or copied gets a value of its own."""
    segments = segments_of(result.node)
    tags = [tag_of(segment, VALUE_TAG) for segment in segments]
    spare = max(map(int, filter(str.isdigit, [*tags, *result.record.get("computed", ())])), default=0)
    structures: dict[int, Structure] = {}
    for segment, tag in zip(segments, tags, strict=True):
        if tag.isdigit() and int(tag) not in structures:
            value = int(tag)
        else:
            value = spare = spare + 1
        structures[value] = structure_of(segment)
    return structures


def _with_labelmaps(node: Node) -> Iterator[tuple[Any, Any]]:
    """Give each segment, and its label map unless that is empty."""
    segments = segments_of(node)
    if segments and not node.GetSegmentation().ContainsRepresentation(LABELMAP):
        node.CreateBinaryLabelmapRepresentation()
    for segment in segments:
        image = segment.GetRepresentation(LABELMAP)
        yield segment, image if image and not image.IsEmpty() else None


def to_node(image: Any) -> Array:
    matrix = vtk.vtkMatrix4x4()
    image.GetImageToWorldMatrix(matrix)
    return slicer.util.arrayFromVTKMatrix(matrix)


def _on_volume(image: Any, node: Node, volume: Node) -> Array:
    """Put a segmentation's label map on a volume's voxels, as the views lay one over the other."""
    grid, resample = own_grid(volume), slicer.vtkOrientedImageDataResample
    parents = node.GetParentTransformNode(), volume.GetParentTransformNode()
    if parents[0] is not parents[1] or not np.allclose(to_node(image), ijk_to_ras(grid), rtol=1e-6, atol=1e-9):
        reference, moved = slicer.vtkOrientedImageData(), slicer.vtkOrientedImageData()
        reference.SetDimensions(grid.shape[::-1])
        reference.SetGeometryFromImageToWorldMatrix(slicer.util.vtkMatrixFromArray(ijk_to_ras(grid)))
        between = vtk.vtkGeneralTransform()
        slicer.vtkMRMLTransformNode.GetTransformBetweenNodes(*parents, between)
        resample.ResampleOrientedImageToReferenceOrientedImage(image, reference, moved, False, False, between)
        image = moved
    if image.IsEmpty():
        return np.zeros(grid.shape, np.uint8)
    array, starts = voxels(image)[..., 0], image.GetExtent()[4::-2]
    # Slicer crops a label map to its contents, and lets it grow beyond the scan.
    source, target = [], []
    for start, length, size in zip(starts, array.shape, grid.shape, strict=True):
        low = max(start, 0)
        high = max(low, min(start + length, size))
        source.append(slice(low - start, high - start))
        target.append(slice(low, high))
    whole = np.zeros(grid.shape, array.dtype if array.dtype.kind in "iu" else np.int32)
    whole[tuple(target)] = array[tuple(source)]
    return whole


def merge_into(layers: list[Array], layer: Array) -> None:
    """Add labels to the first layer that has room for them."""
    for other in layers:
        if not other[layer > 0].any():
            other += layer
            return
    layers.append(layer)


def unsaved_labels(result: SceneResult) -> Labels | None:
    """Give a result's labels, if they have been changed since they were read or saved."""
    if not (result.linked("scan") or result.linked(CONFIDENCE) or is_edited(result)):
        return None
    labels, digest = labels_of(result), result.record.get("digest")
    is_changed = labels.digest() != digest if digest else is_edited(result)  # release 0.2.0 stored no digest
    return labels if is_changed else None
