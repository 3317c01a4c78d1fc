"""The two places in which NIfTI says where the voxels lie: the qform and the sform (methods 2 and 3 of nifti1.h).

The qform is a rotation, the voxel size `pixdim` and an offset. The sform is any affine. Both lead to RAS.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ....errors import bad_input
from ....geometry.frame import add_note, add_other_grid, add_warning, stored_grid
from ....geometry.grid import Array
from ..placement import NO_ORIENTATION, is_sound, place, shear, voxel_sizes
from .header import Header

GEOMETRY_FIELDS = ("pixdim", "xyzt_units", "qform_code", "sform_code", "quatern", "qoffset", "srow")

_MILLIMETRES = {1: 1000.0, 3: 0.001}
_UNIT_MM = 2
_SCANNER = 1
_ALIKE = 0.005  # of a voxel's size; a quaternion in single precision is no better than about 0.001
_ORTHOGONAL_FOR_ITK = 1e-4
_SAME_SIZE = 1e-5


def place_by_forms(image: sitk.Image, header: Header, path: Path) -> None:
    """Give the image its geometry, with a warning where the header contradicts itself."""
    unit = _MILLIMETRES.get(int(header["xyzt_units"]) & 7, 1.0)
    pixdim = unit * pixel_sizes(header)
    forms = _forms(header, unit)
    if not forms:
        image.SetSpacing(pixdim[: image.GetDimension()].tolist())
        if image.GetDimension() == 3:
            add_warning(image, NO_ORIENTATION)
        warn_of_missing_size(image, header)
        return

    # Nothing lies along an axis that is one voxel long, so forms may differ there.
    long_axes = np.array([*image.GetSize(), 1][:3]) > 1
    forms = {name: form for name, form in forms.items() if is_sound(form)} or forms
    if len(forms) == 2 and long_axes.all() and np.linalg.det(forms["qform"] @ forms["sform"]) < 0:
        remedy = "Find out which is right and copy it to the other, as with 'fslorient -copysform2qform'"
        raise bad_input(path, "its qform and sform are mirror images, so left cannot be told from right", remedy)

    by_itk = _choice_of_itk(forms, header)
    place(image, forms[by_itk], path, spacing=pixdim)
    grid_of_itk = stored_grid(image)

    agree = len(forms) == 2 and _agree(forms["qform"], forms["sform"], long_axes)
    chosen = "sform" if agree else by_itk
    sizes = voxel_sizes(forms[chosen])
    exact = np.allclose(sizes, pixdim, rtol=_SAME_SIZE, atol=0)
    place(image, forms[chosen], path, spacing=pixdim if exact else sizes)
    add_other_grid(image, grid_of_itk)

    if len(forms) == 2 and not agree:
        other = "qform" if chosen == "sform" else "sform"
        ratio = abs(np.linalg.det(forms[other]) / np.linalg.det(forms[chosen]))
        add_warning(image, f"The file's qform and sform differ. The {chosen} was used, as in Slicer.")
        _warn_of_volumes(image, f"the {other}", ratio)
    elif not agree and not np.allclose(sizes[long_axes], pixdim[long_axes], rtol=_ALIKE, atol=0):
        add_warning(image, "The file's sform and its voxel size (pixdim) contradict each other. The sform was used.")
        _warn_of_volumes(image, "pixdim, which Slicer uses", float(np.prod(pixdim / sizes)))
    if chosen == "qform":
        warn_of_missing_size(image, header)
    if (cosine := shear(forms[chosen])) > _ALIKE:
        add_note(image, f"The file's grid is sheared by {np.degrees(np.arcsin(cosine)):.1f} degrees, which was kept.")


def pixel_sizes(header: Header) -> Array:
    """`pixdim` in the file's unit, without signs. A size that is missing counts as 1."""
    sizes = np.abs(header["pixdim"][1:4].astype(float))
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)


def warn_of_missing_size(image: sitk.Image, header: Header) -> None:
    """For a geometry that rests on `pixdim`."""
    stated = header["pixdim"][1 : 1 + image.GetDimension()]
    if not (np.isfinite(stated) & (stated != 0)).all():
        add_warning(image, "The file's voxel size is missing and was taken as 1, so volumes may be wrong.")


def _warn_of_volumes(image: sitk.Image, source: str, ratio: float) -> None:
    if abs(ratio - 1) > 0.01:
        add_warning(image, f"By {source}, volumes would be {ratio:.3g} times as large.")


def _forms(header: Header, unit: float) -> dict[str, Array]:
    """Those that are set, as 4 x 4 affines to millimetres."""
    rows = {}
    if header["qform_code"] > 0:
        rows["qform"] = _qform(header)
    if header["sform_code"] > 0:
        rows["sform"] = header["srow"]
    return {name: np.vstack([unit * form.astype(float), [0, 0, 0, 1]]) for name, form in rows.items()}


def _qform(header: Header) -> Array:
    """[R diag(dx, dy, qfac dz) | offset], where R turns by the unit quaternion (a, b, c, d) and a is left out."""
    vector = np.clip(np.nan_to_num(header["quatern"].astype(float)), -2, 2)
    a_squared = 1 - vector @ vector
    if a_squared < 1e-7:  # half a turn, and rounding
        a = 0.0
        vector /= np.linalg.norm(vector)
    else:
        a = np.sqrt(a_squared)
    b, c, d = vector
    rotation = np.array(
        [
            [a * a + b * b - c * c - d * d, 2 * (b * c - a * d), 2 * (b * d + a * c)],
            [2 * (b * c + a * d), a * a + c * c - b * b - d * d, 2 * (c * d - a * b)],
            [2 * (b * d - a * c), 2 * (c * d + a * b), a * a + d * d - c * c - b * b],
        ]
    )
    qfac = -1 if header["pixdim"][0] < 0 else 1
    steps = pixel_sizes(header) * [1, 1, qfac]
    # In the header's own precision, so that the grid is the very one that ITK gives.
    return np.column_stack([rotation * steps, header["qoffset"]]).astype(header["srow"].dtype)


def _choice_of_itk(forms: dict[str, Array], header: Header) -> str:
    """ITK, and so Slicer, takes the sform if it is orthogonal and in the scanner's space, or if there is no qform."""
    if len(forms) == 1:
        return next(iter(forms))
    if header["sform_code"] == _SCANNER and shear(forms["sform"]) <= _ORTHOGONAL_FOR_ITK:
        return "sform"
    return "qform"


def _agree(qform: Array, sform: Array, long_axes: Array) -> bool:
    """Whether the qform is the sform as well as a qform can hold it: rounded, and without shear."""
    sizes = voxel_sizes(sform)
    same_axes = np.abs(qform[:3, :3] - sform[:3, :3]) <= (_ALIKE + shear(sform)) * sizes
    same_origin = np.abs(qform[:3, 3] - sform[:3, 3]) <= 0.1 * sizes.min()
    return bool(same_axes[:, long_axes].all() and same_origin.all())


def fields_for(affine: Array) -> dict[str, Any]:
    """The `GEOMETRY_FIELDS` that state an affine to RAS millimetres. A sheared one gets no qform."""
    sizes = voxel_sizes(affine)
    qfac = -1 if np.linalg.det(affine) < 0 else 1
    left, _, right = np.linalg.svd(affine[:3, :3] / (sizes * [1, 1, qfac]))
    turn = sitk.VersorTransform()
    turn.SetMatrix((left @ right).ravel().tolist())
    *vector, a = turn.GetVersor()
    return {
        "pixdim": [qfac, *sizes, 1, 1, 1, 1],
        "xyzt_units": _UNIT_MM,
        "qform_code": _SCANNER if shear(affine) <= _ALIKE else 0,
        "sform_code": _SCANNER,
        "quatern": np.negative(vector) if a < 0 else vector,
        "qoffset": affine[:3, 3],
        "srow": affine[:3],
    }
