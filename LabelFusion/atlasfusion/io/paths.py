"""File names, hashes, and writing a file whole or not at all."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import json
import os
import re
import secrets
import shutil
import stat
import sys
import time
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Iterator
from pathlib import Path

from ..errors import AtlasFusionError, bad_input

PathLike = str | os.PathLike[str]

_VOLUME_SUFFIXES = (".seg.nrrd", ".nii.gz", ".nii", ".nrrd", ".nhdr", ".mha", ".mhd", ".hdr", ".hdr.gz", ".mgz", ".mgh")
_UNWRITTEN_VOLUME_SUFFIXES = (".mnc", ".mnc.gz", ".gipl", ".gipl.gz", ".mrc")
_PREVIEW_SUFFIXES = (".jpg", ".jpeg", ".bmp", ".gif")

PICTURE_SUFFIXES = (".png", ".tiff", ".tif", *_PREVIEW_SUFFIXES)
UNWRITTEN_SUFFIXES = (*_UNWRITTEN_VOLUME_SUFFIXES, *_PREVIEW_SUFFIXES)
"""The formats that are read but never written."""
IMAGE_SUFFIXES = (*_VOLUME_SUFFIXES, *_UNWRITTEN_VOLUME_SUFFIXES, *PICTURE_SUFFIXES)

_DETACHED_VOXELS = {
    ".hdr": (".img",),
    ".hdr.gz": (".img.gz",),
    ".nhdr": (".raw", ".raw.gz"),
    ".mhd": (".raw", ".zraw"),
}
DETACHED_SUFFIXES = tuple(_DETACHED_VOXELS)
"""The formats whose voxels are in a file beside the header."""

_WINDOWS_DEVICE = re.compile(r"^(con|prn|aux|nul|com\d|lpt\d)(?= *(\.|$))", re.IGNORECASE)
_RETRY_SECONDS = (0.05, 0.2, 0.5, 1.0)
"""The seconds between attempts at a file that Windows holds open."""
_LONGEST_ON_WINDOWS = 259 - len("/.writing-12345678")
CLOSE_IT = "Close it in any other program, and check its permissions"


def image_suffix(path: PathLike) -> str:
    """Give a name's image suffix in lower case; empty if it has none."""
    name = Path(path).name.lower()
    return next((suffix for suffix in IMAGE_SUFFIXES if name.endswith(suffix)), "")


def stem(path: PathLike) -> str:
    """Give a file's name without its image suffix."""
    name = Path(path).name
    return name[: len(name) - len(image_suffix(path))]


def safe_name(name: str) -> str:
    """Make a name that every file system accepts."""
    name = re.sub(r'[\\/:*?"<>|\x00-\x1f]', "_", name)[:80].strip(". ")
    return _WINDOWS_DEVICE.sub(r"\1_", name) or "unnamed"


def composed(name: str) -> str:
    """Join each letter with its accents, which macOS may store as characters of their own."""
    return unicodedata.normalize("NFC", name)


def folded(name: str) -> str:
    """Give a form that is equal for names that are one file on Windows or macOS."""
    return composed(name).casefold()


def identity(path: Path) -> Hashable:
    """Give a value that is equal for all the ways to spell the path of one file."""
    with contextlib.suppress(OSError, ValueError):
        if (status := path.stat()).st_ino:  # some network drives number no files
            return status.st_dev, status.st_ino
    return os.path.normcase(full_path(path))


def full_path(path: PathLike) -> Path:
    """Make a path absolute, without `.` and `..`. Links are left as they are named."""
    return Path(os.path.normpath(Path(path).absolute()))


def require_unicode(path: Path) -> None:
    """Refuse a path that is not Unicode, with which SimpleITK would end the whole process."""
    if re.search("[\ud800-\udfff]", str(path)):
        shown = str(path).encode(errors="replace").decode()
        raise bad_input(shown, "its path has letters in an old code page", "Rename the file or folder")


def visible(folder: Path) -> list[Path]:
    """List a folder's entries by name, without hidden ones such as `._*` and `.DS_Store`."""
    try:
        return sorted((path for path in folder.iterdir() if not path.name.startswith(".")), key=lambda p: p.name)
    except OSError as error:
        raise bad_input(
            folder, f"the folder cannot be read ({error.strerror})", "Check the path and its permissions"
        ) from None


def image_files(folder: Path) -> list[Path]:
    """List a folder's images by name. Beside volumes or DICOM files, a JPEG, BMP or GIF is left out as a preview."""
    entries = visible(folder)
    images = [path for path in entries if image_suffix(path) and not path.is_dir()]
    without_previews = [path for path in images if image_suffix(path) not in _PREVIEW_SUFFIXES]
    if len(without_previews) < len(images) and any(map(_is_volume_or_dicom, entries)):
        return without_previews
    return images


def _is_volume_or_dicom(path: Path) -> bool:
    if suffix := image_suffix(path):
        return suffix not in PICTURE_SUFFIXES
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(132)[128:] == b"DICM" or path.suffix.lower() in (".dcm", ".ima")
    return False


def require_file(path: Path) -> None:
    """Refuse a path that is not a file that can be opened."""
    try:
        if not path.is_file():
            raise bad_input(path, "it is a folder" if path.is_dir() else "there is no such file", "Check the path")
        path.open("rb").close()  # on Windows, nothing short of this shows permissions or another program's lock
    except OSError as error:
        raise bad_input(path, f"it cannot be opened ({error.strerror})", CLOSE_IT) from None


def fingerprint(*parts: object) -> str:
    """Hash plain values and dataclasses with SHA-256. The order of a dictionary's keys plays no part."""
    text = json.dumps(parts, sort_keys=True, default=dataclasses.asdict)
    return hashlib.sha256(text.encode()).hexdigest()


def file_hash(path: Path) -> str:
    """Hash a file's bytes with SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def parts_of(path: Path) -> list[Path]:
    """List the files that are there of an image that we wrote: any of detached voxels, and then the image's own."""
    voxels = [path.with_name(stem(path) + suffix) for suffix in _DETACHED_VOXELS.get(image_suffix(path), ())]
    return [file for file in (*voxels, path) if os.path.lexists(file)]


def image_hash(path: Path) -> str:
    """Hash an image's file together with any of detached voxels."""
    *voxels, own = map(file_hash, parts_of(path))
    return hashlib.sha256("".join([*voxels, own]).encode()).hexdigest() if voxels else own


def stamp(files: Iterable[Path]) -> str:
    """Give a hash that changes whenever one of the files is written, replaced or copied. No file is read."""
    statuses = [(file.name, file.stat()) for file in files]
    facts = [(name, own.st_ino, own.st_size, own.st_mtime_ns, own.st_ctime_ns) for name, own in statuses]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:32]


def private_bits(inputs: Iterable[Path], output: Path) -> int:
    """Give the permissions to withhold from an output, so that nobody reads it who cannot read all the inputs.

    Folders above both shield both alike, and do not count.
    """
    shared = set(output.resolve().parents)
    group = next(path for path in (output.resolve(), *output.resolve().parents) if path.exists()).stat().st_gid
    bits = 0
    for path in {place for file in inputs for place in (file.resolve(), *file.resolve().parents)} - shared:
        with contextlib.suppress(OSError):
            status = path.stat()
            needed = stat.S_IXOTH if stat.S_ISDIR(status.st_mode) else stat.S_IROTH
            if not status.st_mode & needed:
                is_for_group = status.st_mode & needed << 3 and status.st_gid == group
                bits |= stat.S_IRWXO if is_for_group else stat.S_IRWXO | stat.S_IRWXG
    return bits


def withhold(path: Path, bits: int) -> None:
    """Take these permissions from a file or folder, where its file system has any."""
    with contextlib.suppress(OSError):
        if (mode := stat.S_IMODE(path.stat().st_mode)) & bits:
            path.chmod(mode & ~bits)


def require_writable(folder: Path, output: Path) -> None:
    """Refuse an output whose folder could not be made or written in. Nothing is left behind."""
    require_unicode(output)
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    try:
        with draft_folder(existing):
            pass
    except OSError as error:
        raise bad_input(output, f"cannot write in {existing} ({error.strerror})", "Choose another output") from None


@contextlib.contextmanager
def draft_folder(parent: Path) -> Iterator[Path]:
    """Yield a new hidden folder to write in, and remove it afterwards.

    `tempfile` does not serve: on Windows it tries on and on in a forbidden folder, and its files stay private if moved.
    """
    folder = parent / f".writing-{secrets.token_hex(4)}"
    folder.mkdir(0o777 if sys.platform == "win32" else 0o700)
    try:
        yield folder
    finally:
        remove_folder(folder)


def _retry_if_locked(change: Callable[[], object]) -> None:
    """Try again for a moment on Windows, where an open file cannot be changed and virus scanners open each new one."""
    for seconds in _RETRY_SECONDS if sys.platform == "win32" else ():
        with contextlib.suppress(PermissionError):
            change()
            return
        time.sleep(seconds)
    change()


def move(source: Path, target: Path) -> None:
    """Rename a file, in place of any other of that name. Waits a moment for one that Windows holds open."""
    _retry_if_locked(lambda: source.replace(target))


def remove(path: Path) -> None:
    """Remove a file if it is there. Waits a moment for one that Windows holds open, and then raises."""
    try:
        _retry_if_locked(lambda: path.unlink(missing_ok=True))
    except OSError as error:
        raise AtlasFusionError(f"{path}: it could not be removed ({error.strerror}). {CLOSE_IT}.") from None


def remove_folder(folder: Path) -> None:
    """Remove as much of a folder as can be, after waiting a moment for files that Windows holds open."""
    try:
        _retry_if_locked(lambda: shutil.rmtree(folder))
    except OSError:
        shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """Yield a private place to write; on success move the file, after any companions, to `path`."""
    with explaining_failure(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft_folder(path.parent) as folder:
            draft = folder / path.name
            yield draft
            for file in sorted(folder.iterdir(), key=lambda file: folded(file.name) == folded(draft.name)):
                move(file, path.with_name(file.name))


@contextlib.contextmanager
def explaining_failure(path: Path) -> Iterator[None]:
    """Turn a failure to write there into a message with a remedy."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or str(error).strip().splitlines()[-1]
        remedy = CLOSE_IT if isinstance(error, PermissionError) else "Check that the disk has room"
        if sys.platform == "win32" and len(str(full_path(path))) > _LONGEST_ON_WINDOWS:
            remedy = "Choose a folder with a shorter path"
        raise AtlasFusionError(f"{path}: it could not be written ({cause}). {remedy}.") from None


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    """Write a text whole or not at all, with its line ends as they are given."""
    with written_whole(path) as draft:
        draft.write_bytes(text.encode(encoding, errors="replace"))
