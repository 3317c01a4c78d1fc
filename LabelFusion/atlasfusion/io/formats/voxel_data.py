"""Making sure that a file holds the voxels its header claims, before any memory is taken for them."""

from __future__ import annotations

import contextlib
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path

from ...errors import InputError, bad_input
from ...limits import MOST_VOXELS

CHUNK = 1 << 22


def cut_short(path: object) -> InputError:
    return bad_input(path, "the file is cut short or damaged", "Copy or export it again")


def require_within_limit(claimed: int, path: Path) -> int:
    if claimed > MOST_VOXELS:
        cause = f"its header claims {claimed:.3g} voxels; the limit is {MOST_VOXELS:.3g}"
        raise bad_input(path, cause, "Crop or resample it")
    return claimed


def is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


@contextlib.contextmanager
def unpacked(path: Path, packed: bool) -> Iterator[io.BufferedIOBase]:
    try:
        with gzip.open(path) if packed else path.open("rb") as file:
            yield file
    except (EOFError, OSError, zlib.error):
        raise cut_short(path) from None


def inflated_size(path: Path, start: int, enough: int) -> int:
    """The bytes in the gzip or zlib data from `start` on, checksum verified. Counting ends well past `enough`."""
    size, data = 0, b""
    with unpacked(path, packed=False) as file:
        file.seek(start)
        while size < enough:  # parallel compressors write several streams
            stream = zlib.decompressobj(zlib.MAX_WBITS | 32)
            while not stream.eof and size <= enough + CHUNK:
                data = data or file.read(CHUNK)
                if not (count := len(stream.decompress(data, CHUNK))) and not data:
                    raise EOFError
                size, data = size + count, stream.unused_data if stream.eof else stream.unconsumed_tail
    return size
