"""A picture as a label map: in grey, with a palette, in colour, or blurred by JPEG."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ...data.structure import Structure
from ...errors import InputError, bad_input
from ...geometry.grid import Array
from ...limits import MOST_MASK_COLOURS
from .pictures import palette_indices, picture_format, read_picture, without_idle_channels
from .reading import LoadedImage

_BLACK = 0x000000
_WHITE = 0xFFFFFF
_CLEAR = -1
_MOST_JPEG_ERROR = 16
"""In grey levels, over a patch of 3 x 3 pixels, down to a quality of about 50."""
_EXACTLY = "Save the mask from the tracing program as a PNG, without smoothing"


def read_mask(path: Path) -> LoadedImage:
    """Read a picture as one label per pixel.

    - Grey values are labels as they stand, also where they are stored as colours or through a palette.
    - A palette's indices are labels, if index 0 is the background.
    - Otherwise each colour is a segment that is named by it, such as "#ff0000", so that files are matched by colour.
    - A black and white mask that JPEG or smoothing has blurred is cut at half its height, with a warning.
    """
    mask = read_picture(path)
    values = sitk.GetArrayFromImage(mask.image)
    is_vector = mask.image.GetNumberOfComponentsPerPixel() > 1
    channels = without_idle_channels(np.moveaxis(values, -1, 0)) if is_vector else values[None]
    if len(channels) == 1:
        _label_greys(mask, channels[0], path)
        return mask
    if picture_format(path) == "JPEG":
        raise bad_input(path, "it is a colour JPEG, whose lossy compression has mixed the labels' colours", _EXACTLY)

    colours = _colours(channels, path)
    indices = palette_indices(path)
    if indices is not None and indices.shape == colours.shape:
        present, first = np.unique(indices, return_index=True)
        palette = dict(zip(present.tolist(), colours.ravel()[first].tolist(), strict=True))
        # A tracing program's palette has the background at index 0. One that was made to save space has any order.
        if _background(colours) in (None, palette.get(0)):
            mask.set_values(indices)
            mask.palette = {value: f"#{colour:06x}" for value, colour in palette.items() if value and colour != _CLEAR}
            return mask
    _label_colours(mask, colours, path)
    return mask


def _label_greys(mask: LoadedImage, grey: Array, path: Path) -> None:
    is_jpeg = picture_format(path) == "JPEG"
    if grey.dtype == np.uint8 and grey.any() and (is_jpeg or _is_blurred(grey)):
        cause = "JPEG's lossy compression" if is_jpeg else "noise, as from JPEG or from smoothing,"
        is_grey = (grey > _MOST_JPEG_ERROR) & (grey < 255 - _MOST_JPEG_ERROR)
        has_grey_patch = np.logical_and.reduce(_shifts(is_grey)).any()
        if grey.max() < 255 - _MOST_JPEG_ERROR or has_grey_patch:
            cause += " has mixed its grey levels, so they cannot be told apart as labels"
            raise bad_input(path, cause, _EXACTLY)
        grey = np.where(grey >= 128, np.uint8(255), np.uint8(0))
        mask.warnings.append(f"The mask was cut at half its brightness, since {cause} has blurred its black and white.")
    mask.set_values(grey)


def _is_blurred(grey: Array) -> bool:
    """Tell whether most grey levels are specks between black and a bright level. True labels fill areas or lines."""
    if grey.max() < 32:  # the numbers of a label map, which no blur turns into many
        return False
    levels = int(np.count_nonzero(np.bincount(grey.ravel())))
    return levels >= 4 and _count_specks(grey) >= levels / 2


def _count_specks(values: Array) -> int:
    """Count the values that lie in specks: most of their pixels have under two equal neighbours, of eight."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(1, 1), (1, 1)], mode="edge")
    equal = sum((shifted == values).astype(np.uint8) for shifted in _shifts(padded)) - 1  # less the pixel itself
    pixels = np.bincount(values.ravel())
    joined = np.bincount(values[equal >= 2], minlength=len(pixels))
    return int(np.count_nonzero(2 * joined < pixels))


def _shifts(values: Array) -> list[Array]:
    """Give the nine views of an array that make up the 3 x 3 neighbourhoods of its inner pixels."""
    rows, columns = values.shape[-2:]
    return [values[..., y : rows - 2 + y, x : columns - 2 + x] for y in range(3) for x in range(3)]


def _colours(channels: Array, path: Path) -> Array:
    """Give each pixel's colour as 0xRRGGBB, or `_CLEAR` where it has under half the greatest opacity."""
    if channels.dtype == np.uint16:
        channels = channels >> 8
    elif channels.dtype != np.uint8 or len(channels) > 4:
        raise bad_input(path, f"it has {len(channels)} values per pixel", "Save the mask as a greyscale PNG")
    red, green, blue = channels[:3] if len(channels) >= 3 else [channels[0]] * 3
    colours = red.astype(np.int32) << 16 | green.astype(np.int32) << 8 | blue
    if len(channels) in (2, 4):
        colours[channels[-1] < channels[-1].max() / 2] = _CLEAR
    return colours


def _background(colours: Array) -> int | None:
    """Find the background: what is transparent, or else black or white. None if it cannot be told.

    Where there are both it is black, unless white fills most of the edge. White alone must reach the edge.
    """
    if (colours == _CLEAR).any():
        return _CLEAR
    present = [colour for colour in (_BLACK, _WHITE) if (colours == colour).any()]
    edge = np.concatenate([colours[..., [0, -1], :].ravel(), colours[..., [0, -1]].ravel()])
    if len(present) == 2 and np.mean(edge == _WHITE) > 0.5:
        return None
    if present == [_WHITE] and not (edge == _WHITE).any():
        return None
    return present[0] if present else None


def _label_colours(mask: LoadedImage, colours: Array, path: Path) -> None:
    present = np.unique(colours)
    if len(present) > MOST_MASK_COLOURS:
        raise _mixed_colours(path, len(present))
    ranks = np.searchsorted(present, colours)
    if len(present) >= 4 and _count_specks(ranks) >= len(present) / 2:
        raise _mixed_colours(path, len(present))
    background = _background(colours)
    if background is None:
        cause = "it is in colour, and its background cannot be told from its labels"
        raise bad_input(path, cause, "Make the background black or transparent")

    palette = dict(enumerate((colour for colour in present.tolist() if colour != background), 1))
    label_of_rank = np.zeros(len(present), np.uint8)
    label_of_rank[present != background] = list(palette)
    mask.set_values(label_of_rank[ranks])
    for value, colour in palette.items():
        red, green, blue = (float(f"{channel / 255:.6g}") for channel in colour.to_bytes(3, "big"))  # as in .seg.nrrd
        mask.palette[value] = f"#{colour:06x}"
        mask.structures[value] = Structure(mask.palette[value], (red, green, blue))


def _mixed_colours(path: Path, count: int) -> InputError:
    cause = f"it has {count} colours, as after JPEG or smoothing, or in a scan with the labels drawn over it"
    return bad_input(path, cause, _EXACTLY)
