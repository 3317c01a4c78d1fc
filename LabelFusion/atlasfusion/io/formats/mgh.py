"""FreeSurfer's .mgz and .mgh, through nibabel."""

from __future__ import annotations

import gzip
import struct
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ...errors import bad_input
from ...geometry.frame import add_warning, ras_affine, stored_grid
from ...geometry.grid import Array, translation
from .placement import place
from .voxel_data import is_gzip, read_values, require_one_image, unpacked

MGH_SUFFIXES = (".mgz", ".mgh")
_HEADER_BYTES = 284
_START = struct.Struct(">7ih")  # version, width, height, depth, frames, type, degrees of freedom, goodRASFlag
_TYPES = {0: ">u1", 1: ">i4", 3: ">f4", 4: ">i2", 10: ">u2"}


def require_nibabel(path: Path) -> Any:
    """The package, or a refusal of the file that needs it."""
    try:
        import nibabel
    except ImportError:
        remedy = "Install it with 'pip install nibabel', or use NIfTI files"
        raise bad_input(path, "this format needs the package nibabel", remedy) from None
    return nibabel


def read_mgh(path: Path) -> sitk.Image:
    """Frames become the pixel's components."""
    nibabel = require_nibabel(path)
    packed = is_gzip(path)
    with unpacked(path, packed) as file:
        header = file.read(_HEADER_BYTES).ljust(_HEADER_BYTES, b"\0")
    version, *shape, kind, _, good_ras_flag = _START.unpack_from(header)
    # The version's lowest byte is the format's. Newer versions of FreeSurfer keep the intent, such as labels, above it.
    if version & 0xFF != 1 or min(shape) < 1 or kind not in _TYPES:
        raise bad_input(path, "it cannot be read as a FreeSurfer image", "Export it again")

    count = require_one_image(shape[:3], shape[3], path)
    frames = read_values(path, packed, _HEADER_BYTES, count, np.dtype(_TYPES[kind])).reshape(shape[::-1])
    if len(frames) > 1:
        image = sitk.GetImageFromArray(np.moveaxis(frames, 0, -1), isVector=True)
    else:
        image = sitk.GetImageFromArray(frames[0], isVector=False)

    if good_ras_flag > 0:
        fields = nibabel.freesurfer.mghformat.MGHHeader
        with np.errstate(all="ignore"):
            affine = fields(header[: fields.template_dtype.itemsize], check=False).get_affine()
        place(image, affine.astype(float), path)
    else:
        place(image, _coronal_affine(shape[:3]), path)
        add_warning(image, "The file has no orientation or voxel size. It counts as coronal and 1 mm.")
    return image


def _coronal_affine(size: list[int]) -> Array:
    """FreeSurfer's default: axes to the left, inferior and anterior, about the centre. nibabel's is turned from it."""
    axes = np.array([[-1.0, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 1]])
    return axes @ translation([-length / 2 for length in size])


def write_mgh(path: Path, image: sitk.Image, packed: bool) -> None:
    """In the smallest of FreeSurfer's four types that holds the values."""
    values = sitk.GetArrayViewFromImage(image).reshape(*stored_grid(image).shape, -1).transpose(2, 1, 0, 3)
    if values.dtype not in (np.uint8, np.int16):
        values = values.astype(np.float32 if values.dtype.kind == "f" or values.max() >= 2**31 else np.int32)
    if values.shape[3] == 1:
        values = values[..., 0]
    data = require_nibabel(path).MGHImage(values, ras_affine(image)).to_bytes()
    path.write_bytes(gzip.compress(data, 3, mtime=0) if packed else data)
