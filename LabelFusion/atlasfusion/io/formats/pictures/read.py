"""A picture as a scan: its pixels, and their size."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ....errors import bad_input
from ....geometry.frame import add_note, add_other_grid, add_warning, stored_grid
from ....geometry.grid import Array, Grid
from ....runtime.system import is_installed
from ..itk_io import read_plausible
from ..voxel_data import first_bytes
from .pillow_io import opened, picture_format, pixels
from .tiff import read_tiff

_INCH = 25.4
_SCREEN_DPI = (0, 1, 72, 96, 100, 120, 144, 192)
"""What programs write when they know nothing of the size."""
_EXIF_ORIENTATION = 274
_GREY_WITH_OPACITY = b"\x04"
"""PNG's colour type that SimpleITK cannot read."""


def read_picture(path: Path) -> sitk.Image:
    """With its colours, or its palette's, as components. A pixel of unknown size counts as 1 mm."""
    kind = picture_format(path)
    if kind == "TIFF":
        image = read_tiff(path)
    elif kind == "PNG" and first_bytes(path, 26)[25:] != _GREY_WITH_OPACITY:
        image = _read_png(path)
    else:
        image = _read_by_pillow(path)
    # Paint programs drop or replace the resolution, so a mask must fit by its pixels alone.
    add_other_grid(image, Grid(stored_grid(image).shape, np.eye(4)))
    return image


def _read_png(path: Path) -> sitk.Image:
    """By ITK, since Pillow cuts colours to 8 bits. ITK reads the pixel size in sCAL, but not the usual pHYs."""
    image = read_plausible(path, "PNGImageIO")
    if image.GetSpacing() == (1, 1) and is_installed("PIL"):
        with opened(path) as picture:
            _apply_resolution(image, picture.info.get("dpi"))
    return image


def _read_by_pillow(path: Path) -> sitk.Image:
    """Unlike ITK, Pillow notices a JPEG that is cut short."""
    with opened(path) as picture:
        if picture.format == "GIF" and picture.is_animated:
            raise bad_input(path, "it is an animation", "Save its frames as a TIFF stack, or one of them as PNG")
        values = pixels(picture)
        dpi = picture.info.get("dpi")
        is_turned = picture.getexif().get(_EXIF_ORIENTATION, 1) in range(2, 9)
    image = sitk.GetImageFromArray(values, isVector=values.ndim == 3)
    _apply_resolution(image, dpi)
    if is_turned:
        add_warning(image, "The picture asks viewers to turn or mirror it (EXIF). It was read as stored, as in Slicer.")
    return image


def _apply_resolution(image: sitk.Image, dpi: tuple[float, float] | None) -> None:
    if not dpi or not all(0.5 < dots < 1e9 for dots in dpi):
        return
    unscaled = stored_grid(image)
    image.SetSpacing([_INCH / float(dots) for dots in dpi])
    if any(abs(dpi[0] - dots) < 0.1 for dots in _SCREEN_DPI):
        as_stated = stored_grid(image)
        image.SetSpacing([1.0, 1.0])
        add_other_grid(image, as_stated)
    elif not np.allclose(image.GetSpacing(), 1):
        add_other_grid(image, unscaled)
        add_note(image, f"The picture's resolution makes a pixel {image.GetSpacing()[0]:.4g} mm wide.")


def without_idle_channels(channels: Array) -> Array:
    """Paint programs add an opaque alpha channel, and store grey as three equal colours."""
    has_alpha = len(channels) in (2, 4)
    if has_alpha and channels[-1].min() == channels[-1].max():
        channels = channels[:-1]
    return channels[:1] if (channels == channels[0]).all() else channels
