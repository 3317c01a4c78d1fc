"""Where each slice of a DICOM file lies, and how its pixels are decoded."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import SimpleITK as sitk

from ....errors import bad_input
from ....geometry.grid import Array, Grid
from ....runtime.scratch import scratch_folder
from ..reading import itk_name, require_within_limit
from .files import items, values

if TYPE_CHECKING:
    from pydicom import Dataset

FARTHEST_MM = 1e5
"""No coordinate of a patient is larger."""
_AXIAL = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)
_CENTIMETRES = 3  # the code for that unit in an ultrasound region
_LOSSLESS_JPEG = ("1.2.840.10008.1.2.4.57", "1.2.840.10008.1.2.4.70")
_EXTENDED_JPEG = "1.2.840.10008.1.2.4.51"
_RUN_LENGTH = "1.2.840.10008.1.2.5"
_UNCOMPRESS = "Export it again without compression"
_MOST_PLAIN_FRAMES = 10_000
_PIXEL_DESCRIPTION = (
    "Rows", "Columns", "SamplesPerPixel", "PlanarConfiguration", "BitsAllocated", "BitsStored", "HighBit",
    "PixelRepresentation", "PhotometricInterpretation",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Slice:
    """A single-frame file, or one frame of a multi-frame file."""

    dataset: Dataset
    """The file's header."""
    frame: int | None
    """From 0; None in a single-frame file."""
    position: tuple[float, ...]
    """The centre of the first pixel, in millimetres left, posterior and superior."""
    orientation: tuple[float, ...]
    """The direction cosines along a row, then down a column."""
    pixel_spacing: tuple[float, ...]
    """In millimetres between rows, then between columns."""
    shape: tuple[int, int]
    """Rows and columns."""
    placed: bool
    """Whether the file states this position, or it had to be assumed."""

    def grid(self, thickness: float = 1.0) -> Grid:
        """Give its pixels as a grid of one slice. The cosines, which files round, are made orthonormal."""
        along_row, down_column = np.reshape(self.orientation, (2, 3))
        down_column = down_column / np.linalg.norm(down_column)
        normal = np.cross(along_row, down_column)
        normal /= np.linalg.norm(normal)
        axes = np.column_stack([normal, down_column, np.cross(down_column, normal)])
        affine = np.eye(4)
        affine[:3, :3] = axes[::-1] * (thickness, *self.pixel_spacing)
        affine[:3, 3] = self.position[::-1]
        return Grid((1, *self.shape), affine)

    @property
    def normal(self) -> Array:
        """The unit normal, in the same axes as `position`."""
        return self.grid().affine[2::-1, 0]

    def matches(self, other: Slice) -> bool:
        """Tell whether the two could be slices of one volume."""
        parallel = np.allclose(self.orientation, other.orientation, atol=1e-3)
        return parallel and self.shape == other.shape and np.allclose(self.pixel_spacing, other.pixel_spacing, 1e-3)


def frame_element(dataset: Dataset, frame: int | None, group: str, keyword: str) -> list[Any]:
    """Read a frame's values from its own functional group, else the shared one, else the top of the header."""
    if not group:
        return values(dataset, keyword)
    per_frame = dataset.get("PerFrameFunctionalGroupsSequence") or ()
    own = items(per_frame[frame or 0], group) if per_frame else []
    for item in (*own, *items(dataset, "SharedFunctionalGroupsSequence", group), dataset):
        if found := values(item, keyword):
            return found
    return []


def frame_values(dataset: Dataset, frame: int | None, group: str, keyword: str) -> list[float]:
    """As `frame_element`, for numbers."""
    return [float(number) for number in frame_element(dataset, frame, group, keyword)]


def slices_of(dataset: Dataset, where: object) -> list[Slice]:
    """List a file's slices in stored order. Call it within `parsing`."""
    count = int(dataset.get("NumberOfFrames") or 1)
    shape = (int(dataset.Rows), int(dataset.Columns))
    require_within_limit(shape[0] * shape[1], where)
    per_frame = items(dataset, "PerFrameFunctionalGroupsSequence")
    is_plausible = len(per_frame) == count if per_frame else count <= _MOST_PLAIN_FRAMES
    if min(count, *shape) < 1 or not is_plausible:
        raise ValueError("frames")
    frames = list(range(count)) if per_frame or count > 1 else [None]
    return [_slice(dataset, frame, shape) for frame in frames]


def _slice(dataset: Dataset, frame: int | None, shape: tuple[int, int]) -> Slice:
    # Nuclear medicine keeps its geometry with the detector.
    holder = next((d for d in items(dataset, "DetectorInformationSequence") if d.get("ImagePositionPatient")), dataset)
    position = frame_values(holder, frame, "PlanePositionSequence", "ImagePositionPatient")
    orientation = frame_values(holder, frame, "PlaneOrientationSequence", "ImageOrientationPatient")
    placed = bool(position and orientation)
    position = position or [0.0, 0.0, 0.0]
    orientation = orientation or list(_AXIAL)
    spacing = frame_values(dataset, frame, "PixelMeasuresSequence", "PixelSpacing") or _nominal_spacing(dataset)
    normal = np.cross(*np.reshape(orientation, (2, 3)))
    in_range = (np.abs([*position, *spacing]) < FARTHEST_MM).all() and min(spacing) > 0
    if (len(position), len(spacing)) != (3, 2) or not in_range or not 0.95 < np.linalg.norm(normal) < 1.05:
        raise ValueError("geometry")
    if frame is not None and not _has_own_position(dataset, frame):
        step = stated_gap(dataset, "SpacingBetweenSlices") or stated_gap(dataset, "SliceThickness") or 1.0
        position = (position + frame * step * normal).tolist()
        placed = placed and int(dataset.get("NumberOfFrames") or 1) == 1
    return Slice(dataset, frame, tuple(position), tuple(orientation), tuple(spacing), shape, placed)


def _has_own_position(dataset: Dataset, frame: int) -> bool:
    per_frame = dataset.get("PerFrameFunctionalGroupsSequence")
    return bool(per_frame and items(per_frame[frame], "PlanePositionSequence"))


def stated_gap(dataset: Dataset, keyword: str) -> float:
    """Read SpacingBetweenSlices or SliceThickness in millimetres; 0 if the header has no usable one."""
    found = frame_values(dataset, 0, "PixelMeasuresSequence", keyword)
    return found[0] if found and 1e-4 < abs(found[0]) < 1e3 else 0.0


def _nominal_spacing(dataset: Dataset) -> list[float]:
    """Read what radiographs, scanned films and ultrasound have in place of a calibrated pixel size."""
    for keyword in ("ImagerPixelSpacing", "NominalScannedPixelSpacing", "ImagePlanePixelSpacing"):
        if (found := values(dataset, keyword)) and min(found) > 0:
            return [float(number) for number in found]
    for region in items(dataset, "SequenceOfUltrasoundRegions"):
        if region.get("PhysicalUnitsXDirection") == region.get("PhysicalUnitsYDirection") == _CENTIMETRES:
            return [10 * abs(region.PhysicalDeltaY), 10 * abs(region.PhysicalDeltaX)]
    return [1.0, 1.0]


def stored_frames(dataset: Dataset, where: object) -> Iterator[Array]:
    """Decode each frame's values as they are stored, (rows, columns[, 3]). Call it within `parsing`."""
    from pydicom.pixels import get_decoder, iter_pixels

    syntax = dataset.file_meta.TransferSyntaxUID
    if not syntax.is_transfer_syntax:
        raise bad_input(where, "its pixels are compressed in a way that is unknown here", _UNCOMPRESS)
    count = int(dataset.get("NumberOfFrames") or 1)
    pixels = dataset.Rows * dataset.Columns
    data = dataset.get("PixelData") or dataset.get("FloatPixelData") or dataset.DoubleFloatPixelData
    # Run lengths shrink a byte to no less than a 64th, and lossless JPEG a pixel to no less than a bit.
    by_syntax = {_RUN_LENGTH: dataset.BitsAllocated / 64, **dict.fromkeys(_LOSSLESS_JPEG, 1)}
    fewest_bits = by_syntax.get(syntax, 0) if syntax.is_compressed else dataset.BitsAllocated
    if count * pixels * fewest_bits > 8 * len(data):
        raise EOFError
    if dataset.BitsAllocated == 1 and not syntax.is_compressed:
        return (_bits(data, k * pixels, pixels).reshape(dataset.Rows, dataset.Columns) for k in range(count))
    try:
        has_decoder = get_decoder(syntax).is_available
    except NotImplementedError:
        cause = f"its pixels are compressed as {syntax.name}, which cannot be read"
        raise bad_input(where, cause, _UNCOMPRESS) from None
    if has_decoder and syntax != _EXTENDED_JPEG:  # Pillow takes on that syntax, but not its 12 bits
        return iter_pixels(dataset)
    return iter(_decoded_by_itk(dataset, count))


def _bits(data: bytes, first: int, count: int) -> Array:
    """Unpack a one-bit frame. They follow each other without padding, so one may begin within a byte."""
    start, skipped = divmod(first, 8)
    packed = np.frombuffer(data, np.uint8)[start : start + count // 8 + 2]
    return np.unpackbits(packed, bitorder="little")[skipped : skipped + count]


def _decoded_by_itk(dataset: Dataset, count: int) -> Array:
    """Decode JPEG with ITK, since pydicom has no decoder of its own for it.

    ITK gets a file of the pixels alone, so that it applies no scale and makes nothing of the frames' positions.
    """
    from pydicom import Dataset, FileMetaDataset, uid

    bare = Dataset()
    for keyword in (*_PIXEL_DESCRIPTION, "PixelData"):
        if keyword in dataset:
            bare.add(dataset[keyword])
    if bare.SamplesPerPixel == 1:
        bare.PhotometricInterpretation = "MONOCHROME2"
    bare.NumberOfFrames = count
    bare.SOPClassUID = uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
    bare.SOPInstanceUID = uid.generate_uid()
    bare.file_meta = FileMetaDataset()
    bare.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    with scratch_folder() as folder:
        path = folder / "pixels.dcm"
        bare.save_as(path, enforce_file_format=True)
        frames = sitk.GetArrayFromImage(sitk.ReadImage(itk_name(path), imageIO="GDCMImageIO"))
    if frames.shape[:3] != (count, bare.Rows, bare.Columns):
        raise ValueError("size")
    return frames
