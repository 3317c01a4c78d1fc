"""Handing one file to pydicom, so that a damaged one costs neither much time nor much memory."""

from __future__ import annotations

import contextlib
import io
import threading
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ....errors import AtlasFusionError, InputError, bad_input
from ....limits import MOST_VOXELS

if TYPE_CHECKING:
    from pydicom import Dataset

MARK = b"DICM"
MARK_AT = 128
_BEFORE_PIXELS = 0x7FE00007
_LAST_TAG = 0xFFFFFFFF
_UNDEFINED_LENGTH = 0xFFFFFFFF
_DEFLATED = "1.2.840.10008.1.2.1.99"
_MOST_BLANK_ELEMENTS = 2000
_CHUNK = 1 << 20
# Python's warning filters are shared by all threads.
_FILTERS = threading.RLock()


def damaged(where: object, what: str = "file") -> InputError:
    return bad_input(where, f"it is damaged, or cut short, and cannot be read as a DICOM {what}", "Export it again")


@contextlib.contextmanager
def parsing(where: object, what: str = "file") -> Iterator[None]:
    """Put this around every use of a dataset, since pydicom parses a value only when it is asked for.

    Its warnings and errors quote values, which may name the patient, so none of their words is passed on.
    """
    try:
        import pydicom  # noqa: F401
    except ImportError:
        raise bad_input(where, "reading DICOM needs pydicom", "Install it with 'pip install pydicom'") from None
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except (AtlasFusionError, MemoryError):
            raise
        except Exception as error:  # pydicom has no error class of its own for damage
            raise damaged(where, what) from error


class _BoundedFile(io.BufferedReader):
    """Takes no memory for a length that the file cannot hold, and gives up on a stretch of zeros."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(str(path)))
        self._size = path.stat().st_size
        self._blanks = 0

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size if size is None else min(size, self._size))
        # Eight zero bytes parse as an empty element or item, and a failed copy leaves millions of them.
        if size == 8:
            self._blanks = 0 if any(data) else self._blanks + 1
        if self._blanks > _MOST_BLANK_ELEMENTS:
            raise ValueError("blank")
        return data


def read_meta(path: Path) -> Dataset:
    """The file's meta information (group 2), which is empty in an old file that has none."""
    from pydicom.filereader import read_dataset as read_elements

    with _BoundedFile(path) as file:
        if not file.read(MARK_AT + len(MARK)).endswith(MARK):
            file.seek(0)
        meta = read_elements(file, False, True, stop_when=lambda tag, *_: tag.group != 2)
        if meta.get("TransferSyntaxUID") == _DEFLATED:
            _require_modest(file, has_pixels="Image" in str(getattr(meta.get("MediaStorageSOPClassUID"), "name", "")))
    return meta


def _require_modest(deflated: io.BufferedReader, has_pixels: bool) -> None:
    """pydicom inflates a whole file at once, however large that makes it."""
    allowed = MOST_VOXELS if has_pixels else MOST_VOXELS // 4
    stream = zlib.decompressobj(-zlib.MAX_WBITS)
    while not stream.eof and (data := stream.unconsumed_tail or deflated.read(_CHUNK)):
        allowed -= len(stream.decompress(data, _CHUNK))
        if allowed < 0:
            raise ValueError("too large")


def read_dataset(path: Path, last_tag: int = _LAST_TAG) -> Dataset:
    """A file's elements up to a tag; all by default. Call it within `parsing`."""
    from pydicom import uid
    from pydicom.filereader import read_partial

    read_meta(path)
    with _BoundedFile(path) as file:
        dataset = read_partial(file, stop_when=lambda tag, *_: tag > last_tag, force=True)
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
    """All but the pixels. Call it within `parsing`."""
    return read_dataset(path, _BEFORE_PIXELS)


def items(dataset: Dataset, *keywords: str) -> list[Dataset]:
    """The items at the end of a path of nested sequences. A missing sequence has none."""
    found = [dataset]
    for keyword in keywords:
        for parent in found:
            raw = parent.get_item(keyword, keep_deferred=True) if keyword in parent else None
            if raw is not None and raw.is_raw and bytes(8 * _MOST_BLANK_ELEMENTS) in (raw.value or b""):
                raise ValueError("blank")
        found = [item for parent in found for item in parent.get(keyword) or ()]
    return found


def values(dataset: Dataset, keyword: str) -> list[Any]:
    """An element's values as a list, whether it has none, one or several."""
    value = dataset.get(keyword)
    if value is None or value == "":
        return []
    several = hasattr(value, "append")
    return list(value) if several else [value]


def text(dataset: Dataset, keyword: str) -> str:
    """An element as one line of text. pydicom splits text at each backslash, which a name may well hold."""
    joined = "\\".join(map(str, values(dataset, keyword)))
    return "".join(letter if letter.isprintable() else " " for letter in joined).strip()
