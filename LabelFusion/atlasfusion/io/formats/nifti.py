"""NIfTI and Analyze. Left alone, ITK turns NaN into 0, pads a truncated file, and may read a namesake's voxels."""

from __future__ import annotations

import contextlib
import gzip
import math
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ...errors import InputError, bad_input
from ...geometry.grid import Array
from ..paths import folded, image_suffix, require_file, stem, visible
from .itk_io import read_header
from .nifti_header import HEADER_BYTES, is_analyze, parse_header, with_forms_of
from .voxel_data import CHUNK, cut_short, is_gzip, require_within_limit, unpacked

NIFTI_SUFFIXES = (".nii", ".nii.gz", ".hdr")
_WIDTHS = {2: 1, 4: 2, 8: 4, 16: 4, 32: 8, 64: 8, 128: 3, 256: 1, 512: 2, 768: 4, 1024: 8, 1280: 8, 1792: 16, 2304: 4}
_FLOATS = (16, 64)


def header_file(path: Path) -> Path:
    """For the .img of a pair, its .hdr; for any other file, itself."""
    name, dot, rest = path.name.lower().rpartition(".img")
    if dot and rest in ("", ".gz") and path.is_file():
        return _beside(path, path.name[: len(name)], (".hdr",)) or path
    return path


def _beside(path: Path, name: str, suffixes: tuple[str, ...]) -> Path | None:
    files = [p for suffix in suffixes for p in visible(path.parent) if folded(p.name) == folded(name + suffix)]
    return min(files, key=lambda file: not file.name.startswith(name), default=None)


def read_nifti(path: Path) -> tuple[sitk.Image, Array]:
    """The image, and its header."""
    header, data, lost = _checked(path)
    with _plainly_named(path, data) as name:
        image = read_header(name, "NiftiImageIO").Execute()
    slope, intercept = np.nan_to_num(header["scale"], posinf=0, neginf=0).tolist()
    shift = intercept if not slope and not is_analyze(header) else 0  # no slope means no scale, but ITK adds this
    if not shift and not len(lost):
        return image, header
    array, count = sitk.GetArrayFromImage(image) - shift, image.GetNumberOfComponentsPerPixel()
    if len(lost):
        array.reshape(-1, count)[lost % image.GetNumberOfPixels(), lost // image.GetNumberOfPixels()] = np.nan
    restored = sitk.GetImageFromArray(array, isVector=count > 1)
    restored.CopyInformation(image)
    return restored, header


def _checked(path: Path) -> tuple[Array, Path, Array]:
    """Read the file through. Gives its header, the file of its voxels, and the flat positions of NaN and infinity."""
    with unpacked(path, is_gzip(path)) as file:
        header = parse_header(file.read(HEADER_BYTES), path)
    (axes, *sizes), kind, start = header["dim"].tolist(), int(header["datatype"]), float(header["offset"])
    pair = image_suffix(path) == ".hdr"
    if not (data := _beside(path, stem(path), (".img", ".img.gz")) if pair else path):
        raise bad_input(path, f"its voxels, {stem(path)}.img, are missing", "Keep the two files together")
    require_file(data)
    if not (0 < axes <= 7 and kind in _WIDTHS and 0 <= start < 2**31) or pair == (header["magic"].item() == b"n+1"):
        raise bad_input(path, "it cannot be read as an image (its header is damaged)", "Copy or export it again")
    count, width = require_within_limit(math.prod(max(n, 1) for n in sizes[:axes]), path), _WIDTHS[kind]
    found, done = [np.zeros(0, np.intp)], 0
    with unpacked(data, is_gzip(data) and (not pair or data.suffix.lower() == ".gz")) as file:
        file.seek(int(start if pair else max(start, HEADER_BYTES)))
        while done < count and (chunk := file.read(min(count - done, CHUNK) * width)):
            if kind in _FLOATS:
                values = np.frombuffer(chunk, f"{header['offset'].dtype.str[0]}f{width}", len(chunk) // width)
                found.append(done + np.flatnonzero(~np.isfinite(values)))
            done += len(chunk) // width
        file.read(1)  # reaching the end makes gzip verify its checksum
    if done < count:
        raise cut_short(data)
    return header, data, np.concatenate(found)


@contextlib.contextmanager
def _plainly_named(path: Path, data: Path) -> Iterator[Path]:
    """ITK seeks the voxels by the name's stem, and tells compression by its suffix. So a.nii would serve a.nii.gz."""
    if data == path:
        names = {path: ".nii.gz" if is_gzip(path) else ".nii"}
    else:
        names = {path: ".hdr", data: ".img.gz" if data.suffix.lower() == ".gz" else ".img"}
    rivals = {".nii", ".img"} - set(names.values())
    if all(file.name == stem(path) + suffix for file, suffix in names.items()) and not any(
        path.with_name(stem(path) + suffix).exists() for suffix in rivals
    ):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="atlasfusion-") as folder:
        for file, suffix in names.items():
            try:
                Path(folder, "image" + suffix).symlink_to(file.absolute())
            except OSError:  # Windows lets few users make links
                shutil.copyfile(file, Path(folder, "image" + suffix))
        yield Path(folder, "image" + names[path])


def require_unsheared(path: Path, image: sitk.Image) -> None:
    direction = np.reshape(image.GetDirection(), (image.GetDimension(), -1))
    if not np.allclose(direction.T @ direction, np.eye(len(direction)), atol=1e-3):
        raise bad_input(path, "the scan's grid is sheared, which NIfTI would lose", "Use a name that ends in .nrrd")


def finish_nifti(path: Path, image: sitk.Image) -> None:
    """Give a file that ITK has just written the scan's own forms. ITK does not report running out of disk."""
    try:
        _checked(path)
    except InputError:
        raise OSError("only part of it reached the disk") from None
    packed = is_gzip(path)
    with gzip.open(path) if packed else path.open("rb") as file:
        written = file.read(HEADER_BYTES)
        if (header := with_forms_of(image, written, path)) == written:
            return
        with (
            (again := path.with_name(".again")).open("wb") as plain,
            gzip.GzipFile("", "wb", 3, plain, 0) if packed else contextlib.nullcontext(plain) as target,
        ):
            target.write(header)
            shutil.copyfileobj(file, target, CHUNK)
    again.replace(path)
