"""Reading and writing images."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import TypeAlias

import numpy as np
import SimpleITK as sitk

from ..errors import bad_input
from ..geometry.frame import stored_grid
from ..geometry.grid import Array
from ..limits import MOST_CHANNELS, MOST_VOXELS
from .nifti import non_finite_voxels
from .paths import PathLike, image_suffix, require_file, written_whole

ImageSource: TypeAlias = PathLike | sitk.Image

_PROGRAMS = {
    "NiftiImageIO": (".nii", ".nii.gz", ".hdr"),
    "NrrdImageIO": (".nrrd", ".seg.nrrd", ".nhdr"),
    "MetaImageIO": (".mha", ".mhd"),
}
_DETACHED = (".nhdr", ".mhd", ".hdr")
_BEST_COMPRESSION = 1100


def describe(source: ImageSource, role: str) -> str:
    """How a message names an input."""
    return role if isinstance(source, sitk.Image) else str(source)


def read_image(source: ImageSource, role: str = "The image") -> sitk.Image:
    """A 2D or 3D image. Channels, or a fourth axis, become the pixel's components."""
    image = source if isinstance(source, sitk.Image) else _read_file(Path(source))
    if image.GetDimension() == 4 and image.GetSize()[3] <= MOST_CHANNELS and image.GetNumberOfComponentsPerPixel() == 1:
        volumes = [image[:, :, :, t] for t in range(image.GetSize()[3])]
        image = sitk.Compose(volumes) if len(volumes) > 1 else volumes[0]
    name, grid_sizes = describe(source, role), [n for n in image.GetSize() if n > 1]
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


def _read_file(path: Path) -> sitk.Image:
    require_file(path)
    suffix, reader = image_suffix(path), sitk.ImageFileReader()
    reader.SetFileName(str(path))
    reader.SetImageIO(next((name for name, suffixes in _PROGRAMS.items() if suffix in suffixes), ""))
    try:
        reader.ReadImageInformation()
        claimed = float(np.prod(reader.GetSize(), dtype=float)) * reader.GetNumberOfComponents()
        if claimed > MOST_VOXELS:
            raise bad_input(
                path, f"its header claims {claimed:.3g} voxels; the limit is {MOST_VOXELS:.3g}", "Crop or resample it"
            )
        if suffix not in (*_DETACHED, ".png", ".tif", ".tiff") and claimed > _BEST_COMPRESSION * path.stat().st_size:
            raise bad_input(path, "the file is cut short or damaged", "Copy or export it again")
        lost = non_finite_voxels(path, reader) if suffix in (".nii", ".nii.gz") else np.zeros(0, int)
        image = reader.Execute()
    except RuntimeError as error:
        detail = str(error).strip().splitlines()[-1].split("): ")[-1].strip(" .")
        raise bad_input(
            path, f"it cannot be read as an image ({detail})", "Give a whole NIfTI, NRRD or MetaImage file"
        ) from None
    return _with_nan(image, lost) if len(lost) else image


def _with_nan(image: sitk.Image, positions: Array) -> sitk.Image:
    array, count = sitk.GetArrayFromImage(image), image.GetNumberOfComponentsPerPixel()
    array.reshape(-1, count)[positions % image.GetNumberOfPixels(), positions // image.GetNumberOfPixels()] = np.nan
    restored = sitk.GetImageFromArray(array, isVector=count > 1)
    restored.CopyInformation(image)
    return restored


def write_image(path: Path, image: sitk.Image) -> None:
    suffix = image_suffix(path)
    with written_whole(path) as draft:
        # ITK chooses the format by the suffix, in lower case only.
        lower = draft.with_name(draft.name[: -len(suffix)] + suffix)
        sitk.WriteImage(image, str(lower), useCompression=suffix not in (".nii", ".hdr"), compressionLevel=3)
        if suffix in (".nii", ".nii.gz"):  # ITK does not report a NIfTI write that ran out of disk
            _check_written(lower)
        lower.rename(draft)


def _check_written(path: Path) -> None:
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    try:
        non_finite_voxels(path, reader)
    except ValueError:
        raise OSError("only part of it reached the disk") from None
