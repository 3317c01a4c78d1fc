"""Telling DICOM files and series from everything else in a folder, without parsing them."""

from __future__ import annotations

import contextlib
import hashlib
import re
from collections.abc import Iterator
from pathlib import Path

from ....errors import InputError
from ...paths import image_files, image_suffix, visible

_MARK, _MARK_AT = b"DICM", 128
# Presentation states, raw data, reports, documents, structure sets and plans lie among the slices, and hold no image.
_NO_IMAGE = re.compile(
    rb"\x02\0\x02\0UI..1\.2\.840\.10008\.(1\.3\.10|5\.1\.4\.1\.1\.(11\.|88\.|104\.|66(\.[123])?[^.\d]|481\.[3-9]))",
    re.DOTALL,
)
_UID = re.compile(r"[012](\.\d+){5,}|2\.25\.\d{20,}")


def is_dicom(path: Path) -> bool:
    if image_suffix(path) or not path.is_file() or path.name.upper() == "DICOMDIR":
        return False
    with contextlib.suppress(OSError), path.open("rb") as file:
        if (start := file.read(512))[_MARK_AT:].startswith(_MARK):
            return not _NO_IMAGE.search(start)
    return path.suffix.lower() in (".dcm", ".ima")


def slice_files(folder: Path) -> list[Path]:
    """Also those named like the rest that are blank or locked, since a missing end slice would go unnoticed."""
    files = {path: re.sub(r"\d+", "0", path.name) for path in visible(folder) if path.is_file()}
    marked = set(filter(is_dicom, files))
    patterns = {files[path] for path in marked}
    return [path for path, pattern in files.items() if path in marked or (pattern in patterns and _is_blank(path))]


def _is_blank(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return not file.read(512)[_MARK_AT:].startswith(_MARK)
    return True


def is_series(path: Path) -> bool:
    """A folder that cannot be listed, such as a drive's lost+found, is not one."""
    with contextlib.suppress(InputError, OSError):
        return path.is_dir() and not image_files(path) and any(map(is_dicom, visible(path)))
    return False


def scan_files(folder: Path) -> list[Path]:
    """A folder's image files, and its folders of DICOM files."""
    return sorted([*image_files(folder), *filter(is_series, visible(folder))], key=lambda path: path.name)


def series_below(folder: Path, depth: int = 4) -> Iterator[Path]:
    """Archives and discs nest them, as in patient/study/series."""
    for path in visible(folder):
        if is_series(path):
            yield path
        elif depth > 1 and path.is_dir():
            with contextlib.suppress(InputError):
                yield from series_below(path, depth - 1)


def without_uids(name: str) -> str:
    """Archives name folders by the UIDs of their studies and series, which lead back to the patient."""
    letters = str.maketrans("0123456789", "ghjkmnpqrs")  # digits would look like a visit's number
    return _UID.sub(lambda uid: "dicom_" + hashlib.sha256(uid[0].encode()).hexdigest()[:10].translate(letters), name)
