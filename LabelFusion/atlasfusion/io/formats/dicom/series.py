"""A DICOM series, or a multi-frame file, as one volume. Of the headers, only the geometry is kept."""

from __future__ import annotations

import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import SimpleITK as sitk

from ....errors import bad_input
from ....geometry.frame import image_on
from ....geometry.grid import Array
from ....geometry.stack import Stack, by_height, usual_gap
from ...paths import PathLike, visible
from ..reading import LoadedImage, require_within_limit
from .files import Kind, damaged, parsing, read_dataset, read_header, summary_of, text, values
from .folders import is_series, require_one_series, slice_files
from .slices import Slice, frame_element, frame_values, slices_of, stated_gap, stored_frames

if TYPE_CHECKING:
    from pydicom import Dataset

_CONVERT = "Load it in Slicer's DICOM module, or convert it to NIfTI first"
_LABELS = {Kind.STRUCTURE_SET: "an RT Structure Set", Kind.SEGMENTATION: "a DICOM SEG"}

_SAME_PLACE_MM = 1e-3
_FEWEST_SLICES = 4
_MOST_PICTURES = 3
_COMPARED_PAIRS = 12
_CLEAR_FIT = 0.85
"""The `_misfit` of the even and odd slices of a real scan is 0.55 to 0.8, and that of noise is 1."""
_NO_FIT = 1.05
_SPLIT = "Split it with Slicer's DICOM module or dcm2niix, and give the volume that suits the atlases"
_POOR_FIT = "The DICOM slices alternate between acquisitions that fit together poorly, as after a movement."
_NOT_ANATOMY = {"P", "PHASE", "PHASE MAP", "R", "REAL", "I", "IMAGINARY", "LOCALIZER", "PROJECTION IMAGE"}

# Each attribute with the functional group in which an enhanced file keeps it.
_Attributes = Sequence[tuple[str, str]]
_CONTENT = "FrameContentSequence"
_IMAGE_TYPE = [("MRImageFrameTypeSequence", "FrameType"), ("CTImageFrameTypeSequence", "FrameType"), ("", "ImageType")]
_CONTRASTS: dict[str, _Attributes] = {
    "echoes": [("MREchoSequence", "EffectiveEchoTime"), ("", "EchoTime"), ("", "EchoNumbers")],
    "b-values": [("MRDiffusionSequence", "DiffusionBValue")],
    "reconstructions": [("CTReconstructionSequence", "ConvolutionKernel")],
}
_STATES: dict[str, _Attributes] = {
    **_CONTRASTS,
    "kinds of image": _IMAGE_TYPE,
    "cardiac or respiratory phases": [
        ("CardiacSynchronizationSequence", "NominalCardiacTriggerDelayTime"),
        ("CardiacSynchronizationSequence", "NominalPercentageOfCardiacPhase"),
        ("RespiratorySynchronizationSequence", "NominalPercentageOfRespiratoryPhase"),
        ("", "TriggerTime"),
    ],
    "time points": [(_CONTENT, "TemporalPositionIndex"), ("", "TemporalPositionIdentifier")],
}
_NUMBER = [(_CONTENT, "FrameAcquisitionNumber"), ("", "AcquisitionNumber"), *_STATES["time points"]]
_TIME = [(_CONTENT, "FrameAcquisitionDateTime"), ("", "AcquisitionDate"), ("", "AcquisitionTime")]
_INSTANCE = [("", "InstanceNumber")]

_Run = dict[Slice, float]
"""Slices with their heights along the normal, in millimetres."""


@dataclass(frozen=True, eq=False)
class _File:
    path: Path
    where: str
    """How a message names it."""
    slices: list[Slice]


def read_dicom_file(path: Path) -> LoadedImage:
    """Read a file that is a whole image."""
    return _volume([_whole_file(path)], path)


def read_series(folder: Path) -> LoadedImage:
    """Read a folder's slices in order of position. Unless they make a regular grid, they are resampled onto one."""
    return _volume(_series_files(folder), folder)


def source_slices(scan: PathLike) -> list[Slice]:
    """List the slices of a series or a multi-frame file, with their headers, in the order of the image's z axis."""
    path = Path(scan)
    return _stacked(_series_files(path) if is_series(path) else [_whole_file(path)], path)[0].slices


def space_of(frame_of_reference: str) -> str:
    """Hash a frame of reference's UID, so that it can be compared but does not lead back to the patient."""
    return hashlib.sha256(frame_of_reference.encode()).hexdigest()[:16] if frame_of_reference else ""


def _read_file(path: Path, where: str) -> _File:
    with parsing(where):
        header = read_header(path)
        if "MOSAIC" in values(header, "ImageType"):
            raise bad_input(where, "its slices are tiled into a mosaic", _CONVERT)
        return _File(path, where, slices_of(header, where))


def _whole_file(path: Path) -> _File:
    summary = summary_of(path)
    if summary and summary.is_labels:
        raise bad_input(path, f"it is {_LABELS[summary.kind]}, not a scan", "Give the series that it was drawn on")
    if summary and summary.kind is Kind.OTHER:
        cause = f"it is a DICOM file of the class {summary.class_name or 'of a vendor'}, which is no scan or labels"
        raise bad_input(path, cause, "Give a series' folder, an RT Structure Set or a DICOM SEG")
    file = _read_file(path, str(path))
    if summary and len(file.slices) == 1:
        for neighbour in visible(path.parent):
            other = summary_of(neighbour)
            if other and other.kind is Kind.IMAGE and other.series == summary.series and not neighbour.samefile(path):
                raise bad_input(path, "it is one slice of a DICOM series", "Give the series' folder")
    return file


def _series_files(folder: Path) -> list[_File]:
    paths = slice_files(folder)
    # Scanners put the patient's name or a UID in a slice's file name, and a message may end up in the report.
    places = {path: f"{folder}, DICOM file {number} of {len(paths)} by name" for number, path in enumerate(paths, 1)}
    auxiliary = {path for path in paths if (summary := summary_of(path)) and summary.auxiliary}
    if len(auxiliary) < len(paths) - 1:
        paths = [path for path in paths if path not in auxiliary]
    require_one_series(paths, folder)
    files: dict[object, _File] = {}
    for path in paths:
        file = _read_file(path, places[path])
        with parsing(file.where):
            instance = text(file.slices[0].dataset, "SOPInstanceUID") or path
        files.setdefault((instance, file.slices[0].position), file)  # an export that was repeated has each twice
    return list(files.values())


def _stacked(files: list[_File], source: Path) -> tuple[_Acquisition, Stack]:
    """Find the slices of one volume in the order of their positions, and those positions."""
    file_of = {one: file for file in files for one in file.slices}
    require_within_limit(sum(math.prod(one.shape) for one in file_of), source)
    pixels = functools.lru_cache(maxsize=3)(_pixels)
    with parsing(source):
        acquisition = _one_acquisition(list(file_of), source, lambda one: pixels(file_of[one])[one.frame or 0])
    slices = acquisition.slices
    first = slices[0]
    parts = "slices" if first.frame is None else "frames"
    if len(files) > 1 and not all(one.placed for one in slices):
        raise bad_input(source, "its files are not slices that each have a position", _CONVERT)
    if not all(one.matches(first) for one in slices):
        raise bad_input(source, f"its {parts} differ in size or orientation, as where one is a localizer", _CONVERT)
    normal = first.normal
    slices.sort(key=lambda one: float(normal @ one.position))
    with parsing(source):
        thickness = abs(stated_gap(first.dataset, "SpacingBetweenSlices")) if len(slices) == 1 else 0
    stack = Stack.of(slices[0].grid(), np.array([one.position[::-1] for one in slices]), thickness or 1.0)
    if (stack.gaps <= _SAME_PLACE_MM).any():
        raise bad_input(source, f"several {parts} lie in one place, as of several echoes or time points", _CONVERT)
    if stack.missing().sum() > len(slices) or stack.grid().shape[0] > 8 * len(slices):
        cause = f"its {parts} lie {stack.gaps.min():.3g} to {stack.gaps.max():.3g} mm apart, so most are missing"
        raise bad_input(source, cause, "Copy the whole series")
    if stack.is_scattered():
        raise bad_input(source, f"its {parts} lie side by side rather than in a stack", _CONVERT)
    require_within_limit(stack.grid().size, source)
    return acquisition, stack


def _volume(files: list[_File], source: Path) -> LoadedImage:
    acquisition, stack = _stacked(files, source)
    slices, used = acquisition.slices, set(acquisition.slices)
    files = [file for file in files if not used.isdisjoint(file.slices)]
    pixels = {one: frame for file in files for one, frame in zip(file.slices, _pixels(file), strict=True)}
    if len({pixels[one].shape for one in slices}) > 1:
        raise bad_input(source, "some of its slices are in colour, and some are not", _CONVERT)
    # Each slice may have a scale of its own, and the first one's pixel type need not hold the others.
    voxels = np.stack([pixels.pop(one) for one in slices])
    channels = np.moveaxis(voxels, -1, 0) if voxels.ndim == 4 else [voxels]
    images = [image_on(stack.resampled(channel), stack.grid()) for channel in channels]
    loaded = LoadedImage(sitk.Compose(images) if len(images) > 1 else images[0], notes=acquisition.notes)
    with parsing(source):
        loaded.warnings = acquisition.warnings + _doubts(slices, stack)
        loaded.space = space_of(text(slices[0].dataset, "FrameOfReferenceUID"))
    if not (stack.is_even() and stack.is_upright()):
        loaded.notes.append(_resampling(stack))
        loaded.acquired = tuple(stack.indices().round(6).tolist())
    return loaded


def _doubts(slices: list[Slice], stack: Stack) -> list[str]:
    first = slices[0]
    doubts = []
    if len(slices) > 1 and not first.placed:
        doubts.append("The frames of this DICOM file were taken to be evenly spaced slices, in order.")
    if not frame_values(first.dataset, first.frame, "PixelMeasuresSequence", "PixelSpacing"):
        doubts.append("The DICOM header has no calibrated pixel size, so volumes may be wrong.")
    if count := stack.missing().sum():
        gap = stack.gaps[stack.missing().argmax()]
        doubts.append(
            f"About {count} slice(s) may be missing: there is a gap of {gap:.3g} mm where {stack.step:.3g} mm is "
            "usual. It was filled by interpolation."
        )
    return doubts


def _resampling(stack: Stack) -> str:
    causes = []
    if not stack.is_upright():
        causes.append(f"are sheared by {stack.tilt():.3g} degrees, as by a tilted gantry")
    if not stack.is_even():
        causes.append(f"lie unevenly, {stack.gaps.min():.3g} to {stack.gaps.max():.3g} mm apart")
    grid = f"a regular grid with slices of {stack.grid().spacing[0]:.3g} mm"
    return f"The DICOM slices {' and '.join(causes)}. They were resampled onto {grid}, on which the labels lie."


def _pixels(file: _File) -> list[Array]:
    with parsing(file.where):
        dataset = read_dataset(file.path)
        stored = stored_frames(dataset, file.where)
        frames = [_real_values(frame, dataset, one) for one, frame in zip(file.slices, stored, strict=False)]
    if len(frames) < len(file.slices):
        raise damaged(file.where)
    return frames


def _real_values(stored: Array, dataset: Dataset, one: Slice) -> Array:
    """Compute slope * stored + intercept, in the smallest type that holds whatever the stored bits could give."""
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        from pydicom.pixels import apply_color_lut

        return apply_color_lut(stored, dataset)
    if stored.dtype.kind == "f" or stored.ndim == 3:
        return stored.copy()
    bits = dataset.BitsStored
    lowest, highest = (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if stored.dtype.kind == "i" else (0, 2**bits - 1)
    if dataset.PhotometricInterpretation == "MONOCHROME1":  # the lowest value is shown white
        stored = lowest + highest - stored
    group = "PixelValueTransformationSequence"
    (slope,) = frame_values(one.dataset, one.frame, group, "RescaleSlope") or [1.0]
    (intercept,) = frame_values(one.dataset, one.frame, group, "RescaleIntercept") or [0.0]
    if slope in (0, 1) and intercept == 0:
        return stored.astype(stored.dtype.newbyteorder("="))
    real = stored * (slope or 1.0) + intercept
    ends = (lowest * slope + intercept, highest * slope + intercept)
    if slope.is_integer() and intercept.is_integer():
        for kind in (np.uint8, np.int8, np.uint16, np.int16, np.uint32, np.int32):
            if np.iinfo(kind).min <= min(ends) and max(ends) <= np.iinfo(kind).max:
                return real.astype(kind)
    return real


# Finding the one volume among the slices of a series. An acquisition's number does not tell: CT changes it with each
# slab or rotation, and MR with each of the packages whose slices alternate. What counts is where the slices lie, and
# whether they fit together


@dataclass
class _Acquisition:
    """The slices to use, and what the user should know of the others."""

    slices: list[Slice]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _one_acquisition(slices: list[Slice], source: object, pixels: Callable[[Slice], Array]) -> _Acquisition:
    """Choose the slices of one volume. Refuse several volumes that only the user can choose between.

    Call it within `parsing`. Slices that make no volume for another reason are given back, for the caller to refuse.
    """
    chosen = _Acquisition(_anatomy(slices))
    if count := len(slices) - len(chosen.slices):
        chosen.notes.append(f"{count} localizer, projection or non-magnitude image(s) of the series were left out.")
    if not all(one.placed and one.matches(chosen.slices[0]) for one in chosen.slices):
        return chosen
    normal = chosen.slices[0].normal
    heights = {one: float(normal @ one.position) for one in chosen.slices}
    _require_one_state(heights, source)
    for attributes in (_NUMBER, _TIME, _INSTANCE):
        parts: dict[Any, _Run] = {}
        for one in chosen.slices:
            key = _stated(one, attributes), (one.frame or 0) if attributes is _INSTANCE else 0
            parts.setdefault(key, {})[one] = heights[one]
        runs = _runs([parts[key] for key in sorted(parts)])
        _choose(chosen, runs, pixels, are_marked=attributes is _NUMBER or len(runs) == len(parts))
    return chosen


def _stated(one: Slice, attributes: _Attributes) -> tuple[tuple[float, str], ...]:
    """Give the attributes' values in a form that sorts, whether they are numbers or text."""
    found = [value for group, keyword in attributes for value in frame_element(one.dataset, one.frame, group, keyword)]
    return tuple((value, "") if isinstance(value, int | float) else (0, str(value)) for value in found)


def _anatomy(slices: list[Slice]) -> list[Slice]:
    """Leave out what is not the magnitude, and the few pictures that show where a long stack was planned."""
    shown = [one for one in slices if _NOT_ANATOMY.isdisjoint(word for _, word in _stated(one, _IMAGE_TYPE))]
    slices = shown if len(shown) > 1 else slices
    for middle in slices[len(slices) // 2 :][: _MOST_PICTURES + 1]:
        parallel = [one for one in slices if np.allclose(one.orientation, middle.orientation, atol=0.1)]
        if len(slices) - len(parallel) <= min(_MOST_PICTURES, len(parallel) // 5):
            return parallel
    return slices


def _require_one_state(heights: _Run, source: object) -> None:
    """Refuse echoes, phases and repeats. Each would give other volumes, and nothing says which is meant."""
    ordered = sorted(heights, key=heights.__getitem__)
    places = by_height(np.array(list(heights.values())), _SAME_PLACE_MM)
    shared = [place for place in places if len(place) > 1]
    for name, attributes in _STATES.items():
        if name not in _CONTRASTS and len(shared) <= len(places) / 4:  # such a state may change from slice to slice
            continue
        stacks: dict[Any, _Run] = {}
        for one in ordered:
            # To two digits, since scanners adapt an echo time slightly from slice to slice.
            state = tuple((f"{number:.2g}", word) for number, word in _stated(one, attributes))
            stacks.setdefault(state, {})[one] = heights[one]
        # Slabs that only meet may differ, as where a protocol changes along the body.
        if len(stacks) > 1 and len(_runs(list(stacks.values()))) > 1:
            raise bad_input(source, f"the series holds several {name} of one region", _SPLIT)
    if len(shared) > 0.9 * len(places):
        cause = f"{max(map(len, shared))} slices lie in one place throughout, as of several acquisitions or time points"
        raise bad_input(source, cause, _SPLIT)


def _side(part: _Run, run: _Run) -> int:
    """Give 1 if a part carries a run on upward, -1 if downward, and 0 if over a quarter of it lies within the run."""
    low, high = min(run.values()) - _SAME_PLACE_MM, max(run.values()) + _SAME_PLACE_MM
    above, below = sum(height > high for height in part.values()), sum(height < low for height in part.values())
    if (above and below) or above + below < 0.75 * len(part):
        return 0
    return 1 if above else -1


def _extend(run: _Run, part: _Run) -> None:
    """Add a part's slices to a run. Where the two overlap, the run keeps its own."""
    low, high = min(run.values()) - _SAME_PLACE_MM, max(run.values()) + _SAME_PLACE_MM
    run.update({one: height for one, height in part.items() if not low <= height <= high})


def _runs(parts: list[_Run]) -> list[_Run]:
    """Chain parts, in the order of their acquisition, for as long as they move on in one direction."""
    runs, direction = [dict(parts[0])], 0
    for part in parts[1:]:
        side = _side(part, runs[-1])
        if side and side != -direction:
            _extend(runs[-1], part)
            direction = side
        else:
            runs.append(dict(part))
            direction = 0
    return runs


def _choose(chosen: _Acquisition, runs: list[_Run], pixels: Callable[[Slice], Array], are_marked: bool) -> None:
    """Keep the longest run, or the first of equals, and those others that are part of the same volume.

    `are_marked` says that the headers call the runs different acquisitions; otherwise only the slices' order does.
    """
    if len(chosen.slices) < _FEWEST_SLICES * len(runs):  # an order that means nothing
        return
    main, *others = sorted(runs, key=lambda run: -len(run))
    rivals = []
    for run in others:
        if _side(run, main):
            _extend(main, run)
        else:
            rivals.append(run)
    if rivals:
        stated = (stated_gap(chosen.slices[0].dataset, name) for name in ("SpacingBetweenSlices", "SliceThickness"))
        thickness = min(map(abs, filter(None, stated)), default=math.inf)
        leaves_gaps = len(main) > 1 and thickness < 0.9 * usual_gap(np.diff(sorted(main.values())))
        misfit = _misfit(main, rivals, pixels)
        if leaves_gaps or not are_marked:
            are_separate = misfit > _NO_FIT
        else:  # each is a whole volume by its slices' thickness, unless that is not stated
            are_separate = thickness < math.inf or misfit > _CLEAR_FIT
        if are_separate:
            chosen.warnings.append(
                f"The DICOM series holds {len(rivals) + 1} acquisitions of one region that do not make one volume. "
                f"The first of the longest was used, with {len(main)} of the {len(chosen.slices)} slices."
            )
            chosen.slices = [one for one in chosen.slices if one in main]
            return
        if are_marked and misfit > _CLEAR_FIT and _POOR_FIT not in chosen.warnings:
            chosen.warnings.append(_POOR_FIT)
    kept = set(main).union(*rivals)
    if count := len(chosen.slices) - len(kept):
        chosen.notes.append(f"{count} DICOM slice(s) were left out where slabs overlap.")
    chosen.slices = [one for one in chosen.slices if one in kept]


def _misfit(main: _Run, rivals: list[_Run], pixels: Callable[[Slice], Array]) -> float:
    """Compare how much the main run's slices differ from the others' beside them, and from each other.

    In one volume a slice differs less from its neighbour than from the next of its own package, so the ratio is below
    1. A movement, or another phase of a contrast agent, raises it. It is infinite unless the others lie evenly between.
    """
    heights = {one: height for run in (main, *rivals) for one, height in run.items()}
    ordered = sorted(heights, key=heights.__getitem__)
    own = [k for k, one in enumerate(ordered) if one in main]
    pairs = [(below, above) for below, above in itertools.pairwise(own) if above > below + 1]
    closest = np.diff(sorted(heights.values())).min()
    if not pairs or closest <= max(0.8 * np.diff(sorted(main.values())).min() / (len(rivals) + 1), _SAME_PLACE_MM):
        return math.inf

    def difference(first: int, second: int) -> float:
        return float(np.abs(pixels(ordered[first]).astype(float) - pixels(ordered[second])).mean())

    across = within = 0.0
    for below, above in pairs[:: 1 + len(pairs) // _COMPARED_PAIRS]:
        across += (difference(below, below + 1) + difference(above - 1, above)) / 2
        within += difference(below, above)
    return across / max(within, 1e-9)
