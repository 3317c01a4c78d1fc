"""File names, and writing a file whole or not at all."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ..errors import AtlasFusionError, bad_input

PathLike = str | os.PathLike[str]

IMAGE_SUFFIXES = (
    ".seg.nrrd", ".nii.gz", ".nii", ".nrrd", ".nhdr", ".mha", ".mhd", ".hdr", ".png", ".tiff", ".tif",
)  # fmt: skip


def image_suffix(path: PathLike) -> str:
    """In lower case; empty if the name is not an image's."""
    name = Path(path).name.lower()
    return next((suffix for suffix in IMAGE_SUFFIXES if name.endswith(suffix)), "")


def stem(path: PathLike) -> str:
    name = Path(path).name
    return name[: len(name) - len(image_suffix(path))]


def safe_name(name: str) -> str:
    """A name that every file system accepts."""
    return re.sub(r'[\\/:*?"<>|\x00-\x1f]', "_", name)[:80].strip(". ") or "unnamed"


def visible(folder: Path) -> list[Path]:
    """A folder's entries by name, without hidden ones such as `._*` and `.DS_Store`."""
    try:
        return sorted((path for path in folder.iterdir() if not path.name.startswith(".")), key=lambda p: p.name)
    except OSError as error:
        raise bad_input(
            folder, f"the folder cannot be read ({error.strerror})", "Check the path and its permissions"
        ) from None


def image_files(folder: Path) -> list[Path]:
    return [path for path in visible(folder) if image_suffix(path) and not path.is_dir()]


def require_file(path: Path) -> None:
    if not path.is_file():
        cause = "it is a folder" if path.is_dir() else "there is no such file"
        raise bad_input(path, cause, "Check the path")
    if not os.access(path, os.R_OK):
        raise bad_input(path, "you have no permission to read it", "Change its permissions")


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def require_writable(folder: Path, output: Path) -> None:
    """Refuse an output whose folder could not be made or written in. Nothing is left behind."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    try:
        with tempfile.TemporaryFile(dir=existing):
            pass
    except OSError as error:
        raise bad_input(output, f"cannot write in {existing} ({error.strerror})", "Choose another output") from None


@contextlib.contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """Yield a private place to write; on success move the file, after any companions, to `path`."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".writing-") as folder:
            draft = Path(folder, path.name)
            yield draft
            for file in sorted(Path(folder).iterdir(), key=lambda file: file == draft):
                file.replace(path.with_name(file.name))
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or str(error).strip().splitlines()[-1]
        raise AtlasFusionError(f"{path}: it could not be written ({cause}). Check that the disk has room.") from None


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    with written_whole(path) as draft:
        draft.write_bytes(text.encode(encoding, errors="replace"))
