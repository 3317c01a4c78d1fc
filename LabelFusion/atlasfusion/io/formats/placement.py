"""Where a file's voxels lie: world axes and units of length, and the doubts that a header leaves."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ...errors import bad_input
from ...geometry.grid import Array

NO_ORIENTATION = "The file has no orientation, so left and right, or front and back, may be swapped."
RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])

_MILLIMETRES = {
    1e-6: ("nm", "nanometer", "nanometre"),
    1e-3: ("um", "\u03bcm", "\\u00b5m", "micron", "micrometer", "micrometre"),
    1.0: ("mm", "millimeter", "millimetre"),
    10.0: ("cm", "centimeter", "centimetre"),
    25.4: ("in", "inch", "inche"),
    1000.0: ("m", "meter", "metre"),
}


def millimetres_in(unit: str) -> float | None:
    """The length of a unit such as "um" or "microns", or None if it is not known."""
    word = unit.strip().casefold().removesuffix("s")
    return next((length for length, words in _MILLIMETRES.items() if word in words), None)


def voxel_sizes(affine: Array) -> Array:
    """The lengths of an affine's first three columns."""
    return np.linalg.norm(affine[:3, :3], axis=0)


def is_sound(affine: Array) -> bool:
    """Whether an affine is made of numbers, and its axes span a volume."""
    with np.errstate(all="ignore"):
        spans = abs(np.linalg.det(affine[:3, :3] / voxel_sizes(affine))) > 1e-3
    return bool(np.isfinite(affine).all() and spans)


def shear(affine: Array) -> float:
    """The largest absolute cosine between two of an affine's axes: 0 if all are at right angles."""
    cosines = affine[:3, :3] / voxel_sizes(affine)
    return float(np.abs(cosines.T @ cosines - np.eye(3)).max())


def place(image: sitk.Image, affine: Array, path: Path, spacing: Array | None = None) -> None:
    """Give an image the geometry of a 4 x 4 `affine` from (x, y, z) indices to RAS millimetres.

    `spacing` takes the place of the columns' lengths. A 2D image keeps its pixel size, and what the affine says
    within the axial plane.
    """
    if not is_sound(affine):
        raise bad_input(path, "its orientation or voxel size is damaged", "Correct its header")
    dimension = image.GetDimension()
    lps = RAS_TO_LPS @ affine
    axes = lps[:dimension, :dimension]
    if dimension == 2 and abs(np.linalg.det(axes)) < 1e-3 * voxel_sizes(affine)[:2].prod():  # not an axial slice
        axes = np.eye(2)
    image.SetDirection((axes / np.linalg.norm(axes, axis=0)).ravel().tolist())
    image.SetSpacing((voxel_sizes(affine) if spacing is None else spacing)[:dimension].tolist())
    image.SetOrigin(lps[:dimension, 3].tolist())


def scale_lengths(image: sitk.Image, factor: float) -> None:
    """Change the unit of an image's voxel size and origin."""
    image.SetSpacing([factor * size for size in image.GetSpacing()])
    image.SetOrigin([factor * coordinate for coordinate in image.GetOrigin()])
