"""Handing one file to pydicom, so that a damaged one costs neither much time nor much memory."""

from __future__ import annotations

import contextlib
import io
import itertools
import threading
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ....errors import AtlasFusionError, InputError, bad_input
from ....limits import MOST_INFLATED_BYTES
from ..reading import require_package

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


class _TooLargeError(Exception):
    pass


def damaged(where: object, what: str = "file") -> InputError:
    return bad_input(where, f"it is damaged, or cut short, and cannot be read as a DICOM {what}", "Export it again")


@contextlib.contextmanager
def parsing(where: object, what: str = "file") -> Iterator[None]:
    """Put this around every use of a dataset, since pydicom parses a value only when it is asked for.

    Its warnings and errors quote values, which may name the patient, so none of their words is passed on.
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
        except ImportError:  # Slicer may bring pydicom 2, which reads headers but lacks `pydicom.pixels`
            raise bad_input(where, "its pixels need pydicom 3", "Install it with 'pip install -U pydicom'") from None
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


def read_meta(path: Path) -> Dataset:
    """The file's meta information (group 2), which is empty in an old file that has none."""
    with _Bounded(io.FileIO(str(path))) as file:
        return _meta(file)


def _meta(file: _Bounded) -> Dataset:
    from pydicom import filereader

    if file.read(MARK_AT + len(MARK))[MARK_AT:] != MARK:
        file.seek(0)
    return filereader.read_dataset(file, False, True, stop_when=lambda tag, *_: tag.group != 2)


def _inflated(file: _Bounded) -> io.BytesIO:
    """The rest of a deflated file. pydicom would inflate it at once, however large that makes it."""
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
    """A file's elements up to a tag; all by default. Call it within `parsing`."""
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
