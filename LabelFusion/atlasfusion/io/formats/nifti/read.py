"""Reading: the files of an image, its voxels and their scale."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ....errors import bad_input
from ....geometry.grid import Array
from ....limits import MOST_CHANNELS, MOST_COMPONENTS
from ...paths import folded, image_suffix, require_file, stem, visible
from ..remembered import remember_header, remember_step
from ..voxel_data import is_gzip, read_values, require_within_limit, unpacked
from .analyze import ANALYZE_FIELDS, place_analyze
from .forms import GEOMETRY_FIELDS, place_by_forms
from .header import (
    COLOUR_BYTES,
    COMPLEX_DATATYPES,
    DATATYPES,
    INTENT_VECTOR,
    NIFTI_2,
    Header,
    damaged,
    is_analyze,
    is_single_file,
    parse_header,
)

NIFTI_SUFFIXES = (".nii", ".nii.gz", ".hdr", ".hdr.gz")


def header_file(path: Path) -> Path:
    """For the .img of a pair, its .hdr; for any other file, itself."""
    name, found, rest = path.name.lower().rpartition(".img")
    if found and rest in ("", ".gz") and path.is_file():
        return _beside(path, path.name[: len(name)], (".hdr", ".hdr.gz")) or path
    return path


def _beside(path: Path, name: str, suffixes: tuple[str, ...]) -> Path | None:
    """The neighbour with this name and the first of the suffixes that there is, in any case."""
    neighbours = visible(path.parent)
    files = [file for suffix in suffixes for file in neighbours if folded(file.name) == folded(name + suffix)]
    return min(files, key=lambda file: not file.name.startswith(name), default=None)


def read_nifti(path: Path) -> sitk.Image:
    """A .nii file, or the .hdr of a pair. A fourth or fifth axis becomes the pixel's components."""
    with unpacked(path, is_gzip(path)) as file:
        header = parse_header(file.read(NIFTI_2.itemsize), path)
    stored = _stored_values(header, path)
    slope, intercept = _scale(header)
    values = stored if (slope, intercept) == (1, 0) else _scaled(stored, slope, intercept)

    if _is_2d(header):
        values = values[0]
    has_components = values.shape[-1] > 1
    image = sitk.GetImageFromArray(values if has_components else values[..., 0], isVector=has_components)
    if stored.dtype.kind != "f" and values.dtype.kind == "f":
        remember_step(image, abs(slope))

    with np.errstate(all="ignore"):  # a damaged header is refused by what comes of it
        if not is_analyze(header):
            place_by_forms(image, header, path)
            remember_header(image, "nifti", {name: header[name].tolist() for name in GEOMETRY_FIELDS})
        elif place_analyze(image, header, path, _beside(path, stem(path), (".mat",))):
            remember_header(image, "analyze", {name: header[name].tolist() for name in ANALYZE_FIELDS})
    return image


def _sizes(header: Header, path: Path) -> list[int]:
    """Along all seven axes. Some programs write 0 for an axis that they do not use."""
    axes, *sizes = header["dim"].tolist()
    if not 0 < axes <= 7:
        raise damaged(path)
    sizes = [max(size, 1) for size in sizes[:axes]]
    require_within_limit(math.prod(sizes), path)
    time, *others = [*sizes[3:], 1]
    if time > MOST_CHANNELS or math.prod(sizes[3:]) > min(max(time, *others, 1), MOST_COMPONENTS):
        raise bad_input(path, f"its size is {' x '.join(map(str, sizes))}", "Give one 2D or 3D image")
    return sizes + [1] * (7 - axes)


def _stored_values(header: Header, path: Path) -> Array:
    """As (z, y, x, components)."""
    datatype = int(header["datatype"])
    start = float(header["vox_offset"])
    is_pair = image_suffix(path).startswith(".hdr")
    if datatype in COMPLEX_DATATYPES:
        raise bad_input(path, "its values are complex", "Give the magnitude image")
    if datatype not in DATATYPES | COLOUR_BYTES or not 0 <= start < 2**31 or is_pair == is_single_file(header):
        raise damaged(path)

    if is_pair:
        data = _beside(path, stem(path), (".img", ".img.gz"))
        if data is None:
            raise bad_input(path, f"its voxels, {stem(path)}.img, are missing", "Keep the two files together")
        require_file(data)
        packed = data.suffix.lower() == ".gz" and is_gzip(data)  # bare voxels may start with any bytes
    else:
        data = path
        packed = is_gzip(path)
        start = max(start, header.itemsize + 4)  # four bytes say whether extensions follow

    x, y, z, *others = _sizes(header, path)
    volumes = math.prod(others)
    colours = COLOUR_BYTES.get(datatype, 1)
    byte_order = header["sizeof_hdr"].dtype.str[0]
    kind = np.dtype(byte_order + DATATYPES.get(datatype, "u1"))
    values = read_values(data, packed, int(start), require_within_limit(x * y * z * volumes * colours, path), kind)
    return np.moveaxis(values.reshape(volumes, z, y, x, colours), 0, -2).reshape(z, y, x, -1)


def _scale(header: Header) -> tuple[float, float]:
    """The slope and intercept from stored to true values. A slope of 0 or NaN means that there is no scale."""
    slope = float(header["scl_slope"])
    intercept = float(header["scl_inter"])
    if not slope or not math.isfinite(slope) or int(header["datatype"]) in COLOUR_BYTES:
        return 1.0, 0.0
    return slope, intercept if math.isfinite(intercept) else 0.0


def _scaled(stored: Array, slope: float, intercept: float) -> Array:
    """Computed in double precision, a slice at a time, and kept in single unless the file has double."""
    values = np.empty(stored.shape, np.float64 if stored.dtype == np.float64 else np.float32)
    with np.errstate(all="ignore"):
        for z, plane in enumerate(stored):
            values[z] = plane.astype(np.float64) * slope + intercept
    return values


def _is_2d(header: Header) -> bool:
    """Components lie along the fifth axis, so a 2D image that has them is stored as one slice at z = 0."""
    axes, _, _, slices, *_ = header["dim"].tolist()
    if axes <= 2:
        return True
    if is_analyze(header) or header["intent_code"] != INTENT_VECTOR or slices > 1:
        return False
    return not header["srow"][2, [0, 1, 3]].any()
