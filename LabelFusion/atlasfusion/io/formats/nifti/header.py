"""The three layouts of the header, under the field names of nifti1.h, nifti2.h and Analyze's dbh.h."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ....errors import InputError, bad_input
from ....geometry.grid import Array

Header = Array
"""One record of a layout below. `header["dim"]` is a field."""


def _layout(size: int, **fields: tuple[str, int]) -> np.dtype[Any]:
    """From each field's type and offset in bytes."""
    return np.dtype(
        {
            "names": ["sizeof_hdr", *fields],
            "formats": ["i4", *(kind for kind, _ in fields.values())],
            "offsets": [0, *(offset for _, offset in fields.values())],
            "itemsize": size,
        }
    )


_SINCE_ANALYZE = {
    "regular": ("S1", 38),
    "dim": ("8i2", 40),
    "datatype": ("i2", 70),
    "bitpix": ("i2", 72),
    "pixdim": ("8f4", 76),
    "vox_offset": ("f4", 108),
    "scl_slope": ("f4", 112),  # Analyze left these two unused, and SPM put its scale in them
    "scl_inter": ("f4", 116),
}
ANALYZE = _layout(348, **_SINCE_ANALYZE, orient=("u1", 252), originator=("3i2", 253))
NIFTI_1 = _layout(
    348,
    **_SINCE_ANALYZE,
    intent_code=("i2", 68),
    xyzt_units=("u1", 123),
    qform_code=("i2", 252),
    sform_code=("i2", 254),
    quatern=("3f4", 256),
    qoffset=("3f4", 268),
    srow=("(3,4)f4", 280),
    magic=("S4", 344),
)
NIFTI_2 = _layout(
    540,
    magic=("S8", 4),
    datatype=("i2", 12),
    bitpix=("i2", 14),
    dim=("8i8", 16),
    pixdim=("8f8", 104),
    vox_offset=("i8", 168),
    scl_slope=("f8", 176),
    scl_inter=("f8", 184),
    qform_code=("i4", 344),
    sform_code=("i4", 348),
    quatern=("3f8", 352),
    qoffset=("3f8", 376),
    srow=("(3,4)f8", 400),
    xyzt_units=("i4", 500),
    intent_code=("i4", 504),
)

DATATYPES = {2: "u1", 4: "i2", 8: "i4", 16: "f4", 64: "f8", 256: "i1", 512: "u2", 768: "u4", 1024: "i8", 1280: "u8"}
COLOUR_BYTES = {128: 3, 2304: 4}
"""The datatypes RGB and RGBA."""
COMPLEX_DATATYPES = (32, 1792, 2048)
INTENT_VECTOR = 1007


def damaged(path: Path) -> InputError:
    """The refusal of a header whose fields cannot be right."""
    return bad_input(path, "it cannot be read as an image (its header is damaged)", "Copy or export it again")


def parse_header(data: bytes, path: Path) -> Header:
    """The first field is the header's length, which tells the version and the byte order."""
    is_nifti_1 = data[344:348] in (b"n+1\0", b"ni1\0")
    for layout in (NIFTI_1 if is_nifti_1 else ANALYZE, NIFTI_2):
        for order in ("<", ">"):
            if len(data) >= layout.itemsize:
                header = np.ndarray((), layout.newbyteorder(order), data)
                if header["sizeof_hdr"] == layout.itemsize:
                    return header
    raise bad_input(path, "it cannot be read as an image (it has no NIfTI header)", "Copy or export it again")


def is_analyze(header: Header) -> bool:
    """Analyze has none of NIfTI's fields for the geometry."""
    return "magic" not in (header.dtype.names or ())


def is_single_file(header: Header) -> bool:
    """Whether the voxels follow the header, as in a .nii, and are not in a .img."""
    return not is_analyze(header) and header["magic"].item().startswith(b"n+")
