"""Handing a file to ITK, and putting its complaints into words."""

from __future__ import annotations

import contextlib
import locale
import sys
from collections.abc import Iterator
from pathlib import Path

import SimpleITK as sitk

from ...errors import bad_input
from ...geometry.frame import add_warning
from ..paths import require_unicode
from .voxel_data import require_one_image, require_plausible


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
    """The number of values in a file by its header, unless it is over a limit."""
    return require_one_image(header.GetSize(), header.GetNumberOfComponents(), path)


def read_plausible(path: Path, program: str) -> sitk.Image:
    """Read a file, unless its header claims more than the limit or than the file could hold."""
    header = read_header(path, program)
    require_plausible(claimed_values(header, path) // header.GetNumberOfComponents(), path)
    return header.Execute()


def read_other(path: Path) -> sitk.Image:
    """Any other format that ITK knows, such as GIPL, MRC and VTK."""
    image = read_plausible(path, "")
    add_warning(image, "The file's format may not keep the orientation or the unit of length; check both.")
    return image


@contextlib.contextmanager
def itk_reading(path: Path) -> Iterator[None]:
    """Turn ITK's error, which starts with the place in its source, into a refusal of the file."""
    try:
        yield
    except RuntimeError as error:
        if "Failed to allocate memory" in str(error):
            raise MemoryError from None
        last_line = str(error).strip().splitlines()[-1]
        detail = last_line.split("): ")[-1].strip(" .").encode(errors="replace").decode()
        cause = f"it cannot be read as an image ({detail})"
        raise bad_input(path, cause, "Export it again, as NIfTI or NRRD") from None
