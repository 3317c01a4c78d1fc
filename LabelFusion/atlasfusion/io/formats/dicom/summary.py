"""What a DICOM file is, and what it belongs to: as much of its header as it takes to sort a folder."""

from __future__ import annotations

import contextlib
import enum
import functools
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ....errors import InputError
from ...paths import image_suffix
from .files import MARK, MARK_AT, items, parsing, read_dataset, read_meta, text, values

if TYPE_CHECKING:
    from pydicom import Dataset

SUFFIXES = (".dcm", ".ima")
# Without the preamble, a file begins with a tag of group 2 or 8, whose element number is small.
_BARE_STARTS = re.compile(rb"[\x02\x08]\0[\0-\x20]\0([A-Z]{2}|.\0\0\0)", re.DOTALL)
_STORAGE = "1.2.840.10008.5.1.4.1.1."
_PIXEL_SPACING_TAG = 0x00280030
_PATIENT_AND_MODALITY = ("PatientID", "PatientName", "Modality")
_PROTOCOL = ("StudyDate", "SeriesDescription", "ImageType", "EchoTime", "ConvolutionKernel", "Rows", "Columns")
_BEFORE_CONTOURS = 0x30060020


class Kind(enum.Enum):
    IMAGE = enum.auto()
    STRUCTURE_SET = enum.auto()
    SEGMENTATION = enum.auto()
    OTHER = enum.auto()
    """Plans, doses, reports, presentation states and the like."""


_KINDS = {
    _STORAGE + "481.3": Kind.STRUCTURE_SET,
    _STORAGE + "66.4": Kind.SEGMENTATION,
    _STORAGE + "66.7": Kind.SEGMENTATION,  # a label map
    _STORAGE + "481.2": Kind.OTHER,  # a dose, which has pixels
    _STORAGE + "4.2": Kind.OTHER,  # spectra, which have rows and columns
}


@dataclass(frozen=True)
class Summary:
    kind: Kind
    class_name: str = ""
    """As in the standard, such as "RT Plan Storage"."""
    damaged: bool = False
    instance: str = ""
    series: str = ""
    identity: str = ""
    """The series' UID, with what tells apart series that were given the same one."""
    protocol: str = ""
    """Equal for slices that could be of one stack. Empty unless the file is one slice with a position."""
    height: float = 0.0
    """Of such a slice along its normal, in millimetres."""
    frame_of_reference: str = ""
    title: str = ""
    """The series' number, modality and description."""
    frames: int = 1
    position: str = ""
    """Of a slice, as the file writes it."""
    auxiliary: bool = False
    """A localizer, screenshot or portal image."""
    patient_id: str = ""
    patient_name: str = ""
    identity_removed: bool = False
    date: str = ""
    """Of the study, or else of the series or the acquisition, as the file writes it."""
    refers_to: frozenset[str] = frozenset()
    """For labels, the UIDs of the series and the images on which they were drawn."""

    @property
    def is_labels(self) -> bool:
        return self.kind in (Kind.STRUCTURE_SET, Kind.SEGMENTATION)


def summary_of(path: Path) -> Summary | None:
    """None unless it is a DICOM file. pydicom is imported only for one that begins as DICOM does."""
    if image_suffix(path) or path.name.upper() == "DICOMDIR":
        return None
    with contextlib.suppress(OSError, ValueError):
        if not path.is_file():
            return None
        with path.open("rb") as file:
            start = file.read(MARK_AT + len(MARK))
        if start[MARK_AT:] == MARK or _BARE_STARTS.match(start):
            status = path.stat()
            summary = _read(path.absolute(), status.st_size, (status.st_mtime_ns, status.st_ctime_ns))
            if start[MARK_AT:] == MARK or not summary.damaged:
                return summary
    return Summary(Kind.IMAGE, damaged=True) if path.suffix.lower() in SUFFIXES else None


@functools.lru_cache(maxsize=100_000)
def _read(path: Path, size: int, modified: tuple[int, int]) -> Summary:
    """`size` and `modified` only tell the cache when the file has changed."""
    sop_class = None
    with contextlib.suppress(InputError), parsing(path):
        sop_class = read_meta(path).get("MediaStorageSOPClassUID")
        header = read_dataset(path, _PIXEL_SPACING_TAG)
        sop_class = header.get("SOPClassUID") or sop_class
        kind = _kind(sop_class, "Rows" in header)
        if kind is Kind.STRUCTURE_SET:
            header = read_dataset(path, _BEFORE_CONTOURS)
        return _summary(header, kind, _class_name(sop_class))
    return Summary(_kind(sop_class, has_pixels=False), _class_name(sop_class), damaged=True)


def _class_name(sop_class: object) -> str:
    name = str(getattr(sop_class, "name", ""))
    return "" if name == sop_class else name


def _kind(sop_class: object, has_pixels: bool) -> Kind:
    if str(sop_class) in _KINDS:
        return _KINDS[str(sop_class)]
    name = _class_name(sop_class)
    is_private = not name and str(sop_class).startswith("1.") and not _STORAGE.startswith(str(sop_class)[:8])
    # A file whose class is unreadable may be a slice, and must not be passed over.
    return Kind.IMAGE if has_pixels or "Image Storage" in name or not (name or is_private) else Kind.OTHER


def _summary(header: Dataset, kind: Kind, class_name: str) -> Summary:
    title = [text(header, keyword) for keyword in ("SeriesNumber", "Modality", "SeriesDescription")]
    spaces = [header, *items(header, "ReferencedFrameOfReferenceSequence"), *items(header, "StructureSetROISequence")]
    uids = [text(item, "FrameOfReferenceUID") or text(item, "ReferencedFrameOfReferenceUID") for item in spaces]
    is_picture = class_name.startswith(("Secondary Capture", "RT Image")) and "ImagePositionPatient" not in header
    protocol, height = _plane(header)
    return Summary(
        kind,
        class_name,
        damaged=kind is Kind.IMAGE and "Rows" not in header,
        instance=text(header, "SOPInstanceUID"),
        series=text(header, "SeriesInstanceUID"),
        identity=repr([text(header, name) for name in ("SeriesInstanceUID", "SeriesNumber", *_PATIENT_AND_MODALITY)]),
        protocol=protocol,
        height=height,
        frame_of_reference=next(filter(None, uids), ""),
        title=" ".join(filter(None, title)),
        frames=int(header.get("NumberOfFrames") or 1),
        position=text(header, "ImagePositionPatient"),
        auxiliary=is_picture or "LOCALIZER" in values(header, "ImageType"),
        patient_id=text(header, "PatientID"),
        patient_name=text(header, "PatientName"),
        identity_removed=text(header, "PatientIdentityRemoved").upper() == "YES",
        date=text(header, "StudyDate") or text(header, "SeriesDate") or text(header, "AcquisitionDate"),
        refers_to=frozenset() if kind is Kind.IMAGE else _references(header),
    )


def _plane(header: Dataset) -> tuple[str, float]:
    """A slice's protocol and height, as in `Summary`."""
    import numpy as np

    try:
        axes = np.array(values(header, "ImageOrientationPatient"), float).reshape(2, 3)
        height = float(np.cross(*axes) @ np.array(values(header, "ImagePositionPatient"), float))
        geometry = np.round([*axes.flat, *map(float, values(header, "PixelSpacing"))], 3) + 0.0
    except ValueError:
        return "", 0.0
    if int(header.get("NumberOfFrames") or 1) > 1 or not np.isfinite(height):
        return "", 0.0
    return repr([geometry.tolist(), *(text(header, name) for name in (*_PATIENT_AND_MODALITY, *_PROTOCOL))]), height


def referenced_series(header: Dataset) -> list[Dataset]:
    """The items in which a structure set or a SEG names the series that it was drawn on."""
    studies = ("ReferencedFrameOfReferenceSequence", "RTReferencedStudySequence")
    return items(header, *studies, "RTReferencedSeriesSequence") + items(header, "ReferencedSeriesSequence")


def referenced_images(header: Dataset) -> list[Dataset]:
    """The items in which it names that series' images."""
    lists = ("ContourImageSequence", "ReferencedInstanceSequence")
    return [image for series in referenced_series(header) for keyword in lists for image in items(series, keyword)]


def _references(header: Dataset) -> frozenset[str]:
    uids = {text(series, "SeriesInstanceUID") for series in referenced_series(header)}
    images = referenced_images(header) + items(header, "SourceImageSequence")
    uids |= {text(image, "ReferencedSOPInstanceUID") for image in images}
    return frozenset(uids - {""})
