"""Making sure that a file holds the voxels its header claims, before much memory is taken for them."""

from __future__ import annotations

import contextlib
import gzip
import io
import math
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, bad_input
from ...geometry.grid import Array
from ...limits import MOST_CHANNELS, MOST_COMPONENTS, MOST_VOXELS

CHUNK = 1 << 22
_BYTES_ON_TRUST = 1 << 27
_VOXELS_ON_TRUST = 10**7
_MOST_VOXELS_A_BYTE = 8 * 1100  # one bit each, at the best that deflate can do


def cut_short(path: object) -> InputError:
    """The refusal of a file that holds less than its header claims."""
    return bad_input(path, "the file is cut short or damaged", "Copy or export it again")


def require_within_limit(claimed: int, path: Path) -> int:
    """Give back the number of values that a header claims, unless it is over `MOST_VOXELS`."""
    if claimed > MOST_VOXELS:
        cause = f"its header claims {claimed:.3g} voxels; the limit is {MOST_VOXELS:.3g}"
        raise bad_input(path, cause, "Crop or resample it")
    return claimed


def require_one_image(sizes: Sequence[int], components: int, path: Path) -> int:
    """Give back the number of values that a header claims, unless they, the volumes or the components are too many."""
    count = require_within_limit(math.prod(sizes) * components, path)
    if math.prod(sizes[3:]) > MOST_CHANNELS or components > MOST_COMPONENTS:
        size = " x ".join(map(str, [*sizes, components] if components > 1 else sizes))
        raise bad_input(path, f"its size is {size}", "Give one 2D or 3D image")
    return count


def require_plausible(claimed: int, path: Path) -> None:
    """Refuse more voxels than a file of this length could hold, where only decoding would count them."""
    require_within_limit(claimed, path)
    if claimed > max(_VOXELS_ON_TRUST, _MOST_VOXELS_A_BYTE * path.stat().st_size):
        raise cut_short(path)


def first_bytes(path: Path, count: int) -> bytes:
    """The start of a file, where formats keep their signature."""
    with path.open("rb") as file:
        return file.read(count)


def is_gzip(path: Path) -> bool:
    """By its contents, since files are often renamed."""
    return first_bytes(path, 2) == b"\x1f\x8b"


@contextlib.contextmanager
def unpacked(path: Path, packed: bool) -> Iterator[io.BufferedIOBase]:
    """Open a file, through gzip if it is `packed`. An error in reading it becomes a refusal."""
    try:
        with gzip.open(path) if packed else path.open("rb") as file:
            yield file
    except (EOFError, OSError, zlib.error):
        raise cut_short(path) from None


def read_values(path: Path, packed: bool, start: int, count: int, kind: np.dtype[Any]) -> Array:
    """`count` values from byte `start` of the unpacked file, in this computer's byte order."""
    end = start + count * kind.itemsize
    if not packed and path.stat().st_size < end:
        raise cut_short(path)
    if packed and end > _BYTES_ON_TRUST and _stated_size(path) != end and inflated_size(path, 0, end) < end:
        raise cut_short(path)

    values = np.empty(count, kind)
    buffer = values.view(np.uint8).data
    with unpacked(path, packed) as file:
        file.seek(start)
        for place in range(0, len(buffer), CHUNK):
            chunk = buffer[place : place + CHUNK]
            if file.readinto(chunk) < len(chunk):
                raise cut_short(path)
        file.read(CHUNK)  # reaching the end, past any footer, makes gzip verify its checksum
    return values.astype(kind.newbyteorder("="), copy=False)


def _stated_size(path: Path) -> int:
    """What a gzip file's last four bytes say that it holds. If that is the header's claim, the file was not cut."""
    with path.open("rb") as file:
        file.seek(-4, io.SEEK_END)
        return int.from_bytes(file.read(), "little")


def inflated_size(path: Path, start: int, enough: int) -> int:
    """The bytes in the gzip or zlib data from `start` on, checksum verified. Counting ends well past `enough`."""
    size = 0
    data = b""
    with unpacked(path, packed=False) as file:
        file.seek(start)
        while size < enough:  # parallel compressors write several streams
            stream = zlib.decompressobj(zlib.MAX_WBITS | 32)
            while not stream.eof and size <= enough + CHUNK:
                data = data or file.read(CHUNK)
                count = len(stream.decompress(data, CHUNK))
                if not count and not data:
                    raise EOFError
                size += count
                data = stream.unused_data if stream.eof else stream.unconsumed_tail
    return size
