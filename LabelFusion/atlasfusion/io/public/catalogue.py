"""The catalogue of libraries that can be downloaded. Its format is described in docs/libraries.md."""

from __future__ import annotations

import json
import os
import re
import urllib.parse
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from ...data.structure import Structure, default_structure
from ...errors import bad_input
from ...limits import LARGEST_LABEL, MOST_DOWNLOAD_BYTES, MOST_TABLE_BYTES
from ...runtime.system import home_folder
from ..paths import require_file, safe_name, write_text

FORMAT_VERSION = 1
BUILT_IN = Path(__file__).with_name("catalogue.json")
_RECEIPT = ".downloaded.json"
_CHECKSUM = re.compile(r"sha256:[0-9a-f]{64}|md5:[0-9a-f]{32}")
_KINDS = {str: "text", int: "a whole number", list: "a list", dict: "an object"}


@dataclass(frozen=True)
class Download:
    """One file on a server: either a file of the library, or an archive of several."""

    url: str
    size: int
    """In bytes. It may be rounded: the checksum decides whether the file is whole."""
    checksum: str
    """As "sha256:..." or "md5:..."."""
    save_as: PurePosixPath | None
    unpack: dict[PurePosixPath, PurePosixPath]
    """The archive's files or folders that are wanted, each with its place in the library."""


@dataclass(frozen=True)
class PublicLibrary:
    """A library that can be downloaded, and what one should know before doing so."""

    name: str
    title: str
    suits: str
    """Which scans it can segment."""
    atlas_count: int
    terms: str
    credit: str
    homepage: str
    downloads: tuple[Download, ...] = field(repr=False)
    structures: dict[int, Structure] = field(repr=False)

    @property
    def size(self) -> int:
        """The bytes to download."""
        return sum(download.size for download in self.downloads)

    @property
    def size_text(self) -> str:
        return size_text(self.size)

    @property
    def offer(self) -> str:
        """What to show before asking whether to download it."""
        hosts = {urllib.parse.urlsplit(download.url).hostname or "a folder" for download in self.downloads}
        lines = [
            f"{self.title}: {self.atlas_count} atlases, {self.size_text} from {', '.join(sorted(hosts))}",
            f"Suits: {self.suits}",
            f"Terms: {self.terms}",
            f"Credit: {self.credit}",
        ]
        if self.homepage:
            lines.append(f"About: {self.homepage}")
        return "\n".join(lines)

    @property
    def default_folder(self) -> Path:
        return home_folder() / "libraries" / self.name

    def is_in(self, folder: Path) -> bool:
        """Tell whether this library was downloaded to that folder. Its atlases may have been added to since."""
        try:
            return json.loads(Path(folder, _RECEIPT).read_bytes()) == self._receipt
        except (OSError, ValueError):
            return False

    def write_receipt(self, folder: Path) -> None:
        """Keep the terms with the atlases, and what `is_in` looks for."""
        write_text(folder / "TERMS.txt", self.offer + "\n")
        write_text(folder / _RECEIPT, json.dumps(self._receipt, indent=1))

    @property
    def _receipt(self) -> dict[str, Any]:
        checksums = sorted(download.checksum for download in self.downloads)
        return {"format_version": FORMAT_VERSION, "name": self.name, "checksums": checksums}


def size_text(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):.0f} MB"


def read_catalogue() -> dict[str, PublicLibrary]:
    """Read ours, then the user's, then those in `ATLASFUSION_CATALOGUE`. A later entry replaces its namesake."""
    paths = [BUILT_IN]
    if (users := home_folder() / "catalogue.json").exists():
        paths.append(users)
    paths += [Path(path) for path in os.environ.get("ATLASFUSION_CATALOGUE", "").split(os.pathsep) if path]
    return {library.name: library for path in paths for library in _read_file(path)}


def inner_path(text: str) -> PurePosixPath | None:
    """Give the path if, on every system, it stays within the folder that it is joined to; else None."""
    path = PurePosixPath(text)
    return path if all(part == safe_name(part) for part in path.parts) else None


def _read_file(path: Path) -> list[PublicLibrary]:
    require_file(path)
    if path.stat().st_size > MOST_TABLE_BYTES:
        raise bad_input(path, "it is too large to be a catalogue", "Check the path")
    try:
        catalogue = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise bad_input(path, f"it is not valid JSON ({error})", "Correct it") from None
    if (version := _field(catalogue, "format_version", int, str(path))) != FORMAT_VERSION:
        raise bad_input(path, f"its format is version {version}, not {FORMAT_VERSION}", "Update AtlasFusion")
    return [_library(name, entry, path) for name, entry in _field(catalogue, "libraries", dict, str(path)).items()]


def _field(entry: Any, key: str, kind: type, where: str, default: Any = None) -> Any:
    value = entry.get(key, default) if isinstance(entry, dict) else None
    if type(value) is not kind or (default is None and not value):
        raise bad_input(where, f"'{key}' is missing or empty, or is not {_KINDS[kind]}", "Correct the catalogue")
    return value


def _library(name: str, entry: Any, path: Path) -> PublicLibrary:
    where = f"{path}, library {name!r}"
    if name != safe_name(name):
        raise bad_input(where, "its name cannot be a folder's", "Use letters, digits and hyphens")
    structures = _field(entry, "structures", dict, where, default={})
    return PublicLibrary(
        name=name,
        title=_field(entry, "title", str, where),
        suits=_field(entry, "suits", str, where),
        atlas_count=_field(entry, "atlases", int, where),
        terms=_field(entry, "terms", str, where),
        credit=_field(entry, "credit", str, where),
        homepage=_field(entry, "homepage", str, where, default=""),
        downloads=tuple(
            _download(download, path, f"{where}, download {number}")
            for number, download in enumerate(_field(entry, "downloads", list, where), 1)
        ),
        structures=dict(_structure(value, structure, where) for value, structure in structures.items()),
    )


def _download(entry: Any, catalogue: Path, where: str) -> Download:
    address = _field(entry, "url", str, where)
    try:
        url = urllib.parse.urljoin(catalogue.absolute().as_uri(), address)
    except ValueError:
        url = ""
    if not url.startswith(("https://", "http://", "file:")):
        raise bad_input(where, f"{address!r} is no web address", "Give one, or a path from the catalogue's folder")
    if not 0 < (size := _field(entry, "bytes", int, where)) <= MOST_DOWNLOAD_BYTES:
        raise bad_input(where, f"its size is not between 1 byte and {size_text(MOST_DOWNLOAD_BYTES)}", "Correct it")
    if not _CHECKSUM.fullmatch(checksum := _field(entry, "checksum", str, where).lower()):
        raise bad_input(where, f"{checksum!r} is no checksum", "Write 'sha256:' and its 64 digits")
    if ("save_as" in entry) == ("unpack" in entry):
        raise bad_input(where, "it needs either 'save_as' or 'unpack'", "Correct the catalogue")
    if "save_as" in entry:
        return Download(url, size, checksum, _path(entry["save_as"], where), {})
    places = _field(entry, "unpack", dict, where)
    unpack = {_path(member, where): _path(place, where) for member, place in places.items()}
    return Download(url, size, checksum, None, unpack)


def _path(text: Any, where: str) -> PurePosixPath:
    if not isinstance(text, str) or (path := inner_path(text)) is None:
        raise bad_input(where, f"{text!r} is not a path within a folder", "Write it as in images/a.nii.gz")
    return path


def _structure(text: str, entry: Any, library: str) -> tuple[int, Structure]:
    where = f"{library}, structure {text!r}"
    if not re.fullmatch(r"[0-9]{1,10}", text) or not 0 < int(text) <= LARGEST_LABEL:
        raise bad_input(where, "it is not a label value", "Give a whole number from 1")
    value, name = int(text), _field(entry, "name", str, where)
    if not (code := _field(entry, "color", str, where, default="")):
        return value, Structure(name, default_structure(value).color)
    if not re.fullmatch(r"#[0-9a-fA-F]{6}", code):
        raise bad_input(where, f"{code!r} is no colour", "Write it as in #e6a532")
    return value, Structure(name, tuple(channel / 255 for channel in bytes.fromhex(code[1:])))
