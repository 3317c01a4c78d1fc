"""Fetching a library's file, carrying on from whatever part of it is there, and unpacking it."""

from __future__ import annotations

import functools
import hashlib
import http.client
import lzma
import shutil
import stat
import tarfile
import time
import urllib.error
import urllib.request
import zipfile
import zlib
from collections.abc import Callable, Iterator
from http import HTTPStatus
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from ... import __version__
from ...errors import AtlasFusionError, bad_input
from ...limits import MOST_ARCHIVE_FILES, MOST_DOWNLOAD_BYTES
from ..paths import remove
from .catalogue import Download, inner_path, size_text

_BLOCK_BYTES = 1 << 18
_SILENT_SECONDS = 30
_PAUSES = (0.5, 2.0, 5.0)
"""The seconds to wait after each attempt that brought nothing new."""
_SIZE_MARGIN = 1.1
"""A catalogue's size may be rounded."""


class _InterruptedError(Exception):
    """The network failed in a way that another attempt may get past."""


def fetch(download: Download, path: Path, report: Callable[[int], object]) -> None:
    """Make `path` the whole file, as its checksum shows. `report` gets the number of bytes that are there.

    If the network fails or the user cancels, what has arrived stays in `path` for the next call.
    """
    path.touch()
    if _matches(path, download.checksum):
        return
    resumed = _size(path) > 0
    _transfer(download, path, report)
    if resumed and not _matches(path, download.checksum):  # the fault may lie in the old part
        path.write_bytes(b"")
        _transfer(download, path, report)
    if not _matches(path, download.checksum):
        remove(path)
        raise AtlasFusionError(
            f"{download.url}: what arrived does not have the catalogue's checksum, and was discarded. "
            "If your network asks you to sign in, do so and try again. Otherwise the file has changed on the server."
        )


def _transfer(download: Download, path: Path, report: Callable[[int], object]) -> None:
    """Download the rest of a file. Try again after a break, until several attempts in a row bring nothing new."""
    pauses, furthest = list(_PAUSES), _size(path)
    while True:
        try:
            _append(download, path, report)
            return
        except _InterruptedError as cause:
            if _size(path) > furthest:
                pauses, furthest = list(_PAUSES), _size(path)
            elif pauses:
                time.sleep(pauses.pop(0))
            else:
                raise AtlasFusionError(
                    f"{download.url}: it could not be downloaded ({cause}). "
                    "Check the network and any proxy, and try again: what has arrived is kept."
                ) from None


def _append(download: Download, path: Path, report: Callable[[int], object]) -> None:
    report(_size(path))
    with path.open("r+b") as file:
        for position, block in _blocks(download.url, _size(path)):
            if position + len(block) > _SIZE_MARGIN * download.size:
                file.truncate(0)
                raise AtlasFusionError(
                    f"{download.url}: it is larger than the catalogue's {download.size} bytes, and was discarded. "
                    "If your network asks you to sign in, do so and try again. Otherwise correct the catalogue."
                )
            file.seek(position)
            file.write(block)
            report(position + len(block))


def _blocks(url: str, start: int) -> Iterator[tuple[int, bytes]]:
    """Yield a file's pieces with their positions: from `start` if the server can resume (RFC 9110, 14), else from 0."""
    headers = {"User-Agent": f"atlasfusion/{__version__}"}
    if start:
        headers["Range"] = f"bytes={start}-"
    try:
        with urllib.request.urlopen(urllib.request.Request(url, headers=headers), timeout=_SILENT_SECONDS) as reply:
            position = start if reply.status == HTTPStatus.PARTIAL_CONTENT else 0
            while block := reply.read1(_BLOCK_BYTES):
                yield position, block
                position += len(block)
            if getattr(reply, "length", None):  # the bytes that were promised and did not come
                raise _InterruptedError("the connection broke")
    except urllib.error.HTTPError as error:
        error.close()
        if error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:  # nothing lies beyond `start`
            return
        answer = f"the server answered {error.code} {error.reason}"
        if error.code >= HTTPStatus.INTERNAL_SERVER_ERROR or error.code == HTTPStatus.TOO_MANY_REQUESTS:
            raise _InterruptedError(answer) from None
        raise AtlasFusionError(f"{url}: {answer}. The file may have moved, or your network may forbid it.") from None
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise _InterruptedError(getattr(error, "reason", error)) from None


def _size(path: Path) -> int:
    return path.stat().st_size


def _matches(path: Path, checksum: str) -> bool:
    algorithm, _, digits = checksum.partition(":")
    with path.open("rb") as file:
        # Systems in FIPS mode refuse MD5 without this flag.
        return hashlib.file_digest(file, lambda: hashlib.new(algorithm, usedforsecurity=False)).hexdigest() == digits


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
    """Tell whether a file is hidden, or is what macOS adds to an archive."""
    return any(part == "__MACOSX" or (part.startswith(".") and part != "..") for part in path.parts)


def _members(archive: Path) -> Iterator[_Member]:
    """Yield an archive's entries, less the folders. Neither reader gives more of one than its stated size."""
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
