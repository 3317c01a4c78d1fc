"""NRRD and MetaImage, whose headers are text. ITK reads them; here they are first held against their data."""

from __future__ import annotations

import re
from pathlib import Path

import SimpleITK as sitk

from ...errors import bad_input
from ...geometry.frame import WARNING
from ...limits import MOST_TABLE_BYTES
from .itk_io import claimed_values, read_header
from .voxel_data import cut_short, inflated_size

NRRD_SUFFIXES, META_SUFFIXES = (".nrrd", ".seg.nrrd", ".nhdr"), (".mha", ".mhd")


def read_nrrd(path: Path) -> sitk.Image:
    fields, end = _fields(path, rb"([a-zA-Z ]+): (.*)", last=rb"")
    data, encoding = _data_file(path, fields.get("datafile", "LOCAL")), fields.get("encoding", "").lower()
    header = read_header(path, "NrrdImageIO")
    skips = fields.get("lineskip", "0") != "0"
    _require_data(header, path, None if skips else data, end, encoding in ("gz", "gzip"), encoding == "raw")
    image = header.Execute()
    if units := set(re.findall(r'"(\w+)"', fields.get("spaceunits", ""))) - {"mm", "millimeters", "millimetres"}:
        image.SetMetaData(WARNING, f"Its unit of length, {min(units)!r}, was taken for millimetres, as in Slicer.")
    return image


def read_meta(path: Path) -> sitk.Image:
    fields, end = _fields(path, rb"(\w+)\s*[=:](.*)", last=rb"ElementDataFile\b.*")
    data, header = _data_file(path, fields.get("elementdatafile", "LOCAL")), read_header(path, "MetaImageIO")
    packed, text = fields.get("compresseddata", "")[:1] in ("T", "t", "1"), fields.get("binarydata", "")[:1] == "F"
    skips = packed and fields.get("headersize", "0") != "0"
    _require_data(header, path, None if skips else data, end, packed, not text)
    return header.Execute()


def _fields(path: Path, field: bytes, last: bytes) -> tuple[dict[str, str], int]:
    """By name in lower case and without spaces; and where the header ends."""
    fields = {}
    with path.open("rb") as file:
        while file.tell() < MOST_TABLE_BYTES and (line := file.readline(MOST_TABLE_BYTES)):
            if match := re.fullmatch(field, line.strip()):
                fields[match[1].decode().lower().replace(" ", "")] = match[2].decode(errors="replace").strip()
            if re.fullmatch(last, line.strip()):
                break
        return fields, file.tell()


def _data_file(path: Path, name: str) -> Path | None:
    """None for a list or a pattern of files, which ITK checks as it reads them."""
    if name.upper() == "LOCAL":
        return path
    if name.startswith("LIST") or re.search(r"%\d*d", name):
        return None
    try:
        (path.parent / name).open("rb").close()
    except (OSError, ValueError):
        raise bad_input(path, f"its data file {name!r} cannot be opened", "Keep the two files together") from None
    return path.parent / name


def _require_data(
    header: sitk.ImageFileReader, path: Path, data: Path | None, end: int, packed: bool, binary: bool
) -> None:
    count = claimed_values(header, path)
    if data:
        width = sitk.Image([1, 1], header.GetPixelID()).GetSizeOfPixelComponent() if packed or binary else 1
        start = end if data == path else 0
        held = inflated_size(data, start, count * width) if packed else data.stat().st_size - start
        if held < count * width:
            raise cut_short(data)
