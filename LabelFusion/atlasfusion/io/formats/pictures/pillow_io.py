"""Handing a file to Pillow, and putting its complaints into words."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ....errors import InputError, bad_input
from ....geometry.grid import Array
from ..voxel_data import cut_short, first_bytes, require_plausible

_SIGNATURES = {b"\x89PNG": "PNG", b"\xff\xd8": "JPEG", b"II": "TIFF", b"MM": "TIFF", b"BM": "BMP", b"GIF8": "GIF"}


def picture_format(path: Path) -> str:
    """By the file's contents, since a JPEG is often merely renamed to .png. Empty if it is none of ours."""
    start = first_bytes(path, 4)
    return next((name for signature, name in _SIGNATURES.items() if start.startswith(signature)), "")


def require_pillow(path: Path) -> None:
    """Refuse the file if Pillow is not installed."""
    try:
        import PIL.Image  # noqa: F401
    except ImportError:
        remedy = "Install it with 'pip install Pillow', or use NIfTI files"
        raise bad_input(path, "this picture needs the package Pillow", remedy) from None


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    """A picture whose header is read. Our own limit on its size takes the place of `PIL.Image.open`'s lower one."""
    require_pillow(path)
    from PIL import BmpImagePlugin, GifImagePlugin, JpegImagePlugin, PngImagePlugin, TiffImagePlugin

    kinds = {
        "PNG": PngImagePlugin.PngImageFile,
        "JPEG": JpegImagePlugin.JpegImageFile,
        "TIFF": TiffImagePlugin.TiffImageFile,
        "BMP": BmpImagePlugin.BmpImageFile,
        "GIF": GifImagePlugin.GifImageFile,
    }
    kind = kinds.get(picture_format(path))
    if kind is None:
        raise bad_input(path, "it is not a PNG, TIFF, JPEG, BMP or GIF picture, or is damaged", "Export it again")
    try:
        with path.open("rb") as file, kind(file) as picture:
            require_plausible(math.prod(picture.size), path)
            yield picture
    except (InputError, MemoryError):
        raise
    except Exception:  # Pillow raises many kinds for a damaged file
        raise cut_short(path) from None


def pixels(picture: Any, pages: int = 1, mode: str = "") -> Array:
    """The first pages, as ([page,] y, x[, colour]). Without a `mode`: grey, or colour with or without opacity."""
    if not mode and picture.mode in ("1", "L"):
        mode = "L"
    elif not mode:
        mode = "RGBA" if picture.has_transparency_data else "RGB"
    planes = []
    for page in range(pages):
        picture.seek(page)
        planes.append(np.asarray(picture.convert(mode)))
    return np.stack(planes) if pages > 1 else planes[0]
