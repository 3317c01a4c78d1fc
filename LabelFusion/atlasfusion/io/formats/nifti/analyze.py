"""The geometry of Analyze 7.5: its `orient` code, SPM's origin, and SPM's .mat file."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ....errors import bad_input
from ....geometry.frame import add_other_grid, add_warning, stored_grid
from ....geometry.grid import Array, translation
from ....limits import MOST_SIDECAR_BYTES
from ..guard import guarded
from ..placement import NO_ORIENTATION, place
from ..voxel_data import first_bytes
from .forms import pixel_sizes, warn_of_missing_size
from .header import Header

ANALYZE_FIELDS = ("pixdim", "orient", "originator")

_RAS = {"L": (-1, 0, 0), "A": (0, 1, 0), "P": (0, -1, 0), "S": (0, 0, 1), "I": (0, 0, -1), "R": (1, 0, 0)}
# Where the axes point, by `orient`: transverse, coronal and sagittal, and then each of them flipped.
_ORIENTATIONS = {0: "LAS", 1: "LSA", 2: "ASL", 3: "LPS", 4: "LIA", 5: "ASR"}


def place_analyze(image: sitk.Image, header: Header, path: Path, mat: Path | None) -> bool:
    """Give the image the geometry that SPM, FSL and nibabel do. True if the header alone gave it."""
    sizes = pixel_sizes(header)
    image.SetSpacing(sizes[: image.GetDimension()].tolist())
    if image.GetDimension() == 2:
        return True
    grid_of_itk = stored_grid(image)

    # FSL keeps its registrations as text, under the same suffix.
    affine = guarded(_spm_affine, mat) if mat and b"\0" in first_bytes(mat, 256) else None
    if affine is None:
        place(image, _header_affine(header, np.array(image.GetSize())), path)
        add_warning(image, NO_ORIENTATION)
        warn_of_missing_size(image, header)
    else:
        place(image, affine, mat or path)
    add_other_grid(image, grid_of_itk)
    return affine is None


def _header_affine(header: Header, size: Array) -> Array:
    """The world's origin is the voxel that SPM has put in `originator`, counted from 1, or else the centre."""
    letters = _ORIENTATIONS.get(int(header["orient"]), "LAS")
    affine = np.eye(4)
    affine[:3, :3] = np.transpose([_RAS[letter] for letter in letters]) * pixel_sizes(header)
    stated = header["originator"].astype(int)
    plausible = stated.any() and (stated > -size).all() and (stated < 2 * size).all()
    origin = stated - 1 if plausible else (size - 1) / 2
    return affine @ translation(-origin)


def _spm_affine(path: Path) -> Array | None:
    """SPM2's variable `mat`, or SPM99's `M`, which leaves out the flip of x. Both count voxels from 1."""
    import scipy.io

    if path.stat().st_size > MOST_SIDECAR_BYTES:  # other data under the same name
        return None
    try:
        shapes = {name: shape for name, shape, _ in scipy.io.whosmat(path)}
        name = next((name for name in ("mat", "M") if shapes.get(name, ())[:2] == (4, 4)), None)
        if name is None or 8 * np.prod(shapes[name], dtype=float) > MOST_SIDECAR_BYTES:  # it may be compressed
            return None
        matrix = scipy.io.loadmat(path, variable_names=[name])[name].astype(float).reshape(4, 4, -1)[..., 0]
    except Exception:  # scipy raises many kinds for a damaged file
        cause = "it cannot be read as SPM's record of the image's position"
        raise bad_input(path, cause, "Copy it again, or save the image as NIfTI") from None
    if name == "M":
        matrix = np.diag([-1, 1, 1, 1]) @ matrix
    return matrix @ translation([1, 1, 1])
