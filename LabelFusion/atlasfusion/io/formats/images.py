"""Reading and writing images, in whichever format a name says."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import SimpleITK as sitk

from ...errors import bad_input
from ...geometry.frame import stored_grid
from ...geometry.grid import Array
from ...limits import MOST_CHANNELS, MOST_COMPONENTS
from ..paths import (
    PICTURE_SUFFIXES,
    UNWRITTEN_SUFFIXES,
    PathLike,
    image_suffix,
    move,
    require_file,
    stem,
    written_whole,
)
from .dicom.folders import is_dicom, is_series
from .dicom.series import read_dicom_file, read_series
from .foreign import refusal
from .guard import guarded
from .itk_io import itk_reading, read_other
from .mgh import MGH_SUFFIXES, read_mgh, write_mgh
from .minc import MINC_SUFFIXES, read_minc
from .nifti.read import NIFTI_SUFFIXES, header_file, read_nifti
from .nifti.write import write_nifti
from .nrrd_meta import META_SUFFIXES, NRRD_SUFFIXES, is_plain_nrrd, read_meta, read_nrrd, write_nrrd_or_meta
from .pictures.masks import read_mask
from .pictures.read import read_picture, without_idle_channels
from .pictures.tiff import is_stack, is_tiff
from .pictures.write import write_picture
from .remembered import with_values, with_whole_numbers

ImageSource: TypeAlias = PathLike | sitk.Image
Reader: TypeAlias = Callable[[Path], sitk.Image]


def describe(source: ImageSource, role: str) -> str:
    """How a message names an input."""
    return role if isinstance(source, sitk.Image) else str(source)


def read_image(source: ImageSource, role: str = "The image") -> sitk.Image:
    """A 2D or 3D image, from a file or a DICOM folder. Channels, or a fourth axis, become the pixel's components."""
    image = source if isinstance(source, sitk.Image) else _read_file(Path(source), read_picture)
    return _usable(image, describe(source, role))


def read_labels(source: ImageSource, role: str = "The labels") -> sitk.Image:
    """As `read_image`, for a label map: a picture is read as a mask, and the round-off of a scaled file is undone."""
    image = source if isinstance(source, sitk.Image) else _read_file(Path(source), read_mask)
    return with_whole_numbers(_usable(image, describe(source, role)))


def _read_file(path: Path, picture_reader: Reader) -> sitk.Image:
    """Compiled readers that a damaged file can crash are `guarded`. Plain files of common formats are spared it."""
    with itk_reading(path):
        if is_series(path):
            return guarded(read_series, path)
    path = header_file(path)
    suffix = image_suffix(path)
    if not suffix and path.exists() and not is_dicom(path) and (error := refusal(path)):
        raise error
    require_file(path)

    with itk_reading(path):
        if suffix in NIFTI_SUFFIXES:
            return read_nifti(path)
        if suffix in NRRD_SUFFIXES:
            return read_nrrd(path) if is_plain_nrrd(path) else guarded(read_nrrd, path)
        if suffix in MGH_SUFFIXES:
            return read_mgh(path)
        if suffix in PICTURE_SUFFIXES:
            return guarded(picture_reader, path) if is_tiff(path) else picture_reader(path)
        if suffix in META_SUFFIXES:
            return guarded(read_meta, path)
        if suffix in MINC_SUFFIXES:
            return guarded(read_minc, path)
        return guarded(read_dicom_file if is_dicom(path) else read_other, path)


def _usable(image: sitk.Image, name: str) -> sitk.Image:
    size = " x ".join(map(str, image.GetSize()))
    if image.GetDimension() > 3:
        image = _volumes_as_components(image)
    long_axes = [length for length in image.GetSize() if length > 1]
    if image.GetDimension() > 3 or len(long_axes) < 2 or image.GetNumberOfComponentsPerPixel() > MOST_COMPONENTS:
        raise bad_input(name, f"its size is {size}", "Give one 2D or 3D image")
    if "complex" in image.GetPixelIDTypeAsString():
        raise bad_input(name, "its values are complex", "Give the magnitude image")
    if not np.isfinite(stored_grid(image).affine).all():
        raise bad_input(name, "its origin or voxel size is not a number", "Correct its header")
    return image


def _volumes_as_components(image: sitk.Image) -> sitk.Image:
    """An image of over three axes as one of three, unless it has too many volumes or components of its own."""
    x, y, z, *others = image.GetSize()
    count = int(np.prod(others))
    if count > min(max(others), MOST_CHANNELS) or image.GetNumberOfComponentsPerPixel() > 1:
        return image
    volumes = sitk.GetArrayViewFromImage(image).reshape(count, z, y, x)
    first = image[(slice(None),) * 3 + (0,) * len(others)]
    return with_values(first, np.moveaxis(volumes, 0, -1) if count > 1 else volumes[0], remembering=image)


def components(image: sitk.Image) -> Array:
    """A copy of the voxels as (components, z, y, x)."""
    return np.moveaxis(sitk.GetArrayFromImage(image).reshape(*stored_grid(image).shape, -1), -1, 0)


def content_hash(image: sitk.Image) -> str:
    """SHA-256 of the voxels and the geometry, so the same whatever the file's format or compression."""
    affine = stored_grid(image).affine.round(5) + 0.0  # the sum turns -0.0 into 0.0
    digest = hashlib.sha256(np.ascontiguousarray(sitk.GetArrayViewFromImage(image)).data)
    digest.update(repr((image.GetSize(), image.GetPixelID(), affine.tolist())).encode())
    return digest.hexdigest()


def scan_hash(channels: Sequence[sitk.Image]) -> str:
    """As `content_hash`, for all of a scan's files together."""
    return hashlib.sha256("".join(map(content_hash, channels)).encode()).hexdigest()


def channels_of(image: sitk.Image, source: ImageSource) -> Array:
    """As `components`, less those of a picture that say nothing."""
    is_picture = not isinstance(source, sitk.Image) and image_suffix(source) in PICTURE_SUFFIXES
    return without_idle_channels(components(image)) if is_picture else components(image)


def result_suffix(scan: Path) -> str:
    """The scan's own suffix, as it is spelled, if labels can be written in that format without loss."""
    suffix = image_suffix(scan)
    if suffix in UNWRITTEN_SUFFIXES:
        return ".png" if suffix in PICTURE_SUFFIXES else ".nii.gz"
    if not suffix or (suffix in PICTURE_SUFFIXES and is_stack(scan)):
        return ".nii.gz"
    return scan.name[-len(suffix) :]


def require_written_format(path: Path) -> None:
    """Refuse the name of an output in a format that is only read."""
    suffix = image_suffix(path)
    if suffix in UNWRITTEN_SUFFIXES:
        cause = "JPEG's lossy compression would change the labels" if "jp" in suffix else f"{suffix} is only read"
        raise bad_input(path, cause, f"Use a name that ends in {result_suffix(path)}")


def write_image(path: Path, image: sitk.Image) -> None:
    """In the format of the name's suffix, whole or not at all."""
    require_written_format(path)
    suffix = image_suffix(path)
    with written_whole(path) as draft:
        if suffix in NIFTI_SUFFIXES:
            write_nifti(draft, image)
        elif suffix in MGH_SUFFIXES:
            write_mgh(draft, image, packed=suffix == ".mgz")
        else:
            lower = draft.with_name(stem(draft) + suffix)  # ITK knows suffixes in lower case only
            if suffix in NRRD_SUFFIXES + META_SUFFIXES:
                write_nrrd_or_meta(lower, image)
            else:
                write_picture(lower, image)
            if lower.name != draft.name:
                move(lower, draft)
