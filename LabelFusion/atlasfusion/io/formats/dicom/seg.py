"""Reading a DICOM SEG (PS3.3, section C.8.20): binary, fractional or a label map, with or without its empty frames."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ....data.structure import Structure, default_structure
from ....data.table import listed
from ....errors import bad_input
from ....geometry.grid import Array, Grid, Volume, bounding_box, is_empty
from ....geometry.sections import Pixels, Sections, Spacing
from ....geometry.stack import Stack, usual_gap
from ....limits import MOST_LABELS, MOST_VOXELS
from .codes import color_from_cielab, terminology
from .files import items, text, values
from .labels import Region, Tracing
from .series import space_of
from .slices import Slice, frame_values, slices_of, stated_gap, stored_frames

if TYPE_CHECKING:
    from pydicom import Dataset

_SAME_PLANE_MM = 0.01


def segmentation(dataset: Dataset, origin: str, hash: str) -> Tracing:
    """Each segment's value is its number. A fractional voxel is inside from one half up. Call it within `parsing`."""
    kind = text(dataset, "SegmentationType")
    if kind not in ("BINARY", "FRACTIONAL", "LABELMAP"):
        raise ValueError("type")
    structures = _structures(dataset, origin)
    frames = slices_of(dataset, origin)
    if not all(frame.placed and frame.matches(frames[0]) for frame in frames):
        cause = "the frames of this DICOM SEG are not parallel slices that each have a position in the patient"
        raise bad_input(origin, cause, "Convert it to a label map first")
    normal = frames[0].grid().affine[:3, 0]
    plane_of, planes = _planes(frames, normal)

    masks: dict[int, dict[int, Pixels]] = {value: {} for value in structures}
    faint = set()
    kept = 0
    for frame, plane, stored in zip(frames, plane_of, stored_frames(dataset, origin), strict=True):
        for value, mask in _masks(dataset, frame, stored, kind):
            box = bounding_box(mask[None])
            if is_empty(box):
                if stored.any():
                    faint.add(value)
                continue
            if plane in masks[value]:
                cause = f"segment {structures[value].name!r} has several frames in one place, as of several time points"
                raise bad_input(origin, cause, "Export the segmentation of one volume")
            masks[value][plane] = Pixels(Volume(mask[None][box].astype(np.uint8), frame.grid().crop(box)))
            kept += masks[value][plane].mask.grid.size
        if kept > MOST_VOXELS:
            raise bad_input(origin, f"its segments span over {MOST_VOXELS:.3g} voxels", "Export fewer")

    spacing = _spacing(dataset, np.diff([normal @ plane.position[::-1] for plane in planes]))
    descriptions = {int(one.SegmentNumber): text(one, "SegmentDescription") for one in dataset.SegmentSequence}
    regions = [
        Region(value, structure, Sections(list(masks[value].values()), normal, spacing), descriptions[value])
        for value, structure in structures.items()
    ]
    warnings = []
    if never_half := [structures[value].name for value in sorted(faint) if not masks[value]]:
        warnings.append(f"The fraction never reaches one half, so these are empty: {listed(never_half)}.")
    space = space_of(text(dataset, "FrameOfReferenceUID"))
    return Tracing(origin, regions, hash, space, warnings, _grid(planes, spacing.gap or 1.0, origin))


def _structures(dataset: Dataset, origin: str) -> dict[int, Structure]:
    segments = items(dataset, "SegmentSequence")
    if len(segments) > MOST_LABELS:
        raise bad_input(origin, f"it has {len(segments)} segments; the limit is {MOST_LABELS}", "Export fewer")
    labels = Counter(text(segment, "SegmentLabel") for segment in segments)
    structures = {}
    for segment in segments:
        value = int(segment.SegmentNumber)
        default = default_structure(value)
        cielab = values(segment, "RecommendedDisplayCIELabValue")
        label = text(segment, "SegmentLabel")
        tells_it_apart = label and labels[label] == 1
        structures[value] = Structure(
            name=label if tells_it_apart else text(segment, "SegmentDescription") or label or default.name,
            color=color_from_cielab(cielab) if len(cielab) == 3 else default.color,
            terminology=terminology(segment, "SegmentedPropertyTypeCodeSequence"),
        )
    if not segments or len(structures) < len(segments):
        raise ValueError("segments")
    return {value: structure for value, structure in structures.items() if value not in _background(dataset)}


def _background(dataset: Dataset) -> set[int]:
    """A label map describes its background as a segment too."""
    return {0, *values(dataset, "PixelPaddingValue")} if dataset.SegmentationType == "LABELMAP" else {0}


def _planes(frames: list[Slice], normal: Array) -> tuple[list[int], list[Slice]]:
    """The number of each frame's plane, and one frame of each plane, from the lowest up."""
    heights = np.array([normal @ frame.position[::-1] for frame in frames])
    order = np.argsort(heights, kind="stable")
    is_new = np.r_[True, np.diff(heights[order]) > _SAME_PLANE_MM]
    plane_of = (np.cumsum(is_new) - 1)[np.argsort(order)]
    return plane_of.tolist(), [frames[k] for k in order[is_new]]


def _masks(dataset: Dataset, frame: Slice, stored: Array, kind: str) -> Iterator[tuple[int, Array]]:
    """The segments on one frame, by value."""
    if kind == "LABELMAP":
        for value in sorted(set(np.unique(stored).tolist()) - _background(dataset)):
            yield value, stored == value
        return
    (number,) = frame_values(dataset, frame.frame, "SegmentIdentificationSequence", "ReferencedSegmentNumber")
    whole = int(dataset.get("MaximumFractionalValue") or 255) if kind == "FRACTIONAL" else 1
    yield int(number), stored >= (whole + 1) // 2


def _spacing(dataset: Dataset, gaps: Array) -> Spacing:
    """Frames may be omitted, so the gaps alone do not tell. A stated distance counts if it divides them all."""

    def divides(step: float) -> bool:
        steps = gaps / step
        return bool((np.abs(steps - steps.round()) < 0.1 + 1e-3 * steps).all() and (steps > 0.5).all())

    between = abs(stated_gap(dataset, "SpacingBetweenSlices"))
    thickness = abs(stated_gap(dataset, "SliceThickness"))
    if between and divides(between):
        return Spacing(between, certain=True)
    if thickness and divides(thickness):  # slices may be thicker than they are apart
        return Spacing(thickness, certain=bool((gaps < 1.5 * thickness).any()))
    smallest = float(gaps.min()) if gaps.size else 0.0
    return Spacing(smallest if not smallest or divides(smallest) else usual_gap(gaps))


def _grid(planes: list[Slice], gap: float, origin: str) -> Grid:
    """The frames' own rows and columns, from the lowest frame to the highest."""
    stack = Stack.of(planes[0].grid(), np.array([plane.position[::-1] for plane in planes]), gap)
    upright = stack.grid()
    count = round(stack.heights[-1] / gap) + 1
    step = stack.heights[-1] / (count - 1) if count > 1 else gap
    if stack.is_scattered() or count * np.prod(upright.shape[1:], dtype=float) > MOST_VOXELS:
        raise bad_input(origin, "the frames of this DICOM SEG lie too far apart for one volume", "Export it again")
    return Grid((count, *upright.shape[1:]), upright.affine @ np.diag([step / upright.spacing[0], 1, 1, 1]))
