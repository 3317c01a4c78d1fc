"""Reading and writing images, in whichever format a name says."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import SimpleITK as sitk

from ...errors import bad_input
from ...geometry.frame import stored_grid
from ...geometry.grid import Array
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
from .foreign import refusal, require_package
from .guard import guarded
from .masks import read_mask
from .mgh_minc import MGH_SUFFIXES, MINC_SUFFIXES, read_mgh, read_minc, write_mgh
from .nifti import NIFTI_SUFFIXES, header_file, read_nifti, write_nifti
from .nrrd_meta import META_SUFFIXES, NRRD_SUFFIXES, is_plain_nrrd, read_meta, read_nrrd, write_nrrd_or_meta
from .pictures import is_stack, picture_format, read_picture, without_idle_channels, write_picture
from .reading import LoadedImage, as_2d_or_3d, itk_reading, plausible_header

ImageSource: TypeAlias = PathLike | sitk.Image


def describe(source: ImageSource, role: str) -> str:
    """Name an input for a message: by its path, or else by its role."""
    return role if isinstance(source, sitk.Image) else str(source)


def load_image(source: ImageSource, role: str = "The image", as_labels: bool = False) -> LoadedImage:
    """Read a 2D or 3D image from a file or a DICOM folder. Channels, or a fourth axis, become the pixel's components.

    With `as_labels`, a picture is read as a mask, and the round-off of a scaled file is undone.
    """
    loaded = LoadedImage(source) if isinstance(source, sitk.Image) else _read_file(Path(source), as_labels)
    loaded.image = as_2d_or_3d(loaded.image, describe(source, role))
    if as_labels and 0 < loaded.scale_step < 1:
        # nibabel, SPM and MINC tools stretch values over the stored type's range, so label 1 of 2 comes back as 1.004.
        values = sitk.GetArrayViewFromImage(loaded.image)
        whole = np.round(values)
        if np.abs(values - whole).max() <= min(0.51 * loaded.scale_step, 0.49):
            loaded.set_values(whole)
    return loaded


def read_image(source: ImageSource, role: str = "The image") -> sitk.Image:
    """As `load_image`, but give the image alone, without any warning about its file."""
    return load_image(source, role).image


def _read_file(path: Path, as_labels: bool) -> LoadedImage:
    """Choose the reader. Compiled ones that a damaged file can crash are `guarded`; plain, common files are not."""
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
            read = read_mask if as_labels else read_picture
            return guarded(read, path) if picture_format(path) == "TIFF" else read(path)
        if suffix in META_SUFFIXES:
            return guarded(read_meta, path)
        if suffix in MINC_SUFFIXES:
            return guarded(read_minc, path)
        return guarded(read_dicom_file if is_dicom(path) else _read_other, path)


def _read_other(path: Path) -> LoadedImage:
    """Read any other format that ITK knows, such as GIPL, MRC and VTK."""
    doubt = "The file's format may not keep the orientation or the unit of length; check both."
    return LoadedImage(plausible_header(path, "").Execute(), warnings=[doubt])


def components(image: sitk.Image) -> Array:
    """Copy the voxels as (components, z, y, x)."""
    return np.moveaxis(sitk.GetArrayFromImage(image).reshape(*stored_grid(image).shape, -1), -1, 0)


def content_hash(image: sitk.Image) -> str:
    """Give the SHA-256 of the voxels and the geometry, which is the same whatever the file's format or compression."""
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
    """Give the scan's own suffix, as it is spelled, if labels can be written in that format without loss."""
    suffix = image_suffix(scan)
    if suffix in UNWRITTEN_SUFFIXES:
        return ".png" if suffix in PICTURE_SUFFIXES else ".nii.gz"
    if not suffix or (suffix in PICTURE_SUFFIXES and is_stack(scan)):
        return ".nii.gz"
    return scan.name[-len(suffix) :]


def require_written_format(path: Path) -> None:
    """Refuse the name of an output in a format that is only read, or whose package is missing."""
    suffix = image_suffix(path)
    if suffix in UNWRITTEN_SUFFIXES:
        cause = "JPEG's lossy compression would change the labels" if "jp" in suffix else f"{suffix} is only read"
        raise bad_input(path, cause, f"Use a name that ends in {result_suffix(path)}")
    if suffix in NIFTI_SUFFIXES + MGH_SUFFIXES:
        require_package(path, "nibabel")


def write_image(path: Path, image: sitk.Image) -> None:
    """Write in the format of the name's suffix, whole or not at all."""
    require_written_format(path)
    suffix = image_suffix(path)
    with written_whole(path) as draft:
        if suffix in NIFTI_SUFFIXES:
            write_nifti(draft, image)
        elif suffix in MGH_SUFFIXES:
            write_mgh(draft, image)
        else:
            lower = draft.with_name(stem(draft) + suffix)  # ITK knows suffixes in lower case only
            if suffix in NRRD_SUFFIXES + META_SUFFIXES:
                write_nrrd_or_meta(lower, image)
            else:
                write_picture(lower, image)
            if lower.name != draft.name:
                move(lower, draft)
