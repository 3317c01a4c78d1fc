"""Taking files out of a zip or tar archive. Only their contents are used: no links, owners or permissions."""

from __future__ import annotations

import functools
import lzma
import shutil
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from ...errors import bad_input
from ...limits import MOST_ARCHIVE_FILES, MOST_DOWNLOAD_BYTES
from .catalogue import Download, inner_path, size_text

_TELL = "Tell whoever keeps the catalogue"
# zipfile raises RuntimeError for a password or an unknown compression.
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError)


class _Member(NamedTuple):
    name: str
    size: int
    is_plain_file: bool
    open: Callable[[], Any]


def unpack(download: Download, archive: Path, library: Path, on_file: Callable[[], object]) -> None:
    """Write the wanted files to their places in `library`. `on_file` lets the user cancel."""
    absent, total = set(download.unpack), 0
    try:
        for count, member in enumerate(_members(archive), 1):
            on_file()
            total += member.size
            if count > MOST_ARCHIVE_FILES or total > MOST_DOWNLOAD_BYTES:
                cause = f"it holds over {MOST_ARCHIVE_FILES} files or {size_text(MOST_DOWNLOAD_BYTES)}"
                raise bad_input(download.url, cause, _TELL)
            path = PurePosixPath(member.name)
            wanted = next((wanted for wanted in (path, *path.parents) if wanted in download.unpack), None)
            if wanted is None or _is_clutter(path):
                continue
            if inner_path(member.name) is None or not member.is_plain_file:
                raise bad_input(download.url, f"its {member.name!r} is not a plain file within the archive", _TELL)
            absent.discard(wanted)
            require_room(library, member.size)
            with member.open() as source:
                write_new(source, library / download.unpack[wanted] / path.relative_to(wanted), download.url)
    except _DAMAGE:
        raise bad_input(download.url, "it is not a zip or tar archive that can be read", _TELL) from None
    if absent:
        raise bad_input(download.url, f"the archive has no {min(absent)}", _TELL)


def write_new(source: Any, path: Path, url: str) -> None:
    """Copy an open file to a place that no other has taken."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            shutil.copyfileobj(source, file)
    except FileExistsError:
        raise bad_input(url, f"two files would be saved as {path.name}", _TELL) from None


def require_room(folder: Path, size: int) -> None:
    if (free := shutil.disk_usage(folder).free) < size:
        cause = f"{size_text(size)} are needed, and the disk has {size_text(free)} free"
        raise bad_input(folder, cause, "Make room, or choose another disk")


def _is_clutter(path: PurePosixPath) -> bool:
    """Hidden files, and what macOS adds to an archive."""
    return any(part == "__MACOSX" or (part.startswith(".") and part != "..") for part in path.parts)


def _members(archive: Path) -> Iterator[_Member]:
    """All but the folders. Neither reader gives more of a member than its stated size."""
    if tarfile.is_tarfile(archive):  # asked first, since a tar that ends with a zip passes for a zip
        with tarfile.open(archive) as tar:
            for entry in tar:
                if not entry.isdir():
                    yield _Member(entry.name, entry.size, entry.isfile(), functools.partial(tar.extractfile, entry))
        return
    with zipfile.ZipFile(archive) as zipped:
        for info in zipped.infolist():
            if not info.is_dir():
                is_link = stat.S_ISLNK(info.external_attr >> 16)
                yield _Member(info.filename, info.file_size, not is_link, functools.partial(zipped.open, info))
