"""One DICOM file: handing it to pydicom so that damage costs neither much time nor much memory, and summing it up."""

from __future__ import annotations

import contextlib
import enum
import functools
import io
import itertools
import re
import threading
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ....errors import AtlasFusionError, InputError, bad_input
from ....limits import MOST_INFLATED_BYTES
from ...paths import image_suffix
from ..foreign import require_package

if TYPE_CHECKING:
    from pydicom import Dataset

_MARK = b"DICM"
_MARK_AT = 128
_BEFORE_PIXELS = 0x7FE00007
_LAST_TAG = 0xFFFFFFFF
_UNDEFINED_LENGTH = 0xFFFFFFFF
_DEFLATED = "1.2.840.10008.1.2.1.99"
_MOST_BLANK_ELEMENTS = 2000
_CHUNK = 1 << 20
# Python's warning filters are shared by all threads.
_FILTERS = threading.RLock()

SUFFIXES = (".dcm", ".ima")
# Without the preamble, a file begins with a tag of group 2 or 8, whose element number is small.
_BARE_STARTS = re.compile(rb"[\x02\x08]\0[\0-\x20]\0([A-Z]{2}|.\0\0\0)", re.DOTALL)
_STORAGE = "1.2.840.10008.5.1.4.1.1."
_PIXEL_SPACING_TAG = 0x00280030
_PATIENT_AND_MODALITY = ("PatientID", "PatientName", "Modality")
_PROTOCOL = ("StudyDate", "SeriesDescription", "ImageType", "EchoTime", "ConvolutionKernel", "Rows", "Columns")
_BEFORE_CONTOURS = 0x30060020


class _TooLargeError(Exception):
    pass


def require_pydicom(where: object) -> None:
    """Refuse a file if there is only pydicom 2, as in Slicer 5.10. Sound files can look damaged to that."""
    require_package(where, "pydicom.pixels", "pydicom")


def damaged(where: object, what: str = "file") -> InputError:
    """Word the refusal of a file that pydicom cannot parse."""
    require_pydicom(where)
    return bad_input(where, f"it is damaged, or cut short, and cannot be read as a DICOM {what}", "Export it again")


@contextlib.contextmanager
def parsing(where: object, what: str = "file") -> Iterator[None]:
    """Turn pydicom's errors into refusals. Put it around every use of a dataset, which is parsed on demand.

    pydicom's warnings and errors quote values, which may name the patient, so none of their words is passed on.
    """
    require_package(where, "pydicom")
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except (AtlasFusionError, MemoryError):
            raise
        except _TooLargeError:
            cause = f"this deflated DICOM {what} would unpack to over {MOST_INFLATED_BYTES // 10**6} MB"
            raise bad_input(where, cause, "Export it again without compression") from None
        except Exception as error:  # pydicom has no error class of its own for damage
            raise damaged(where, what) from error


class _Bounded(io.BufferedReader):
    """Takes no memory for a length that the data cannot hold, and gives up on a stretch of zeros."""

    def __init__(self, data: io.FileIO | io.BytesIO) -> None:
        self._size = data.seek(0, io.SEEK_END)
        self._blanks = 0
        data.seek(0)
        super().__init__(data)

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size if size is None else min(size, self._size))
        # Eight zero bytes parse as an empty element or item, and a failed copy leaves millions of them.
        if size == 8:
            self._blanks = 0 if any(data) else self._blanks + 1
        if self._blanks > _MOST_BLANK_ELEMENTS:
            raise ValueError("blank")
        return data


def _meta(file: _Bounded) -> Dataset:
    """Read the meta information (group 2), which is empty in an old file that has none."""
    from pydicom import filereader

    if file.read(_MARK_AT + len(_MARK))[_MARK_AT:] != _MARK:
        file.seek(0)
    return filereader.read_dataset(file, False, True, stop_when=lambda tag, *_: tag.group != 2)


def _inflated(file: _Bounded) -> io.BytesIO:
    """Inflate the rest of a deflated file, unless it is too large. pydicom would do so whatever its size."""
    start = file.tell()
    if any(size > MOST_INFLATED_BYTES for size in itertools.accumulate(map(len, _inflated_chunks(file)))):
        raise _TooLargeError
    file.seek(start)
    data = io.BytesIO()
    data.writelines(_inflated_chunks(file))
    return data


def _inflated_chunks(file: _Bounded) -> Iterator[bytes]:
    stream = zlib.decompressobj(-zlib.MAX_WBITS)
    while not stream.eof:
        data = stream.unconsumed_tail or file.read(_CHUNK)
        if not (chunk := stream.decompress(data, _CHUNK)) and not data:
            raise EOFError
        yield chunk


def read_dataset(path: Path, last_tag: int = _LAST_TAG) -> Dataset:
    """Read a file's elements up to a tag; all by default. Call it within `parsing`."""
    from pydicom import FileMetaDataset, filereader, uid

    def is_past(tag: int, *_: object) -> bool:
        return tag > last_tag

    with _Bounded(io.FileIO(str(path))) as file:
        meta = _meta(file)
        if meta.get("TransferSyntaxUID") == _DEFLATED:
            dataset = filereader.read_dataset(_Bounded(_inflated(file)), False, True, stop_when=is_past)
            dataset.file_meta = FileMetaDataset(meta)
        else:
            file.seek(0)
            dataset = filereader.read_partial(file, stop_when=is_past, force=True)
    for tag in list(dataset.keys()):
        element = dataset.get_item(tag, keep_deferred=True)
        if element.is_raw and element.length != _UNDEFINED_LENGTH and len(element.value or b"") < element.length:
            raise EOFError
    if not dataset.file_meta.get("TransferSyntaxUID"):
        implicit, little_endian = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if little_endian else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
    return dataset


def read_header(path: Path) -> Dataset:
    """Read all but the pixels. Call it within `parsing`."""
    return read_dataset(path, _BEFORE_PIXELS)


def items(dataset: Dataset, *keywords: str) -> list[Dataset]:
    """List the items at the end of a path of nested sequences. A missing sequence has none."""
    found = [dataset]
    for keyword in keywords:
        for parent in found:
            raw = parent.get_item(keyword, keep_deferred=True) if keyword in parent else None
            if raw is not None and raw.is_raw and bytes(8 * _MOST_BLANK_ELEMENTS) in (raw.value or b""):
                raise ValueError("blank")
        found = [item for parent in found for item in parent.get(keyword) or ()]
    return found


def values(dataset: Dataset, keyword: str) -> list[Any]:
    """Give an element's values as a list, whether it has none, one or several."""
    value = dataset.get(keyword)
    if value is None or value == "":
        return []
    several = hasattr(value, "append")
    return list(value) if several else [value]


def text(dataset: Dataset, keyword: str) -> str:
    """Give an element as one line of text. pydicom splits text at each backslash, which a name may well hold."""
    joined = "\\".join(map(str, values(dataset, keyword)))
    return "".join(letter if letter.isprintable() else " " for letter in joined).strip()


# What a file is, and what it belongs to: as much of its header as it takes to sort a folder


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
    """Sum up a file, or give None if it is not DICOM. pydicom is imported only if it begins as DICOM does."""
    if image_suffix(path) or path.name.upper() == "DICOMDIR":
        return None
    with contextlib.suppress(OSError, ValueError):
        if not path.is_file():
            return None
        with path.open("rb") as file:
            start = file.read(_MARK_AT + len(_MARK))
        if start[_MARK_AT:] == _MARK or _BARE_STARTS.match(start):
            status = path.stat()
            summary = _cached_summary(path.absolute(), status.st_size, (status.st_mtime_ns, status.st_ctime_ns))
            if start[_MARK_AT:] == _MARK or not summary.damaged:
                return summary
    return Summary(Kind.IMAGE, damaged=True) if path.suffix.lower() in SUFFIXES else None


@functools.lru_cache(maxsize=100_000)
def _cached_summary(path: Path, size: int, modified: tuple[int, int]) -> Summary:
    """Read a file's summary. `size` and `modified` only tell the cache when the file has changed."""
    sop_class = None
    with contextlib.suppress(InputError), parsing(path):
        with _Bounded(io.FileIO(str(path))) as file:  # first and alone, since it tells the class of a damaged file too
            sop_class = _meta(file).get("MediaStorageSOPClassUID")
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
    """Give a slice's protocol and height, as in `Summary`."""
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
    """List the items in which a structure set or a SEG names the series that it was drawn on."""
    studies = ("ReferencedFrameOfReferenceSequence", "RTReferencedStudySequence")
    return items(header, *studies, "RTReferencedSeriesSequence") + items(header, "ReferencedSeriesSequence")


def referenced_images(header: Dataset) -> list[Dataset]:
    """List the items in which a structure set or a SEG names the images that it was drawn on."""
    lists = ("ContourImageSequence", "ReferencedInstanceSequence")
    return [image for series in referenced_series(header) for keyword in lists for image in items(series, keyword)]


def _references(header: Dataset) -> frozenset[str]:
    uids = {text(series, "SeriesInstanceUID") for series in referenced_series(header)}
    images = referenced_images(header) + items(header, "SourceImageSequence")
    uids |= {text(image, "ReferencedSOPInstanceUID") for image in images}
    return frozenset(uids - {""})
