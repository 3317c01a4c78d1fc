"""Reading and writing images."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import TypeAlias

import numpy as np
import SimpleITK as sitk

from ...errors import bad_input
from ...geometry.frame import FORMS, WARNING, stored_grid
from ...geometry.grid import Array
from ...limits import MOST_CHANNELS
from ..paths import PathLike, image_suffix, require_file, stem, written_whole
from .dicom.folders import is_dicom, is_series
from .dicom.series import read_dicom_file, read_series
from .itk_io import claimed_values, itk_name, itk_reading, read_header
from .mgh import MGH_SUFFIXES, read_mgh, write_mgh
from .nifti import NIFTI_SUFFIXES, finish_nifti, header_file, read_nifti, require_unsheared
from .nifti_header import remember_forms
from .nrrd_meta import META_SUFFIXES, NRRD_SUFFIXES, read_meta, read_nrrd
from .pictures import PICTURE_SUFFIXES, read_picture, without_idle_channels

ImageSource: TypeAlias = PathLike | sitk.Image

_READERS = {
    **dict.fromkeys(NRRD_SUFFIXES, read_nrrd),
    **dict.fromkeys(META_SUFFIXES, read_meta),
    **dict.fromkeys(MGH_SUFFIXES, read_mgh),
    **dict.fromkeys(PICTURE_SUFFIXES, read_picture),
}


def describe(source: ImageSource, role: str) -> str:
    """How a message names an input."""
    return role if isinstance(source, sitk.Image) else str(source)


def read_image(source: ImageSource, role: str = "The image") -> sitk.Image:
    """A 2D or 3D image, from a file or a DICOM folder. Channels, or a fourth axis, become the pixel's components."""
    return _usable(source if isinstance(source, sitk.Image) else _read_file(Path(source)), describe(source, role))


def _usable(image: sitk.Image, name: str) -> sitk.Image:
    if image.GetDimension() == 4 and image.GetSize()[3] <= MOST_CHANNELS and image.GetNumberOfComponentsPerPixel() == 1:
        volumes = [image[:, :, :, t] for t in range(image.GetSize()[3])]
        image = sitk.Compose(volumes) if len(volumes) > 1 else volumes[0]
    grid_sizes = [n for n in image.GetSize() if n > 1]
    if image.GetDimension() > 3 or len(grid_sizes) < 2 or image.GetNumberOfComponentsPerPixel() > MOST_CHANNELS * 16:
        raise bad_input(name, f"its size is {' x '.join(map(str, image.GetSize()))}", "Give one 2D or 3D image")
    if "complex" in image.GetPixelIDTypeAsString():
        raise bad_input(name, "its values are complex", "Give the magnitude image")
    if not np.isfinite(stored_grid(image).affine).all():
        raise bad_input(name, "its origin or voxel size is not a number", "Correct its header")
    return image


def components(image: sitk.Image) -> Array:
    """A copy of the voxels as (components, z, y, x)."""
    return np.moveaxis(sitk.GetArrayFromImage(image).reshape(*stored_grid(image).shape, -1), -1, 0)


def content_hash(image: sitk.Image) -> str:
    """SHA-256 of the voxels and the geometry, so the same whatever the file's format or compression."""
    digest = hashlib.sha256(np.ascontiguousarray(sitk.GetArrayViewFromImage(image)).data)
    digest.update(
        repr((image.GetSize(), image.GetPixelID(), (stored_grid(image).affine.round(5) + 0.0).tolist())).encode()
    )
    return digest.hexdigest()


def channels_of(image: sitk.Image, source: ImageSource) -> Array:
    """As `components`, less those of a picture that say nothing."""
    picture = not isinstance(source, sitk.Image) and image_suffix(source) in PICTURE_SUFFIXES
    return without_idle_channels(components(image)) if picture else components(image)


def _read_file(path: Path) -> sitk.Image:
    if is_series(path):
        return read_series(path)
    require_file(path)
    path = header_file(path)
    with itk_reading(path):
        if image_suffix(path) in NIFTI_SUFFIXES:
            image, header = read_nifti(path)
            remember_forms(image := _usable(image, str(path)), header, path)
            return image
        if read := _READERS.get(image_suffix(path), read_dicom_file if is_dicom(path) else None):
            return _without(read(path), FORMS)
        other = read_header(path, "")
        claimed_values(other, path)
        return other.Execute()


def write_image(path: Path, image: sitk.Image) -> None:
    suffix = image_suffix(path)
    if suffix in NIFTI_SUFFIXES:
        require_unsheared(path, image)
    with written_whole(path) as draft:
        if suffix in MGH_SUFFIXES:
            write_mgh(draft, image, packed=suffix == ".mgz")
            return
        # ITK chooses the format by the suffix, in lower case only.
        lower = draft.with_name(stem(draft) + suffix)
        bare = image if suffix in NIFTI_SUFFIXES else _without(image, WARNING, FORMS)
        sitk.WriteImage(bare, itk_name(lower), useCompression=suffix not in (".nii", ".hdr"), compressionLevel=3)
        if suffix in NIFTI_SUFFIXES:
            finish_nifti(lower, image)
        if draft.suffix == ".HDR":  # other programs look for the voxels under the same case
            lower.with_suffix(".img").rename(draft.with_suffix(".IMG"))
        lower.rename(draft)


def _without(image: sitk.Image, *keys: str) -> sitk.Image:
    for key in filter(image.HasMetaDataKey, keys):
        image = sitk.Image(image)
        image.EraseMetaData(key)
    return image
