"""MINC 1 (netCDF) and MINC 2 (HDF5), through nibabel. ITK lacks the first, and takes the second's RAS for LPS."""

from __future__ import annotations

import gzip
import math
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ...errors import InputError, bad_input
from ...geometry.frame import add_other_grid, stored_grid
from ...limits import MOST_VOXELS
from ...runtime.scratch import scratch_folder
from .mgh import require_nibabel
from .placement import RAS_TO_LPS, place
from .remembered import remember_step
from .voxel_data import CHUNK, first_bytes, is_gzip, require_one_image, require_plausible

MINC_SUFFIXES = (".mnc", ".mnc.gz")
_CONVERT = "Convert it to NIfTI, as with 'mnc2nii'"


def read_minc(path: Path) -> sitk.Image:
    """The real values, scaled slice by slice as the file says. Times become the pixel's components."""
    nibabel = require_nibabel(path)
    if not is_gzip(path):
        return _read(nibabel, path, path)
    with scratch_folder() as folder:
        try:
            with gzip.open(path) as source, (folder / "image.mnc").open("wb") as target:
                while target.tell() <= MOST_VOXELS and (chunk := source.read(CHUNK)):
                    target.write(chunk)
        except Exception as error:
            raise _unreadable(path, error) from None
        return _read(nibabel, folder / "image.mnc", path)


def _read(nibabel: Any, file: Path, path: Path) -> sitk.Image:
    """`file` is `path`, or its unpacked copy."""
    kind = nibabel.Minc2Image if first_bytes(file, 4) == b"\x89HDF" else nibabel.Minc1Image
    try:
        stored = kind.from_file_map({"image": nibabel.FileHolder(str(file))})
        require_plausible(require_one_image(stored.shape[-3:], math.prod(stored.shape[:-3]), path), path)
        with np.errstate(all="ignore"):
            values = np.asarray(stored.dataobj, np.float32)
    except ImportError:
        raise bad_input(path, "MINC 2 needs the package h5py", "Install it with 'pip install h5py'") from None
    except InputError:
        raise
    except Exception as error:  # netCDF and HDF5 raise many kinds for a damaged file
        raise _unreadable(path, error) from None

    if values.ndim == 4:
        values = np.moveaxis(values, 0, -1) if len(values) > 1 else values[0]
    image = sitk.GetImageFromArray(values, isVector=values.ndim == 4)
    affine = stored.affine[:, [2, 1, 0, 3]]  # the last axis is the fastest
    place(image, RAS_TO_LPS @ affine, path)
    grid_of_itk = stored_grid(image)
    place(image, affine, path)
    add_other_grid(image, grid_of_itk)
    if stored.get_data_dtype().kind != "f":
        remember_step(image, min(float(np.ptp(values)) / 255, 0.5))  # no type is coarser than a byte
    return image


def _unreadable(path: Path, error: Exception) -> InputError:
    detail = str(error).strip(" .'\"")[:100] or type(error).__name__
    return bad_input(path, f"it is damaged, or a kind of MINC that cannot be read ({detail})", _CONVERT)
