"""NRRD and MetaImage, whose headers are text.

ITK reads them. Here they are first held against their data, and then given what ITK passes over: bzip2, the unit of
length, and a warning where there is no orientation.
"""

from __future__ import annotations

import bz2
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ...errors import InputError, bad_input
from ...geometry.frame import stored_grid
from ...limits import MOST_TABLE_BYTES
from ...runtime.scratch import scratch_folder
from ..paths import image_suffix, move
from .reading import (
    CHUNK,
    NO_ORIENTATION,
    LoadedImage,
    as_2d_or_3d,
    claimed_values,
    copy_with_metadata,
    cut_short,
    first_bytes,
    inflated_size,
    itk_header,
    itk_write,
    millimetres_in,
    place,
    remember_header,
    remembered_header,
    unpacked,
)

NRRD_SUFFIXES = (".nrrd", ".seg.nrrd", ".nhdr")
META_SUFFIXES = (".mha", ".mhd")

_NRRD_FIELD = rb"([a-zA-Z ]+): (.*)"
_META_FIELD = rb"(\w+)\s*[=:](.*)"
_PLAIN_NRRD_LINE = re.compile(
    rb"NRRD000[1-5]|#.*|[\w .-]{1,200}:=.*|"
    rb"(type|dimension|space|space dimension|sizes|space directions|spacings|kinds|endian|encoding|space origin"
    rb"|space units|measurement frame): [\w (),.+\"-]{1,400}"
)
_SPACES_OF_ITK = ("ras", "las", "lps", "lpst")


@dataclass(frozen=True)
class _Header:
    path: Path
    fields: dict[str, str]
    """By name in lower case and without spaces."""
    end: int
    """Its length in bytes."""

    @classmethod
    def read(cls, path: Path, field: bytes, last_line: bytes) -> _Header:
        fields = {}
        with path.open("rb") as file:
            while file.tell() < MOST_TABLE_BYTES and (line := file.readline(MOST_TABLE_BYTES)):
                if match := re.fullmatch(field, line.strip()):
                    name = match[1].decode().lower().replace(" ", "")
                    fields[name] = match[2].decode(errors="replace").strip()
                if re.fullmatch(last_line, line.strip()):
                    break
            return cls(path, fields, file.tell())

    def data_file(self, field: str) -> Path | None:
        """Find the file of the voxels. None for a list or a pattern of files, which ITK checks as it reads them."""
        name = self.fields.get(field, "LOCAL")
        if name.upper() == "LOCAL":
            return self.path
        if name.startswith("LIST") or re.search(r"%\d*d", name):
            return None
        try:
            (self.path.parent / name).open("rb").close()
        except (OSError, ValueError):
            cause = f"its data file {name!r} cannot be opened"
            raise bad_input(self.path, cause, "Keep the two files together") from None
        return self.path.parent / name

    def start_in(self, data: Path) -> int:
        return self.end if data == self.path else 0


def is_plain_nrrd(path: Path) -> bool:
    """Tell whether the header has only the short, usual fields that ITK and Slicer write. Others can crash ITK."""
    header, blank_line, _ = first_bytes(path, CHUNK // 4).partition(b"\n\n")
    return bool(blank_line) and all(map(_PLAIN_NRRD_LINE.fullmatch, header.split(b"\n")))


def nrrd_frames(path: Path) -> int:
    """Count the volumes of a 4D file or a Slicer sequence. Colours, vectors and a segmentation's layers are none."""
    header = _Header.read(path, _NRRD_FIELD, last_line=b"")
    sizes = header.fields.get("sizes", "").split()
    kinds = header.fields.get("kinds", "").lower().split() or ["domain"] * 4
    if len(sizes) != 4 or len(kinds) != 4 or not set(kinds) <= {"domain", "space", "list", "time"}:
        return 1
    if re.search(rb"\nSegment(\d+|ation)_", first_bytes(path, header.end)):
        return 1
    size = sizes[kinds.index("list") if "list" in kinds else 3]
    return int(size) if size.isdecimal() and kinds[0] != "time" else 1


def read_nrrd(path: Path) -> LoadedImage:
    """Read NRRD, as described at teem.sourceforge.net/nrrd/format.html."""
    header = _Header.read(path, _NRRD_FIELD, last_line=b"")
    encoding = header.fields.get("encoding", "").lower()
    data = header.data_file("datafile")
    if header.fields.get("lineskip", "0") != "0":
        data = None  # where its voxels start is left to ITK
    if encoding in ("bz2", "bzip2"):
        image = _read_bzip2(header, data)
    else:
        reader = itk_header(path, "NrrdImageIO")
        packed = encoding in ("gz", "gzip")
        _require_data(reader, header, data, packed, text=not packed and encoding != "raw")
        image = reader.Execute()

    loaded = LoadedImage(image)
    space = header.fields.get("space", "").lower()
    initials = "".join(word[:1] for word in space.split("-")) if "-" in space else space
    if image.GetDimension() > 2 and (initials not in _SPACES_OF_ITK or "spacedirections" not in header.fields):
        loaded.warnings.append(NO_ORIENTATION)
    elif image.GetDimension() == 3 and initials == "las":
        _place_in_las(loaded, header)
    units = header.fields.get("spaceunits") or header.fields.get("units", "")
    _to_millimetres(loaded, re.findall(r'"([^"]*)"', units)[:3], path)
    return loaded


def _place_in_las(loaded: LoadedImage, header: _Header) -> None:
    """Place an image in the space left-anterior-superior, which SimpleITK 2.4 and before get wrong."""
    text = header.fields["spacedirections"] + header.fields.get("spaceorigin", "(0,0,0)")
    affine = np.eye(4)
    try:
        affine[:3] = np.array([vector.split(",") for vector in re.findall(r"\((.*?)\)", text)], float).T
    except ValueError:
        raise bad_input(header.path, "its orientation or voxel size is damaged", "Correct its header") from None
    grid_of_itk = stored_grid(loaded.image)
    place(loaded.image, np.diag([-1, 1, 1, 1]) @ affine, header.path)
    loaded.add_other_grid(grid_of_itk)


def _read_bzip2(header: _Header, data: Path | None) -> sitk.Image:
    """Give ITK, which is built without bzip2, an unpacked copy of no more bytes than the header claims."""
    if data is None or header.fields.get("byteskip", "0") != "0":
        cause = "it is packed with bzip2, and its voxels are in several files or behind another header"
        raise bad_input(header.path, cause, "Save it with gzip, as with 'unu save -e gzip'")
    with header.path.open("rb") as file:
        lines = file.read(header.end).splitlines()
    kept = [line for line in lines if line and not re.match(rb"(encoding|data ?file): ", line, re.IGNORECASE)]

    with scratch_folder() as folder:
        copy = folder / "image.nrrd"
        copy.write_bytes(b"\n".join([*kept, b"encoding: raw", b"", b""]))
        reader = itk_header(copy, "NrrdImageIO")
        missing = claimed_values(reader, header.path) * _value_bytes(reader)
        with unpacked(data, packed=False) as packed, copy.open("ab") as target:
            packed.seek(header.start_in(data))
            with bz2.open(packed) as source:
                while missing and (chunk := source.read(min(missing, CHUNK))):
                    missing -= target.write(chunk)
                source.read(1)  # reaching the end makes bzip2 verify its checksum
        if missing:
            raise cut_short(data)
        return reader.Execute()


def read_meta(path: Path) -> LoadedImage:
    """Read MetaImage, as MetaIO documents it. The orientation is `TransformMatrix`, as in ITK and Slicer."""
    header = _Header.read(path, _META_FIELD, last_line=rb"ElementDataFile\b.*")
    packed = header.fields.get("compresseddata", "")[:1] in ("T", "t", "1")
    text = not packed and header.fields.get("binarydata", "")[:1] in ("F", "f", "0")
    data = header.data_file("elementdatafile")
    if packed and header.fields.get("headersize", "0") != "0":
        data = None  # where its voxels start is left to ITK
    reader = itk_header(path, "MetaImageIO")
    _require_data(reader, header, data, packed, text)
    loaded = LoadedImage(reader.Execute())

    if loaded.image.GetDimension() > 2:
        _warn_of_orientation(loaded, header)
    _to_millimetres(loaded, [header.fields.get("distanceunits", "")], path)
    return loaded


def _warn_of_orientation(loaded: LoadedImage, header: _Header) -> None:
    """Compare the matrix with MetaImage's letters. They name the side where each axis starts: RAI is the identity."""
    letters = header.fields.get("anatomicalorientation", "").upper()[:3]
    has_matrix = bool(header.fields.keys() & {"transformmatrix", "orientation", "rotation"})
    is_identity = np.array_equal(loaded.image.GetDirection(), np.eye(loaded.image.GetDimension()).ravel())
    if is_identity and re.fullmatch("[RLAPSI]{3}", letters) and letters != "RAI":
        doubt = f"The file's AnatomicalOrientation is {letters}, which its matrix does not show."
        loaded.warnings.append(f"{doubt} It was read as RAI, as in Slicer, so sides may be swapped.")
    elif not has_matrix and letters != "RAI":
        loaded.warnings.append(NO_ORIENTATION)


def _value_bytes(reader: sitk.ImageFileReader) -> int:
    return sitk.Image([1, 1], reader.GetPixelID()).GetSizeOfPixelComponent()


def _require_data(reader: sitk.ImageFileReader, header: _Header, data: Path | None, packed: bool, text: bool) -> None:
    """Refuse data that is shorter than the header claims. As text, a value takes at least one byte."""
    count = claimed_values(reader, header.path)
    if data is None:
        return
    needed = count if text else count * _value_bytes(reader)
    start = header.start_in(data)
    held = inflated_size(data, start, needed) if packed else data.stat().st_size - start
    if held < needed:
        raise cut_short(data)


def _to_millimetres(loaded: LoadedImage, units: list[str], path: Path) -> None:
    """Convert from the file's unit of length, which ITK takes for millimetres."""
    stated = [unit for unit in units if unit.strip("? ")]
    lengths = {millimetres_in(unit) for unit in stated}
    if lengths <= {1.0}:
        return
    length = lengths.pop()
    if lengths or length is None:
        named = " and ".join(map(repr, dict.fromkeys(stated)))
        loaded.warnings.append(f"Its unit of length, {named}, was taken for millimetres, as in Slicer.")
        return
    loaded.image = as_2d_or_3d(loaded.image, path)
    grid_of_itk = stored_grid(loaded.image)
    _scale_lengths(loaded.image, length)
    loaded.add_other_grid(grid_of_itk)
    remember_header(loaded.image, "text", {"unit": stated[0]})


def _scale_lengths(image: sitk.Image, factor: float) -> None:
    image.SetSpacing([factor * size for size in image.GetSpacing()])
    image.SetOrigin([factor * coordinate for coordinate in image.GetOrigin()])


def write_nrrd_or_meta(path: Path, image: sitk.Image, as_frames: bool = False) -> None:
    """Write in the scan's own unit of length, so that a result also lies over it in programs that ignore the unit.

    With `as_frames`, the pixel's components become the items of a Slicer sequence.
    """
    unit = remembered_header(image, "text").get("unit")
    if unit:
        image = copy_with_metadata(image)
        _scale_lengths(image, 1 / (millimetres_in(unit) or 1))
    itk_write(path, image)
    if image_suffix(path) in NRRD_SUFFIXES:
        _require_written_whole(path)
    if as_frames:
        _insert_line(path, "kinds: list domain domain domain", before=b"kinds:", in_its_place=True)
    if unit and image_suffix(path) in NRRD_SUFFIXES:
        _insert_line(path, "space units: " + " ".join([f'"{unit}"'] * image.GetDimension()), before=b"sizes:")
    elif unit:
        _insert_line(path, f"DistanceUnits = {unit}", before=b"DimSize")


def _require_written_whole(path: Path) -> None:
    """Read the file back, since ITK does not report a disk that fills with the last bytes of an NRRD file."""
    header = _Header.read(path, _NRRD_FIELD, last_line=b"")
    try:
        _require_data(itk_header(path, "NrrdImageIO"), header, header.data_file("datafile"), packed=True, text=False)
    except InputError:
        raise OSError("only part of it reached the disk") from None


def _insert_line(path: Path, line: str, before: bytes, in_its_place: bool = False) -> None:
    """Add a field that ITK does not write."""
    again = path.with_name(".again")
    with path.open("rb") as source, again.open("wb") as target:
        for old in source:
            if old.startswith(before):
                target.write(line.encode() + b"\n" + (b"" if in_its_place else old))
                break
            target.write(old)
        shutil.copyfileobj(source, target, CHUNK)
    move(again, path)
