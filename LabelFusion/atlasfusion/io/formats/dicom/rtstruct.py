"""Reading an RT Structure Set (DICOM PS3.3, sections C.8.8.5, C.8.8.6 and C.8.8.8)."""

from __future__ import annotations

import sys
from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ....data.structure import Structure, default_structure
from ....data.table import listed
from ....errors import bad_input
from ....geometry.grid import Array
from ....geometry.sections import THICKEST_SLICE_MM, Contours, Sections, Spacing
from ....geometry.stack import usual_gap
from ....limits import LARGEST_LABEL, MOST_LABELS
from .codes import terminology
from .files import items, text, values
from .labels import Region, Tracing
from .series import space_of
from .slices import FARTHEST_MM, stated_gap
from .summary import referenced_images

if TYPE_CHECKING:
    from pydicom import Dataset

_EXCLUSIVE = "CLOSEDPLANAR_XOR"
_CLOSED = ("CLOSED_PLANAR", _EXCLUSIVE, "INTERPOLATED_PLANAR")  # the last is not in the standard, but is in use
_OPEN = ("POINT", "OPEN_PLANAR", "OPEN_NONPLANAR")
_ROUNDING_MM = 0.15
"""How far off its plane a point may lie. Some systems write one decimal only."""
_AXIAL = np.array([1.0, 0.0, 0.0])


@dataclass(eq=False)
class _Roi:
    number: int
    name: str
    space: str
    automatic: bool
    color: tuple[float, ...] = ()
    terminology: str = ""
    polygons: list[Array] = field(default_factory=list)
    """Each (3, n) in millimetres superior, posterior and left."""
    exclusive: bool = False
    has_open_contours: bool = False
    stated_gap: float = 0.0


def structure_set(dataset: Dataset, origin: str, hash: str) -> Tracing:
    """Each ROI's value is its number. Points and open lines enclose nothing, and are left out.

    Call it within `parsing`.
    """
    rois = [roi for roi in _rois(dataset, origin) if roi.polygons or not roi.has_open_contours]
    warnings = []
    spaces = Counter(roi.space for roi in rois if roi.polygons and roi.space).most_common(1)
    space = spaces[0][0] if spaces else ""
    if elsewhere := [roi for roi in rois if roi.polygons and roi.space not in ("", space)]:
        warnings.append(f"Drawn in another frame of reference, and left out: {listed([r.name for r in elsewhere])}.")
        rois = [roi for roi in rois if roi not in elsewhere]

    normals = {roi: _normal(roi.polygons) for roi in rois}
    planes = {roi: _planes(roi, normals[roi]) for roi in rois}
    if askew := [roi.name for roi in rois if sum(len(plane.polygons) for plane in planes[roi]) < len(roi.polygons)]:
        warnings.append(f"Contours that are not parallel to the structure's others were left out: {listed(askew)}.")
    gaps = {roi: _gaps(planes[roi], normals[roi]) for roi in rois}
    all_gaps = np.concatenate([np.empty(0), *gaps.values()])
    slice_count = _slice_count(dataset)
    # Number 0 is allowed, but stands for the background here.
    renumber = any(not 0 < roi.number <= LARGEST_LABEL for roi in rois)
    regions = []
    for place, roi in enumerate(rois, 1):
        value = place if renumber else roi.number
        default = default_structure(value)
        structure = Structure(roi.name or default.name, roi.color or default.color, roi.terminology)
        spacing = _spacing(roi, gaps[roi], all_gaps, slice_count)
        regions.append(Region(value, structure, Sections(planes[roi], normals[roi], spacing)))
    return Tracing(origin, regions, hash, space_of(space), warnings)


def _rois(dataset: Dataset, origin: str) -> list[_Roi]:
    declared = items(dataset, "StructureSetROISequence")
    if len(declared) > MOST_LABELS:
        raise bad_input(origin, f"it has {len(declared)} structures; the limit is {MOST_LABELS}", "Export fewer")
    rois = {
        int(item.ROINumber): _Roi(
            number=int(item.ROINumber),
            name=text(item, "ROIName"),
            space=text(item, "ReferencedFrameOfReferenceUID"),
            automatic=text(item, "ROIGenerationAlgorithm").endswith("AUTOMATIC"),
        )
        for item in declared
    }
    if len(rois) < len(declared) or "ROIContourSequence" not in dataset:
        raise ValueError("structures")
    for item in items(dataset, "ROIContourSequence"):
        number = int(item.ReferencedROINumber)
        if number in rois or items(item, "ContourSequence"):  # a deleted ROI may leave an empty item behind
            _add_contours(rois[number], item)
    for item in items(dataset, "RTROIObservationsSequence"):
        if roi := rois.get(item.get("ReferencedROINumber")):
            roi.terminology = roi.terminology or terminology(item, "RTROIIdentificationCodeSequence")
            roi.name = roi.name or text(item, "ROIObservationLabel")
    return list(rois.values())


def _add_contours(roi: _Roi, item: Dataset) -> None:
    if len(color := values(item, "ROIDisplayColor")) == 3:
        roi.color = tuple(min(max(float(channel) / 255, 0.0), 1.0) for channel in color)
    for source in items(item, "SourcePixelPlanesCharacteristicsSequence"):
        roi.stated_gap = abs(stated_gap(source, "SpacingBetweenSlices"))
    for contour in items(item, "ContourSequence"):
        kind = text(contour, "ContourGeometricType").upper()
        if kind in _OPEN:
            roi.has_open_contours = True
        elif kind not in _CLOSED:
            raise ValueError("contour type")
        elif (points := _points(contour)).size:
            roi.polygons.append(points)
            roi.exclusive |= kind == _EXCLUSIVE


def _points(contour: Dataset) -> Array:
    """From the element's bytes, since pydicom would make an object of each of a million numbers."""
    data = contour.get_item("ContourData").value or b""
    numbers = np.array(data.strip(b" \0").split(b"\\") if data else [], float)
    points = numbers.reshape(-1, 3).T[::-1]
    stated = int(contour.get("NumberOfContourPoints") or 0)
    if points.shape[1] < stated - 1 or not (np.abs(points) < FARTHEST_MM).all():  # some count the first point twice
        raise ValueError("points")
    return points


def _centred(polygon: Array) -> Array:
    return polygon - polygon.mean(axis=1, keepdims=True)


def _is_flat(polygon: Array, normal: Array) -> bool:
    return bool(np.ptp(normal @ polygon) <= 2 * _ROUNDING_MM + 0.02 * np.ptp(polygon, axis=1).max())


def _normal(polygons: list[Array]) -> Array:
    """The direction in which the contours have least extent, fitted to those that are parallel to most of the area."""
    if all(np.ptp(polygon[0]) < 1e-6 for polygon in polygons):
        return _AXIAL
    centred = list(map(_centred, polygons))
    areas = np.array([np.cross(polygon.T, np.roll(polygon.T, -1, axis=0)).sum(axis=0) for polygon in centred])
    sizes = np.linalg.norm(areas, axis=1)
    if sizes.max() < 1e-9:
        return _AXIAL
    directions = areas / np.maximum(sizes, 1e-9)[:, None]
    largest = directions[np.argsort(-sizes)[:50]]
    support = (np.abs(largest @ directions.T) > 0.999) @ sizes
    rough = largest[support.argmax()]
    scatter = sum((polygon @ polygon.T for polygon in centred if _is_flat(polygon, rough)), np.zeros((3, 3)))
    normal = np.linalg.eigh(scatter)[1][:, 0] if scatter.any() else rough
    return normal * np.sign(normal[np.abs(normal).argmax()])


def _planes(roi: _Roi, normal: Array) -> list[Contours]:
    """The contours by plane, from the lowest up."""
    polygons = [polygon for polygon in roi.polygons if _is_flat(polygon, normal)]
    if not polygons:
        return []
    heights = np.array([(normal @ polygon).mean() for polygon in polygons])
    roughness = np.median([np.ptp(normal @ polygon) for polygon in polygons])
    order = np.argsort(heights, kind="stable")
    starts = np.flatnonzero(np.diff(heights[order]) > 0.02 + roughness) + 1
    return [Contours([polygons[k] for k in plane], roi.exclusive) for plane in np.split(order, starts)]


def _gaps(planes: list[Contours], normal: Array) -> Array:
    """Those that could be the distance between two slices."""
    gaps = np.diff([(normal @ plane.points).mean() for plane in planes])
    return gaps[gaps <= THICKEST_SLICE_MM]


def _spacing(roi: _Roi, own_gaps: Array, all_gaps: Array, slice_count: int) -> Spacing:
    """The set's usual gap, unless this ROI is drawn more finely. Its own wider gaps may lie between islands."""
    if roi.stated_gap:
        return Spacing(roi.stated_gap, certain=True, may_skip=not roi.automatic)
    gap = min((usual_gap(gaps) for gaps in (own_gaps, all_gaps) if gaps.size), default=0.0)
    certain = np.isclose(all_gaps, gap, rtol=0.05).sum() >= 2 and not (own_gaps < 0.9 * gap).any()
    return Spacing(gap, bool(certain), slice_count, may_skip=not roi.automatic)


def _slice_count(dataset: Dataset) -> int:
    """How many slices the set lists. One reference to a multi-frame file stands for all its frames."""
    images = referenced_images(dataset)
    is_whole_file = len(images) == 1 and "Enhanced" in getattr(images[0].get("ReferencedSOPClassUID"), "name", "")
    if is_whole_file and "ReferencedFrameNumber" not in images[0]:
        return sys.maxsize
    return sum(len(values(image, "ReferencedFrameNumber")) or 1 for image in images)
