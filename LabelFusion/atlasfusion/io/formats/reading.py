"""What all readers of images share: their result, placing it in the patient, checks on a file's size, and ITK."""

from __future__ import annotations

import contextlib
import gzip
import io
import json
import locale
import math
import sys
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ...data.structure import Structure
from ...errors import InputError, bad_input
from ...geometry.frame import FORMS, Frame, metadata, ras_affine, stored_grid
from ...geometry.grid import Array, Grid
from ...limits import MOST_COMPONENTS, MOST_VOXELS
from ..paths import require_unicode

NO_ORIENTATION = "The file has no orientation, so left and right, or front and back, may be swapped."
RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
CHUNK = 1 << 22

_BYTES_ON_TRUST = 1 << 27
_VOXELS_ON_TRUST = 10**7
_MOST_VOXELS_A_BYTE = 8 * 1100  # one bit each, at the best that deflate can do
_MILLIMETRES = {
    1e-6: ("nm", "nanometer", "nanometre"),
    1e-3: ("um", "\u03bcm", "\\u00b5m", "micron", "micrometer", "micrometre"),
    1.0: ("mm", "millimeter", "millimetre"),
    10.0: ("cm", "centimeter", "centimetre"),
    25.4: ("in", "inch", "inche"),
    1000.0: ("m", "meter", "metre"),
}


@dataclass(eq=False)
class LoadedImage:
    """What a reader returns: an image, and the facts about its file that a SimpleITK image cannot hold."""

    image: sitk.Image
    warnings: list[str] = field(default_factory=list)
    """Why the file is in doubt, in whole sentences."""
    notes: list[str] = field(default_factory=list)
    """What was done, as a matter of routine, in reading it."""
    other_grids: list[Grid] = field(default_factory=list)
    """Where other programs, such as Slicer, put its voxels."""
    space: str = ""
    """See `Frame.space`."""
    acquired: tuple[float, ...] = ()
    """See `Frame.acquired`."""
    scale_step: float = 0.0
    """If the file holds scaled integers: the widest range of true values for which one of them stands."""
    palette: dict[int, str] = field(default_factory=dict)
    """If it is a mask in colour: each label's colour, such as "#ff0000"."""
    structures: dict[int, Structure] = field(default_factory=dict)
    """If that mask's labels are known by their colours alone: a structure for each, named by its colour."""

    @property
    def frame(self) -> Frame:
        """The image's frame, with these facts."""
        return replace(
            Frame.of(self.image),
            warning=" ".join(self.warnings),
            note=" ".join(self.notes),
            other_grids=tuple(self.other_grids),
            space=self.space,
            acquired=self.acquired,
        )

    def add_other_grid(self, grid: Grid) -> None:
        """Record where another program puts the voxels, if that is elsewhere."""
        if not grid.same_as(stored_grid(self.image)):
            self.other_grids.append(grid)

    def set_values(self, values: Array) -> None:
        """Replace the voxels, and keep the geometry. A last axis beyond the image's own holds components."""
        image = sitk.GetImageFromArray(values, isVector=values.ndim > self.image.GetDimension())
        image.CopyInformation(self.image)
        if forms := metadata(self.image, FORMS):
            image.SetMetaData(FORMS, forms)
        self.image = image


def vector_image(values: Array) -> sitk.Image:
    """Make an image of ([z,] y, x, components). With one component it is a scalar image."""
    if values.shape[-1] == 1:
        return sitk.GetImageFromArray(values[..., 0], isVector=False)
    return sitk.GetImageFromArray(values, isVector=True)


def as_2d_or_3d(image: sitk.Image, name: object) -> sitk.Image:
    """Turn the volumes along a fourth axis into the pixel's components, and refuse what cannot be segmented."""
    size = image.GetSize()
    volumes = math.prod(size[3:])
    is_scalar = image.GetNumberOfComponentsPerPixel() == 1
    if len(size) > 3 and is_scalar and volumes <= min(max(size[3:]), MOST_COMPONENTS):
        first = image[(slice(None),) * 3 + (0,) * len(size[3:])]
        image = vector_image(np.moveaxis(sitk.GetArrayViewFromImage(image).reshape(volumes, *size[2::-1]), 0, -1))
        image.CopyInformation(first)
    long_axes = [length for length in image.GetSize() if length > 1]
    if image.GetDimension() > 3 or len(long_axes) < 2 or image.GetNumberOfComponentsPerPixel() > MOST_COMPONENTS:
        raise not_one_image(name, size)
    if "complex" in image.GetPixelIDTypeAsString():
        raise bad_input(name, "its values are complex", "Give the magnitude image")
    if not np.isfinite(stored_grid(image).affine).all():
        raise bad_input(name, "its origin or voxel size is not a number", "Correct its header")
    return image


def copy_with_metadata(image: sitk.Image, without: str = "") -> sitk.Image:
    """Copy an image with its metadata, less one item, as UTF-8.

    SimpleITK's own copy loses all metadata when it is first changed, and it cannot unpickle any that is not UTF-8.
    """
    copy = sitk.GetImageFromArray(sitk.GetArrayViewFromImage(image), isVector=image.GetNumberOfComponentsPerPixel() > 1)
    copy.CopyInformation(image)
    for key in image.GetMetaDataKeys():
        if key.isascii() and key != without:
            copy.SetMetaData(key, metadata(image, key))
    return copy


# Where the voxels lie


def millimetres_in(unit: str) -> float | None:
    """Give the length of a unit such as "um" or "microns", or None if it is not known."""
    word = unit.strip().casefold().removesuffix("s")
    return next((length for length, words in _MILLIMETRES.items() if word in words), None)


def voxel_sizes(affine: Array) -> Array:
    """Give the lengths of an affine's first three columns."""
    return np.linalg.norm(affine[:3, :3], axis=0)


def is_sound(affine: Array) -> bool:
    """Tell whether an affine is made of numbers, and its axes span a volume."""
    with np.errstate(all="ignore"):
        spans = abs(np.linalg.det(affine[:3, :3] / voxel_sizes(affine))) > 1e-3
    return bool(np.isfinite(affine).all() and spans)


def shear(affine: Array) -> float:
    """Give the largest absolute cosine between two of an affine's axes: 0 if all are at right angles."""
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


def remember_header(image: sitk.Image, file_format: str, fields: dict[str, Any]) -> None:
    """Keep the header fields that state the image's geometry, so that its results can state it in the same way."""
    image.SetMetaData(FORMS, json.dumps({"affine": ras_affine(image).tolist(), file_format: fields}))


def remembered_header(image: sitk.Image, file_format: str) -> dict[str, Any]:
    """Give those fields back; or none, if the image came from another format or was moved since."""
    remembered = json.loads(metadata(image, FORMS) or "{}")
    if file_format in remembered and np.allclose(remembered["affine"], ras_affine(image), rtol=1e-9, atol=1e-9):
        return remembered[file_format]
    return {}


# Making sure that a file holds the voxels its header claims, before much memory is taken for them


def cut_short(path: object) -> InputError:
    """Word the refusal of a file that holds less than its header claims."""
    return bad_input(path, "the file is cut short or damaged", "Copy or export it again")


def not_one_image(path: object, sizes: Sequence[int]) -> InputError:
    """Word the refusal of a file with too few or too many axes, volumes or components."""
    return bad_input(path, f"its size is {' x '.join(map(str, sizes))}", "Give one 2D or 3D image")


def require_within_limit(claimed: int, path: object) -> int:
    """Give back the number of values that a header claims, unless it is over `MOST_VOXELS`."""
    if claimed > MOST_VOXELS:
        cause = f"its header claims {claimed:.3g} voxels; the limit is {MOST_VOXELS:.3g}"
        raise bad_input(path, cause, "Crop or resample it")
    return claimed


def require_one_image(sizes: Sequence[int], components: int, path: Path) -> int:
    """Give back the number of values that a header claims, unless they, the volumes or the components are too many."""
    count = require_within_limit(math.prod(sizes) * components, path)
    if max(math.prod(sizes[3:]), components) > MOST_COMPONENTS:
        raise not_one_image(path, [*sizes, components] if components > 1 else sizes)
    return count


def require_plausible(claimed: int, path: Path) -> None:
    """Refuse more voxels than a file of this length could hold, where only decoding would count them."""
    require_within_limit(claimed, path)
    if claimed > max(_VOXELS_ON_TRUST, _MOST_VOXELS_A_BYTE * path.stat().st_size):
        raise cut_short(path)


def first_bytes(path: Path, count: int) -> bytes:
    """Read the start of a file, where formats keep their signature."""
    with path.open("rb") as file:
        return file.read(count)


def is_gzip(path: Path) -> bool:
    """Tell by the contents, since files are often renamed."""
    return first_bytes(path, 2) == b"\x1f\x8b"


@contextlib.contextmanager
def unpacked(path: Path, packed: bool) -> Iterator[io.BufferedIOBase]:
    """Open a file, through gzip if it is `packed`. An error in reading it becomes a refusal."""
    try:
        with gzip.open(path) if packed else path.open("rb") as file:
            yield file
    except (EOFError, OSError, zlib.error):
        raise cut_short(path) from None


def read_values(path: Path, packed: bool, start: int, count: int, kind: np.dtype[Any]) -> Array:
    """Read `count` values from byte `start` of the unpacked file, into this computer's byte order."""
    from nibabel.volumeutils import array_from_file

    end = start + count * kind.itemsize
    if not packed and path.stat().st_size < end:
        raise cut_short(path)
    if packed and end > _BYTES_ON_TRUST and _stated_size(path) != end and inflated_size(path, 0, end) < end:
        raise cut_short(path)
    with unpacked(path, packed) as file:
        values = array_from_file((count,), kind, file, start, mmap=False)
        file.read(CHUNK)  # nibabel stops at the last voxel, but gzip verifies its checksum only at the end
    return values.astype(kind.newbyteorder("="), copy=False)


def _stated_size(path: Path) -> int:
    """Read what a gzip file's last four bytes say that it holds. If that is the header's claim, it was not cut."""
    with path.open("rb") as file:
        file.seek(-4, io.SEEK_END)
        return int.from_bytes(file.read(), "little")


def inflated_size(path: Path, start: int, enough: int) -> int:
    """Count the bytes in the gzip or zlib data from `start` on, verifying its checksum. Stop well past `enough`."""
    size = 0
    data = b""
    with unpacked(path, packed=False) as file:
        file.seek(start)
        while size < enough:  # parallel compressors write several streams
            stream = zlib.decompressobj(zlib.MAX_WBITS | 32)
            while not stream.eof and size <= enough + CHUNK:
                data = data or file.read(CHUNK)
                count = len(stream.decompress(data, CHUNK))
                if not count and not data:
                    raise EOFError
                size += count
                data = stream.unused_data if stream.eof else stream.unconsumed_tail
    return size


# Handing a file to ITK


def itk_name(path: Path) -> str:
    """Give a path as ITK takes it. It passes UTF-8 to the C library, which on Windows must be told so."""
    require_unicode(path)
    if sys.platform == "win32" and not str(path.absolute()).isascii():
        try:
            if not locale.setlocale(locale.LC_CTYPE).lower().endswith(("utf-8", "utf8")):
                locale.setlocale(locale.LC_CTYPE, "en_US.UTF-8")
        except locale.Error:
            cause = "this version of Windows cannot pass its path's accents to ITK"
            raise bad_input(path, cause, "Use a path with only English letters") from None
    return str(path)


def itk_header(path: Path, image_io: str) -> sitk.ImageFileReader:
    """Read a header. `image_io` is ITK's name for the format's reader, or empty to let it choose."""
    reader = sitk.ImageFileReader()
    reader.SetFileName(itk_name(path))
    reader.SetImageIO(image_io)
    reader.ReadImageInformation()
    return reader


def claimed_values(header: sitk.ImageFileReader, path: Path) -> int:
    """Give the number of values in a file by its header, unless it is over a limit."""
    return require_one_image(header.GetSize(), header.GetNumberOfComponents(), path)


def plausible_header(path: Path, image_io: str) -> sitk.ImageFileReader:
    """As `itk_header`, unless it claims more than the limit or than the file could hold."""
    header = itk_header(path, image_io)
    require_plausible(claimed_values(header, path) // header.GetNumberOfComponents(), path)
    return header


@contextlib.contextmanager
def itk_reading(path: Path) -> Iterator[None]:
    """Turn ITK's error, which starts with the place in its source, into a refusal of the file."""
    try:
        yield
    except RuntimeError as error:
        if "Failed to allocate memory" in str(error):
            raise MemoryError from None
        last_line = str(error).strip().splitlines()[-1]
        detail = last_line.split("): ")[-1].strip(" .").encode(errors="replace").decode()
        cause = f"it cannot be read as an image ({detail})"
        raise bad_input(path, cause, "Export it again, as NIfTI or NRRD") from None


def itk_write(path: Path, image: sitk.Image) -> None:
    """Write a compressed file, without the remembered header, which ITK would add to it as text."""
    if image.HasMetaDataKey(FORMS):
        image = copy_with_metadata(image, without=FORMS)
    sitk.WriteImage(image, itk_name(path), useCompression=True, compressionLevel=3)
