"""FreeSurfer's .mgz and .mgh, through nibabel."""

from __future__ import annotations

import gzip
import math
import struct
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ...errors import bad_input
from ...geometry.frame import ras_affine, stored_grid
from .voxel_data import cut_short, inflated_size, is_gzip, require_within_limit, unpacked

MGH_SUFFIXES = (".mgz", ".mgh")
_HEADER_BYTES = 284
_WIDTHS = {0: 1, 1: 4, 3: 4, 4: 2, 10: 2}


def require_nibabel(path: Path) -> Any:
    try:
        import nibabel
    except ImportError:
        remedy = "Install it with 'pip install nibabel', or use NIfTI files"
        raise bad_input(path, "FreeSurfer's format needs the package nibabel", remedy) from None
    return nibabel


def read_mgh(path: Path) -> sitk.Image:
    nibabel, packed = require_nibabel(path), is_gzip(path)
    with unpacked(path, packed) as file:
        version, *shape, kind = struct.unpack(">6i", file.read(24).ljust(24, b"\0"))
        if version != 1 or min(shape) < 1 or kind not in _WIDTHS:
            raise bad_input(path, "it cannot be read as a FreeSurfer image", "Export it again")
        needed = _HEADER_BYTES + require_within_limit(math.prod(shape), path) * _WIDTHS[kind]
        if (inflated_size(path, 0, needed) if packed else path.stat().st_size) < needed:
            raise cut_short(path)
        file.seek(0)
        with np.errstate(all="ignore"):
            stored = nibabel.MGHImage.from_stream(file)
        values = np.asarray(stored.dataobj).reshape(shape, order="F").transpose(2, 1, 0, 3)
    affine = np.diag([-1, -1, 1, 1]) @ stored.affine
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine)) <= 1e-3 * spacing.prod():
        raise bad_input(path, "its orientation or voxel size is damaged", "Correct its header")
    values = values.astype(values.dtype.newbyteorder("="), order="C")
    image = sitk.GetImageFromArray(values if shape[3] > 1 else values[..., 0], isVector=shape[3] > 1)
    image.SetSpacing(spacing.tolist())
    image.SetDirection((affine[:3, :3] / spacing).ravel().tolist())
    image.SetOrigin(affine[:3, 3].tolist())
    return image


def write_mgh(path: Path, image: sitk.Image, packed: bool) -> None:
    values = sitk.GetArrayViewFromImage(image).reshape(*stored_grid(image).shape, -1).transpose(2, 1, 0, 3)
    if values.dtype not in (np.uint8, np.int16):  # FreeSurfer has only four types
        values = values.astype(np.float32 if values.dtype.kind == "f" or values.max() >= 2**31 else np.int32)
    stored = require_nibabel(path).MGHImage(values if values.shape[3] > 1 else values[..., 0], ras_affine(image))
    path.write_bytes(gzip.compress(stored.to_bytes(), 3, mtime=0) if packed else stored.to_bytes())
