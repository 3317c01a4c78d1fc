"""TIFF: Pillow reads the tags of its pages, and ITK the pixels, of which it knows more types."""

from __future__ import annotations

import contextlib
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import SimpleITK as sitk

from ....errors import InputError, bad_input
from ....geometry.frame import add_note, add_other_grid, add_warning, stored_grid
from ....limits import MOST_TIFF_PAGES
from ..itk_io import claimed_values, read_header
from ..placement import millimetres_in
from ..voxel_data import cut_short, require_plausible
from .pillow_io import opened, picture_format, pixels, require_pillow

# The tags of TIFF 6.0.
_SUBFILE_TYPE = 254
_WIDTH = 256
_HEIGHT = 257
_BITS = 258
_PHOTOMETRIC = 262
_DESCRIPTION = 270
_SAMPLES = 277
_X_RESOLUTION = 282
_Y_RESOLUTION = 283
_PALETTE = 3
_PREVIEW_OR_MASK = 0b101
_BIG_TIFF = 43


@dataclass(frozen=True)
class Pages:
    """What a TIFF file's tags say."""

    count: int
    has_palette: bool
    samples: int
    """The values in a pixel."""
    description: str
    resolution: tuple[Any, Any]
    """Pixels per unit along x and y, as stored."""


def is_tiff(path: Path) -> bool:
    """By its contents."""
    return picture_format(path) == "TIFF"


def is_stack(path: Path) -> bool:
    """Whether a file is a sound TIFF of several pages."""
    with contextlib.suppress(InputError, OSError):
        return is_tiff(path) and read_pages(path).count > 1
    return False


def read_pages(path: Path) -> Pages:
    """Refuses a broken chain of pages, of which ITK would give those before the break, and pages that differ."""
    require_pillow(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            directories = _directories(path)
            pages = [tags for tags in directories if not tags.get(_SUBFILE_TYPE, 0) & _PREVIEW_OR_MASK] or directories
            shapes = {(tags[_WIDTH], tags[_HEIGHT], tags.get(_BITS), tags.get(_SAMPLES)) for tags in pages}
            first = pages[0]
            found = Pages(
                count=len(pages),
                has_palette=first.get(_PHOTOMETRIC) == _PALETTE,
                samples=int(first.get(_SAMPLES, 1)),
                description=str(first.get(_DESCRIPTION, "")),
                resolution=(first.get(_X_RESOLUTION, 1), first.get(_Y_RESOLUTION, 1)),
            )
    except InputError:
        raise
    except Exception:  # Pillow raises many kinds for a damaged file
        raise cut_short(path) from None
    if len(shapes) > 1:
        raise bad_input(path, "its pages differ in size or type, as in a pyramid", "Save the page that you need alone")
    return found


def _directories(path: Path) -> list[Any]:
    """Each page's tags, without decoding it: `PIL.Image.open` refuses the pixel types that it cannot hold."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    directories: dict[int, Any] = {}
    with path.open("rb") as file:
        header = file.read(8)
        if _BIG_TIFF in header[2:4]:
            header += file.read(8)
        start = ImageFileDirectory_v2(header).next
        while start != 0:
            if start is None or start in directories:
                raise cut_short(path)
            if len(directories) == MOST_TIFF_PAGES:
                raise bad_input(path, f"it has over {MOST_TIFF_PAGES} pages", "Crop it")
            tags = directories[start] = ImageFileDirectory_v2(header)
            tags.next = None  # it stays so if the page breaks off
            file.seek(start)
            tags.load(file)
            start = tags.next
    return list(directories.values())


def read_tiff(path: Path) -> sitk.Image:
    """Pages become slices. The voxel size is ImageJ's or OME's, or else that of the resolution tags."""
    pages = read_pages(path)
    _require_one_volume(pages, path)
    header = read_header(path, "TIFFImageIO")
    require_plausible(claimed_values(header, path) // header.GetNumberOfComponents(), path)
    if pages.has_palette or pages.samples == 2:  # ITK widens the first to 16 bits, and garbles grey with opacity
        with opened(path) as picture:
            values = pixels(picture, pages.count)
        image = sitk.GetImageFromArray(values, isVector=True)
        image.SetSpacing([*header.GetSpacing(), 1.0][: image.GetDimension()])
    else:
        image = header.Execute()
    grid_of_itk = stored_grid(image)

    stated = _stated_sizes(pages)
    image.SetSpacing([stated.get(axis, size) for axis, size in zip("XYZ", image.GetSpacing(), strict=False)])
    add_other_grid(image, grid_of_itk)
    if not stated and round(25.4 / image.GetSpacing()[0]) in (72, 96):
        add_note(image, "The picture's resolution is a screen's default, so its pixel size is probably not true.")
    if image.GetDimension() > 2 and "Z" in stated:
        add_warning(image, "A TIFF stack has no orientation, so left and right, or front and back, may be swapped.")
    elif image.GetDimension() > 2:
        add_warning(image, "A TIFF stack has no orientation or slice distance; its slices count as 1 mm apart.")
    return image


def _described(pages: Pages) -> dict[str, str]:
    """The lines `name=value` of ImageJ's description, or the attributes of OME-XML's first element `Pixels`."""
    if pages.description.startswith("ImageJ="):
        return dict(re.findall(r"^(\w+)=(.*)$", pages.description, re.MULTILINE))
    pixels = re.search(r"<(?:\w{1,9}:)?Pixels\s([^<>]{0,2000})", pages.description)
    text = pixels[1].encode("latin-1", "replace").decode(errors="replace") if pixels else ""
    return dict(re.findall(r'(\w+)="([^"]*)"', text.replace("&#181;", "u")))


def _require_one_volume(pages: Pages, path: Path) -> None:
    """Microscopy programs also keep channels and times as pages."""
    described = _described(pages)
    counts = {name: int(text) for name, text in described.items() if re.fullmatch(r"[0-9]{1,9}", text)}
    if counts.get("images", 0) > pages.count:
        raise bad_input(path, "it is cut short, or one of ImageJ's stacks of over 4 GB", "Save it as NRRD")
    slices = counts.get("slices") or counts.get("SizeZ") or 1
    has_other_axes = any(counts.get(name, 1) > 1 for name in ("channels", "frames", "SizeC", "SizeT"))
    if has_other_axes and pages.count > slices:
        raise bad_input(path, "its pages are channels or times, and not only slices", "Save each as a file of its own")


def _stated_sizes(pages: Pages) -> dict[str, float]:
    """The voxel's size in millimetres by axis, where the description has it."""
    described = _described(pages)
    sizes = {}
    for axis, resolution in zip("XYZ", (*pages.resolution, None), strict=True):
        with contextlib.suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
            if "ImageJ" in described:
                unit = described.get(f"{axis.lower()}unit") or described["unit"]
                size = float(described.get("spacing", 1)) if resolution is None else 1 / float(resolution)
            else:
                unit = described.get(f"PhysicalSize{axis}Unit", "um")
                size = float(described[f"PhysicalSize{axis}"])
            length = millimetres_in(unit)
            if length and 1e-12 < size < 1e12:
                sizes[axis] = size * length
    return sizes
