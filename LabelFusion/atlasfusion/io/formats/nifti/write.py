"""Writing, with the very header fields of the scan where the image still lies on its grid."""

from __future__ import annotations

import contextlib
import gzip
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ....geometry.frame import ras_affine, stored_grid
from ....geometry.grid import Array
from ...paths import image_suffix, stem
from ..remembered import remembered_header
from .forms import fields_for
from .header import ANALYZE, DATATYPES, INTENT_VECTOR, NIFTI_1, NIFTI_2

_LONGEST_AXIS_OF_NIFTI_1 = 2**15 - 1
_ANALYZE_TYPES = ("uint8", "int16", "int32", "float32", "float64")


def write_nifti(path: Path, image: sitk.Image) -> None:
    """As NIfTI-1, which all programs read, unless an axis is too long for it. An Analyze scan's .hdr stays Analyze."""
    values = sitk.GetArrayViewFromImage(image).reshape(*stored_grid(image).shape, -1)
    suffix = image_suffix(path)
    is_pair = suffix.startswith(".hdr")
    analyze = remembered_header(image, "analyze")
    if is_pair and analyze and values.shape[-1] == 1:
        if values.dtype.name not in _ANALYZE_TYPES:
            values = values.astype(np.int32 if values.max() < 2**31 else np.float64)
        header = _header(ANALYZE, values, image.GetDimension(), analyze)
    else:
        header = _nifti_header(image, values, is_pair)

    planes = [plane for component in np.moveaxis(values, -1, 0) for plane in component]
    packed = suffix.endswith(".gz")
    if is_pair:
        ending = suffix.replace(".hdr", ".img")
        if path.name.endswith(suffix.upper()):  # other programs look for the voxels under the same case
            ending = ending.upper()
        _write(path.with_name(stem(path) + ending), packed, b"", planes)
        _write(path, packed, header, [])
    else:
        no_extensions = bytes(4)
        _write(path, packed, header + no_extensions, planes)


def _nifti_header(image: sitk.Image, values: Array, is_pair: bool) -> bytes:
    fields = remembered_header(image, "nifti") or fields_for(ras_affine(image))
    if max(values.shape) > _LONGEST_AXIS_OF_NIFTI_1:
        layout = NIFTI_2
        fields["magic"] = (b"ni2" if is_pair else b"n+2") + b"\0\r\n\x1a\n"
    else:
        layout = NIFTI_1
        fields["magic"] = b"ni1" if is_pair else b"n+1"
        fields["xyzt_units"] &= 0xFF
    if not is_pair:
        fields["vox_offset"] = layout.itemsize + 4
    if values.shape[-1] > 1:
        fields["intent_code"] = INTENT_VECTOR
    return _header(layout, values, image.GetDimension(), fields)


def _header(layout: np.dtype[Any], values: Array, dimension: int, fields: dict[str, Any]) -> bytes:
    """For `values` as (z, y, x, components), in this computer's byte order."""
    z, y, x, components = values.shape
    data = bytearray(layout.itemsize)
    header: Array = np.ndarray((), layout, data)
    header["sizeof_hdr"] = layout.itemsize
    header["dim"] = [5 if components > 1 else dimension, x, y, z, 1, components, 1, 1]
    header["datatype"] = next(code for code, kind in DATATYPES.items() if np.dtype(kind) == values.dtype)
    header["bitpix"] = 8 * values.itemsize
    header["scl_slope"] = 1
    if layout != NIFTI_2:
        header["regular"] = b"r"
    for name, value in fields.items():
        header[name] = value
    return bytes(data)


def _write(path: Path, packed: bool, header: bytes, planes: list[Array]) -> None:
    """Without a name or a time in the gzip header, so that the same image gives the same bytes."""
    with (
        path.open("wb") as plain,
        gzip.GzipFile("", "wb", 3, plain, mtime=0) if packed else contextlib.nullcontext(plain) as file,
    ):
        file.write(header)
        for plane in planes:
            file.write(plane.tobytes())
