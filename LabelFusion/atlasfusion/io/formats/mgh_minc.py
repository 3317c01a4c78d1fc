"""FreeSurfer's .mgz and .mgh, and MINC 1 (netCDF) and MINC 2 (HDF5), through nibabel.

ITK lacks MINC 1, and takes MINC 2's RAS for LPS.
"""

from __future__ import annotations

import gzip
import math
import struct
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ...errors import InputError, bad_input
from ...geometry.frame import ras_affine, stored_grid
from ...geometry.grid import translation
from ...limits import MOST_VOXELS
from ...runtime.scratch import scratch_folder
from .foreign import require_package
from .reading import (
    CHUNK,
    RAS_TO_LPS,
    LoadedImage,
    first_bytes,
    is_gzip,
    place,
    read_values,
    require_one_image,
    require_plausible,
    unpacked,
    vector_image,
)

MGH_SUFFIXES = (".mgz", ".mgh")
MINC_SUFFIXES = (".mnc", ".mnc.gz")

_MGH_HEADER_BYTES = 284
_MGH_START = struct.Struct(">7ih")  # version, width, height, depth, frames, type, degrees of freedom, goodRASFlag
_MGH_TYPES = {0: ">u1", 1: ">i4", 3: ">f4", 4: ">i2", 10: ">u2"}
_CORONAL = np.array([[-1.0, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 1]])
"""FreeSurfer's default axes: to the left, inferior and anterior. nibabel's are turned from them."""


def read_mgh(path: Path) -> LoadedImage:
    """Read a FreeSurfer image. Frames become the pixel's components."""
    header_class = require_package(path, "nibabel").MGHImage.header_class
    packed = is_gzip(path)
    with unpacked(path, packed) as file:
        header = file.read(_MGH_HEADER_BYTES).ljust(_MGH_HEADER_BYTES, b"\0")
    version, *shape, kind, _, good_ras_flag = _MGH_START.unpack_from(header)
    # The version's lowest byte is the format's. Newer FreeSurfers keep the intent above it, which nibabel refuses.
    if version & 0xFF != 1 or min(shape) < 1 or kind not in _MGH_TYPES:
        raise bad_input(path, "it cannot be read as a FreeSurfer image", "Export it again")

    count = require_one_image(shape[:3], shape[3], path)
    frames = read_values(path, packed, _MGH_HEADER_BYTES, count, np.dtype(_MGH_TYPES[kind])).reshape(shape[::-1])
    loaded = LoadedImage(vector_image(np.moveaxis(frames, 0, -1)))
    if good_ras_flag > 0:
        with np.errstate(all="ignore"):
            affine = header_class(header, check=False).get_affine().astype(float)
    else:
        affine = _CORONAL @ translation([-length / 2 for length in shape[:3]])
        loaded.warnings.append("The file has no orientation or voxel size. It counts as coronal and 1 mm.")
    place(loaded.image, affine, path)
    return loaded


def write_mgh(path: Path, image: sitk.Image) -> None:
    """Write in the smallest of FreeSurfer's four usual types that holds the values."""
    values = sitk.GetArrayViewFromImage(image).reshape(*stored_grid(image).shape, -1).transpose(2, 1, 0, 3)
    if values.dtype not in (np.uint8, np.int16):
        values = values.astype(np.float32 if values.dtype.kind == "f" or values.max() >= 2**31 else np.int32)
    if values.shape[3] == 1:
        values = values[..., 0]
    data = require_package(path, "nibabel").MGHImage(values, ras_affine(image)).to_bytes()
    path.write_bytes(gzip.compress(data, 3, mtime=0) if path.suffix.lower() == ".mgz" else data)


def read_minc(path: Path) -> LoadedImage:
    """Read the real values, scaled slice by slice as the file says. Times become the pixel's components."""
    nibabel = require_package(path, "nibabel")
    with scratch_folder() as folder:
        try:
            file = _unpacked_copy(path, folder) if is_gzip(path) else path
            kind = nibabel.Minc2Image if first_bytes(file, 4) == b"\x89HDF" else nibabel.Minc1Image
            if kind is nibabel.Minc2Image:
                require_package(path, "h5py")
            stored = kind.from_file_map({"image": nibabel.FileHolder(str(file))})
            require_plausible(require_one_image(stored.shape[-3:], math.prod(stored.shape[:-3]), path), path)
            with np.errstate(all="ignore"):
                values = np.asarray(stored.dataobj, np.float32)
        except InputError:
            raise
        except Exception as error:  # gzip, netCDF and HDF5 raise many kinds for a damaged file
            detail = str(error).strip(" .'\"")[:100] or type(error).__name__
            cause = f"it is damaged, or a kind of MINC that cannot be read ({detail})"
            raise bad_input(path, cause, "Convert it to NIfTI, as with 'mnc2nii'") from None
        loaded = LoadedImage(vector_image(np.moveaxis(values, 0, -1) if values.ndim == 4 else values[..., None]))
        if stored.get_data_dtype().kind != "f":
            loaded.scale_step = min(float(np.ptp(values)) / 255, 0.5)  # no type is coarser than a byte

    affine = stored.affine[:, [2, 1, 0, 3]]  # the last axis is the fastest
    place(loaded.image, RAS_TO_LPS @ affine, path)
    grid_of_itk = stored_grid(loaded.image)
    place(loaded.image, affine, path)
    loaded.add_other_grid(grid_of_itk)
    return loaded


def _unpacked_copy(path: Path, folder: Path) -> Path:
    copy = folder / "image.mnc"
    with gzip.open(path) as source, copy.open("wb") as target:
        while target.tell() <= MOST_VOXELS and (chunk := source.read(CHUNK)):
            target.write(chunk)
    return copy
