"""A DICOM series, or a multi-frame file, as one volume. Of the headers, only the geometry is kept."""

from __future__ import annotations

import functools
import hashlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import SimpleITK as sitk

from ....errors import bad_input
from ....geometry.frame import image_on
from ....geometry.grid import Array
from ....geometry.stack import Stack
from ...paths import PathLike, visible
from ..reading import LoadedImage, require_within_limit
from .acquisitions import Acquisition, one_acquisition
from .files import damaged, parsing, read_dataset, read_header, text, values
from .folders import is_series, require_one_series, slice_files
from .slices import Slice, frame_values, slices_of, stated_gap, stored_frames
from .summary import Kind, summary_of

if TYPE_CHECKING:
    from pydicom import Dataset

_CONVERT = "Load it in Slicer's DICOM module, or convert it to NIfTI first"
_LABELS = {Kind.STRUCTURE_SET: "an RT Structure Set", Kind.SEGMENTATION: "a DICOM SEG"}


@dataclass(frozen=True, eq=False)
class _File:
    path: Path
    where: str
    """How a message names it."""
    slices: list[Slice]


def read_dicom_file(path: Path) -> LoadedImage:
    """A file that is a whole image."""
    return _volume([_whole_file(path)], path)


def read_series(folder: Path) -> LoadedImage:
    """The slices in a folder, ordered by position. Unless they make a regular grid, they are resampled onto one."""
    return _volume(_series_files(folder), folder)


def source_slices(scan: PathLike) -> list[Slice]:
    """The slices of a series or of a multi-frame file, with their headers, in the order of the image's z axis."""
    path = Path(scan)
    return _stacked(_series_files(path) if is_series(path) else [_whole_file(path)], path)[0].slices


def space_of(frame_of_reference: str) -> str:
    """Equal for equal UIDs, without leading back to the patient."""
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


def _stacked(files: list[_File], source: Path) -> tuple[Acquisition, Stack]:
    """The slices of one volume in the order of their positions, and those positions."""
    file_of = {one: file for file in files for one in file.slices}
    require_within_limit(sum(math.prod(one.shape) for one in file_of), source)
    pixels = functools.lru_cache(maxsize=3)(_pixels)
    with parsing(source):
        acquisition = one_acquisition(list(file_of), source, lambda one: pixels(file_of[one])[one.frame or 0])
    slices = acquisition.slices
    first = slices[0]
    parts = "slices" if first.frame is None else "frames"
    if len(files) > 1 and not all(one.placed for one in slices):
        raise bad_input(source, "its files are not slices that each have a position", _CONVERT)
    if not all(one.matches(first) for one in slices):
        raise bad_input(source, f"its {parts} differ in size or orientation, as where one is a localizer", _CONVERT)
    normal = first.grid().affine[2::-1, 0]
    slices.sort(key=lambda one: float(normal @ one.position))
    with parsing(source):
        thickness = abs(stated_gap(first.dataset, "SpacingBetweenSlices")) if len(slices) == 1 else 0
    stack = Stack.of(slices[0].grid(), np.array([one.position[::-1] for one in slices]), thickness or 1.0)
    if (stack.gaps <= 1e-3).any():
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
    """slope * stored + intercept, in the smallest type that holds whatever the stored bits could give."""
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
