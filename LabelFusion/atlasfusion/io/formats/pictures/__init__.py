"""PNG, TIFF, JPEG, BMP and GIF, as scans and as masks."""

from ...paths import PICTURE_SUFFIXES
from .masks import palette_of, read_mask
from .read import read_picture, without_idle_channels
from .tiff import is_stack, is_tiff

__all__ = [
    "PICTURE_SUFFIXES",
    "is_stack",
    "is_tiff",
    "palette_of",
    "read_mask",
    "read_picture",
    "without_idle_channels",
]
