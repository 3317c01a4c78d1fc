"""PNG and TIFF."""

from __future__ import annotations

import contextlib
import struct
from pathlib import Path

import SimpleITK as sitk

from ...geometry.frame import WARNING
from ...geometry.grid import Array
from ..paths import image_suffix
from .itk_io import claimed_values, read_header
from .voxel_data import cut_short

PICTURE_SUFFIXES = (".png", ".tif", ".tiff")
_MOST_PIXELS_A_BYTE = 8 * 1100  # one bit each, at the best that deflate can do
_HARMLESS = 10**7


def read_picture(path: Path) -> sitk.Image:
    png = image_suffix(path) == ".png"
    header = read_header(path, "PNGImageIO" if png else "")
    pixels = claimed_values(header, path) // header.GetNumberOfComponents()
    if pixels > max(_HARMLESS, _MOST_PIXELS_A_BYTE * path.stat().st_size) or (not png and _pages(path) is None):
        raise cut_short(path)
    image = header.Execute()
    if image.GetDimension() > 2:
        image.SetMetaData(WARNING, "A TIFF stack has no orientation or slice distance; its slices count as 1 mm apart.")
    return image


def is_stack(path: Path) -> bool:
    return image_suffix(path) in (".tif", ".tiff") and (_pages(path) or 0) > 1


def _pages(path: Path) -> int | None:
    """None if a TIFF file's chain of pages is broken, where ITK would give the pages before the break."""
    with contextlib.suppress(OSError, OverflowError, ValueError, struct.error), path.open("rb") as file:
        order = "<" if file.read(2) == b"II" else ">"

        def number(kind: str) -> int:
            return int(struct.unpack(order + kind, file.read(struct.calcsize(order + kind)))[0])

        count, place, entry = ("Q", "Q", 20) if (big := number("H") == 43) else ("H", "I", 12)
        file.seek(8 if big else 4)
        seen = set()
        while (start := number(place)) and start not in seen:
            seen.add(start)
            file.seek(start)
            file.seek(entry * number(count), 1)
        return None if start else len(seen)
    return None


def without_idle_channels(channels: Array) -> Array:
    """Paint programs add an opaque alpha channel, and store grey as three equal colours."""
    if len(channels) in (2, 4) and channels[-1].min() == channels[-1].max():
        channels = channels[:-1]
    return channels[:1] if (channels == channels[0]).all() else channels
