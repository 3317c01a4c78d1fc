"""What ITK's NIfTI reader passes over in silence: it turns NaN into 0, and pads a truncated file."""

from __future__ import annotations

import gzip
import zlib
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ..errors import bad_input
from ..geometry.grid import Array

_FLOAT_TYPES = {"16": "f4", "64": "f8"}


def non_finite_voxels(path: Path, header: sitk.ImageFileReader) -> Array:
    """Read the file through, refuse it if data is missing, and give the flat positions of NaN and infinity."""
    count = int(np.prod([int(header.GetMetaData(f"dim[{i + 1}]")) for i in range(int(header.GetMetaData("dim[0]")))]))
    width, kind = int(header.GetMetaData("bitpix")) // 8, _FLOAT_TYPES.get(header.GetMetaData("datatype"))
    with path.open("rb") as probe:
        compressed = probe.read(2) == b"\x1f\x8b"
    found, done = [np.zeros(0, np.intp)], 0
    try:
        with gzip.open(path) if compressed else path.open("rb") as file:
            order = "<" if int.from_bytes(file.read(4), "little") in (348, 540) else ">"
            file.seek(int(float(header.GetMetaData("vox_offset"))))
            while done < count and (data := file.read(min(count - done, 1 << 22) * width)):
                if kind:
                    values = np.frombuffer(data, order + kind, len(data) // width)
                    found.append(done + np.flatnonzero(~np.isfinite(values)))
                done += len(data) // width
            file.read(1)  # reaching the end makes gzip verify its checksum
    except (EOFError, OSError, zlib.error):
        done = -1
    if done < count:
        raise bad_input(path, "the file is cut short or damaged", "Copy or export it again")
    return np.concatenate(found)
