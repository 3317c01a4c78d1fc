"""Handing a file to ITK, and putting its complaints into words."""

from __future__ import annotations

import contextlib
import locale
import math
import sys
from collections.abc import Iterator
from pathlib import Path

import SimpleITK as sitk

from ...errors import bad_input
from ..paths import require_unicode
from .voxel_data import require_within_limit


def itk_name(path: Path) -> str:
    """ITK passes UTF-8 to the C library, which on Windows must be told so (SimpleITK's FAQ)."""
    require_unicode(path)
    if sys.platform == "win32" and not str(path.absolute()).isascii():
        try:
            if not locale.setlocale(locale.LC_CTYPE).lower().endswith(("utf-8", "utf8")):
                locale.setlocale(locale.LC_CTYPE, "en_US.UTF-8")
        except locale.Error:
            cause = "this version of Windows cannot pass its path's accents to ITK"
            raise bad_input(path, cause, "Use a path with only English letters") from None
    return str(path)


def read_header(path: Path, program: str) -> sitk.ImageFileReader:
    """`program` is ITK's name for the format's reader, or empty to let it choose."""
    reader = sitk.ImageFileReader()
    reader.SetFileName(itk_name(path))
    reader.SetImageIO(program)
    reader.ReadImageInformation()
    return reader


def claimed_values(header: sitk.ImageFileReader, path: Path) -> int:
    return require_within_limit(math.prod(header.GetSize()) * header.GetNumberOfComponents(), path)


@contextlib.contextmanager
def itk_reading(path: Path) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if "Failed to allocate memory" in str(error):
            raise MemoryError from None
        detail = str(error).strip().splitlines()[-1].split("): ")[-1].strip(" .").encode(errors="replace").decode()
        raise bad_input(
            path, f"it cannot be read as an image ({detail})", "Export it again, as NIfTI or NRRD"
        ) from None
