"""A folder of DICOM files as one volume. Of the headers, only the geometry is kept."""

from __future__ import annotations

import contextlib
import math
import re
from collections import Counter
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ....errors import bad_input
from ....geometry.frame import WARNING, metadata
from ....geometry.grid import Array
from ...paths import visible
from ..itk_io import read_header
from ..voxel_data import cut_short, require_within_limit
from .folders import is_dicom, slice_files

_SERIES, _POSITION, _ORIENTATION, _PIXEL_SIZE = "0020|000e", "0020|0032", "0020|0037", "0028|0030"
_TITLE = ("0020|0011", "0008|0060", "0008|103e")
_PIXELS = re.compile(rb"\xe0\x7f\x10\0(?:O[BW]\0\0)?(....)", re.DOTALL)
_BIG_ENDIAN, _DEFLATED, _LAST_FRAGMENT = (
    b"1.2.840.10008.1.2.2\0",
    b"1.2.840.10008.1.2.1.99",
    b"\xfe\xff\xdd\xe0\0\0\0\0",
)
_CONVERT = "Load it in Slicer's DICOM module, or convert it to NIfTI first"


def read_dicom_file(path: Path) -> sitk.Image:
    """A file that is a whole image."""
    header = _header(path, path)
    for other in filter(is_dicom, visible(path.parent) if header.GetSize()[2] == 1 else ()):
        with contextlib.suppress(RuntimeError):
            if not other.samefile(path) and _tag(read_header(other, "GDCMImageIO"), _SERIES) == _tag(header, _SERIES):
                raise bad_input(path, "it is one slice of a DICOM series", "Give the series' folder")
    return _volume({header: path}, path)


def read_series(folder: Path) -> sitk.Image:
    # Scanners put the patient's name or a UID in a slice's file name, and a message may end up in the report.
    files = slice_files(folder)
    places = [f"{folder}, DICOM file {number} of {len(files)} by name" for number in range(1, len(files) + 1)]
    headers: dict[sitk.ImageFileReader, object] = {
        _header(f, place): place for f, place in zip(files, places, strict=True)
    }
    series = Counter(_tag(header, _SERIES) for header in headers)
    if len(series) > 1:
        titles = {_tag(h, _SERIES): " ".join(filter(None, (_tag(h, key) for key in _TITLE))) for h in headers}
        listed = "; ".join(f"series {titles[key]}, {count} file(s)" for key, count in series.most_common(30))
        raise bad_input(
            folder, f"it holds {len(series)} DICOM series ({listed})", "Put the one to use in a folder of its own"
        )
    return _volume(headers, folder)


def _header(path: Path, where: object) -> sitk.ImageFileReader:
    try:
        return read_header(path, "GDCMImageIO")
    except RuntimeError:
        raise bad_input(where, "it is damaged, or holds no image", "Copy it again, or move it away") from None


def _tag(header: sitk.ImageFileReader, key: str) -> str:
    return metadata(header, key).strip(" \0")


def _volume(places: dict[sitk.ImageFileReader, object], source: Path) -> sitk.Image:
    """`places` says how a message names each file."""
    headers = list(places)
    require_within_limit(sum(math.prod(header.GetSize()) for header in headers), source)
    if "MOSAIC" in _tag(headers[0], "0008|0008"):
        raise bad_input(source, "its slices are tiled into a mosaic", _CONVERT)
    headers, step = _stacked(headers, source) if len(headers) > 1 else (headers, headers[0].GetSpacing()[2])
    first = headers[0]
    # Each slice may have a scale of its own, and the first one's pixel type need not hold the others.
    values = np.concatenate([_pixels(header, places[header]) for header in headers])
    image = sitk.GetImageFromArray(values, isVector=first.GetNumberOfComponents() > 1)
    image.SetOrigin(first.GetOrigin())
    image.SetDirection(first.GetDirection())
    image.SetSpacing((*first.GetSpacing()[:2], step))
    if first.GetSize()[2] > 1:
        image.SetMetaData(WARNING, "The frames of this DICOM file were taken to be evenly spaced slices, in order.")
    elif not _tag(first, _PIXEL_SIZE):
        image.SetMetaData(WARNING, "The DICOM header has no calibrated pixel size, so volumes may be wrong.")
    return image


def _stacked(headers: list[sitk.ImageFileReader], folder: Path) -> tuple[list[sitk.ImageFileReader], float]:
    """In the order of their positions, which must be those of a regular grid; and the distance between them."""
    first = headers[0]
    for header in headers:
        alike = np.allclose(header.GetDirection(), first.GetDirection(), atol=1e-3) and np.allclose(
            header.GetSpacing()[:2], first.GetSpacing()[:2], rtol=1e-3
        )
        if not (_tag(header, _POSITION) and _tag(header, _ORIENTATION)) or header.GetSize()[2] > 1:
            raise bad_input(folder, "its files are not slices that each have a position", _CONVERT)
        if not alike or (header.GetSize(), header.GetNumberOfComponents()) != (
            first.GetSize(),
            first.GetNumberOfComponents(),
        ):
            raise bad_input(folder, "its slices differ in size or orientation, as where one is a localizer", _CONVERT)
    places = (np.array([header.GetOrigin() for header in headers]) - first.GetOrigin()) @ np.reshape(
        first.GetDirection(), (3, 3)
    )
    order = np.argsort(places[:, 2], kind="stable")
    gaps = np.diff(places[order, 2])
    if not gaps.min() > 1e-3:
        raise bad_input(folder, "several slices lie in one place, as of several echoes or time points", _CONVERT)
    if np.abs(np.cumsum(gaps - gaps.mean())).max() > 0.1 * gaps.mean():
        cause = f"its slices lie {gaps.min():.3g} to {gaps.max():.3g} mm apart, so some may be missing"
        raise bad_input(folder, cause, "Copy the whole series, or resample it in Slicer")
    if (np.ptp(places[:, :2], axis=0) > 0.5 * np.array(first.GetSpacing()[:2])).any():
        raise bad_input(folder, "its slices are sheared, as by a tilted gantry", _CONVERT)
    return [headers[k] for k in order], float(gaps.mean())


def _pixels(header: sitk.ImageFileReader, where: object) -> Array:
    with contextlib.suppress(RuntimeError):
        if _is_whole(header):
            return sitk.GetArrayFromImage(header.Execute())
    raise cut_short(where)


def _is_whole(header: sitk.ImageFileReader) -> bool:
    """GDCM would pad what is missing."""
    data, bits = Path(header.GetFileName()).read_bytes(), _tag(header, "0028|0100")
    needed = math.prod(header.GetSize()) * (int(bits) if bits.isdecimal() else 8) // 8
    if _DEFLATED in data[:512] or _BIG_ENDIAN in data[:512]:
        return _DEFLATED in data[:512] or len(data) > needed
    for match in _PIXELS.finditer(data):
        compressed, length = match[1] == b"\xff" * 4, int.from_bytes(match[1], "little")
        if _LAST_FRAGMENT in data[-4096:] if compressed else needed <= length <= len(data) - match.end():
            return True
    return False
