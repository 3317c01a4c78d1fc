"""The NIfTI-1 header, and the two places in which it may say where the voxels lie: the qform and the sform."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ...errors import bad_input
from ...geometry.frame import FORMS, WARNING, metadata, ras_affine
from ...geometry.grid import Array

HEADER_BYTES = 348
_FIELDS = {
    "dim": ("8i2", 40),
    "datatype": ("i2", 70),
    "pixdim": ("4f4", 76),
    "offset": ("f4", 108),
    "scale": ("2f4", 112),
    "units": ("u1", 123),
    "codes": ("2i2", 252),
    "quaternion": ("3f4", 256),
    "origin": ("3f4", 268),
    "sform": ("(3,4)f4", 280),
    "magic": ("S4", 344),
}
_LAYOUT = np.dtype(
    {"names": list(_FIELDS), "formats": [f for f, _ in _FIELDS.values()], "offsets": [o for _, o in _FIELDS.values()]}
)
_GEOMETRY = ("pixdim", "units", "codes", "quaternion", "origin", "sform")
_MILLIMETRES = {1: 1000.0, 3: 0.001}
_ALIKE = 0.005  # of a voxel's size; a quaternion in single precision is no better than about 0.001
_REPAIR = "Find out which is right and copy it to the other, as with 'fslorient -copysform2qform'"


def parse_header(data: bytes, path: Path) -> Array:
    """A record of `_FIELDS` that can be changed. Analyze shares the first few of them."""
    sizes = [int.from_bytes(data[:4], "little"), int.from_bytes(data[:4], "big")]
    if 540 in sizes:
        raise bad_input(path, "it is NIfTI-2, which ITK and Slicer cannot read", "Save it as NIfTI-1 or NRRD")
    if HEADER_BYTES not in sizes or len(data) < HEADER_BYTES:
        raise bad_input(path, "it cannot be read as an image (it has no NIfTI header)", "Copy or export it again")
    return np.ndarray((), _LAYOUT.newbyteorder("<" if sizes[0] == HEADER_BYTES else ">"), bytearray(data))


def is_analyze(header: Array) -> bool:
    return header["magic"].item() not in (b"n+1", b"ni1")


def _forms(header: Array) -> dict[str, Array]:
    """Those that are set, as 3 x 4 matrices to millimetres."""
    forms = {}
    if header["codes"][0] > 0 and not is_analyze(header):
        vector, (sign, *sizes) = np.nan_to_num(header["quaternion"]).tolist(), header["pixdim"].tolist()
        versor = np.array([*vector, np.sqrt(max(0.0, 1 - np.dot(vector, vector)))])
        rotation = np.reshape(sitk.VersorTransform((versor / np.linalg.norm(versor)).tolist()).GetMatrix(), (3, 3))
        steps = [size if size > 0 else 1.0 for size in sizes] * np.array([1, 1, -1 if sign < 0 else 1])
        forms["qform"] = np.column_stack([rotation * steps, header["origin"]])
    if header["codes"][1] > 0 and not is_analyze(header):
        forms["sform"] = header["sform"].astype(float)
    return {name: form * _MILLIMETRES.get(int(header["units"]) & 7, 1.0) for name, form in forms.items()}


def remember_forms(image: sitk.Image, header: Array, path: Path) -> None:
    """ITK chooses one form in silence, or mixes the sform with another voxel size. Refuse, or note the doubt."""
    forms, read = _forms(header), ras_affine(image)[:3]
    if not forms and image.GetDimension() == 3:
        image.SetMetaData(WARNING, "The file has no orientation, so left and right, or front and back, may be swapped.")
    elif image.GetDimension() == 3:
        with np.errstate(all="ignore"):
            _compare(image, forms, read, path)
    fields = {name: header[name].tolist() for name in _GEOMETRY}
    if not forms:
        fields = {"codes": [0, 0]} if np.array_equal(np.sign(read), np.diag([-1, -1, 1, 0])[:3]) else {}
    image.SetMetaData(FORMS, json.dumps([read.tolist(), fields]))


def _compare(image: sitk.Image, forms: dict[str, Array], read: Array, path: Path) -> None:
    columns, sizes = (
        [*(n > 1 for n in image.GetSize()), True],
        np.array([*image.GetSpacing(), 20 * min(image.GetSpacing())]),
    )
    used = [name for name, form in forms.items() if (np.abs(form - read) <= _ALIKE * sizes)[:, columns].all()]
    if all(columns) and np.prod([np.linalg.det(form[:, :3]) for form in forms.values()]) < 0 and len(forms) > 1:
        raise bad_input(path, "its qform and sform are mirror images, so left cannot be told from right", _REPAIR)
    if not used:
        cause = f"its {' and '.join(forms)} and its voxel size (pixdim) contradict each other"
        raise bad_input(path, cause, "Correct its header, or export it again")
    if len(used) < len(forms):
        (other,) = forms.keys() - used
        ratio = abs(np.linalg.det(forms[other][:, :3]) / np.linalg.det(read[:, :3]))
        scale = f" By the {other}, volumes would be {ratio:.3g} times as large." if abs(ratio - 1) > 0.01 else ""
        image.SetMetaData(WARNING, f"The file's qform and sform differ. The {used[0]} was used, as in Slicer.{scale}")


def with_forms_of(image: sitk.Image, data: bytes, path: Path) -> bytes:
    """A header that ITK wrote, with the forms of the file that the image came from, unless it was moved since."""
    header = parse_header(data, path)
    read, fields = json.loads(metadata(image, FORMS) or "[0, {}]")
    if not np.allclose(read, ras_affine(image)[:3], rtol=0, atol=1e-6):
        return data
    millimetres = _MILLIMETRES.get(fields.get("units", 0) & 7) is None
    for name, value in fields.items():
        # What differs only by rounding is left, since a compressed file would have to be written again.
        if not (millimetres if name == "units" else np.allclose(header[name], value, rtol=1e-6, atol=1e-7)):
            header[name] = value
    return bytes(header.base)  # type: ignore[arg-type]
