"""A library that stays in memory from one run to the next, for as long as its files hold the same bytes."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...data.atlas import Library
from ...errors import InputError
from ...runtime.job import Mapper
from ..formats.dicom.folders import is_dicom, is_series, labels_file, slice_files
from ..formats.label_names import find_name_table
from ..formats.mrb import is_bundle
from ..formats.nrrd_meta import is_plain_nrrd
from ..formats.voxel_data import first_bytes
from ..paths import PICTURE_SUFFIXES, file_hash, image_files, image_suffix
from .layouts import list_library
from .library import LibrarySource, read_library
from .naming import atlas_names
from .structures import Picks

_ONE_FILE_SUFFIXES = (".nii", ".nii.gz", ".mgz", ".mgh", ".mnc", ".mnc.gz", *PICTURE_SUFFIXES)
_META_HEADER_BYTES = 10_000


@dataclass(frozen=True)
class _Sources:
    """All that a library is read from."""

    layout: object
    """Which files make which atlas, under what names."""
    paths: Sequence[Path]
    """Each image, label map or folder, in a fixed order."""
    files: Sequence[Path]
    """Those, with each folder's files in its place."""

    def contents(self) -> object:
        """Times and sizes would not do: a scene's nodes are written anew for each run, and a copy may keep both."""
        return self.layout, [(file.name, file_hash(file)) for file in self.files]

    def times(self) -> list[int | None]:
        return [file.stat().st_mtime_ns if file.exists() else None for file in self.files]


class KeptLibrary:
    """Holds the last library that was read through it."""

    def __init__(self) -> None:
        self._library: Library | None = None
        self._key: object = None
        self._paths: Sequence[Path] = ()

    def read(
        self,
        source: LibrarySource,
        leave_out: Collection[str],
        raters: bool,
        structures: Picks,
        registered: bool,
        coarsen: bool,
        each: Mapper,
    ) -> Library:
        """As `read_library`."""
        choices = leave_out, raters, structures, registered, coarsen
        try:
            sources = _sources(source, raters)
            times = sources.times()
            key = sources.contents(), choices
        except (InputError, OSError, ValueError, TypeError):  # whatever is wrong with it, the reader says it best
            self._library = None
            return read_library(source, *choices, each)
        if self._library and key == self._key:
            return _moved(self._library, dict(zip(self._paths, sources.paths, strict=True)))
        self._library = None  # to make room
        library = read_library(source, *choices, each)
        if sources.times() == times:  # else a file changed meanwhile
            self._library, self._key, self._paths = library, key, sources.paths
        return library


def _sources(source: LibrarySource, raters: bool) -> _Sources:
    layout: object
    if isinstance(source, str | os.PathLike):
        listing = list_library(source, raters)
        layout = source, listing, find_name_table(listing.folder, Path(source))
        paths = [path for atlas in listing.atlases for path in (*atlas.images, atlas.labels)]
    else:
        paths = [Path(path) for entry in source for path in (entry[0], entry[1])]
        rater_trials = [tuple(entry[2:]) for entry in source]
        layout = atlas_names(paths[::2], raters=any(rater_trials)), rater_trials
    files = [_files_of(path) for path in paths]
    return _Sources((layout, list(map(len, files))), paths, [file for own in files for file in own])


def _files_of(path: Path) -> list[Path]:
    """The files that a scan or its labels are read from. Raises ValueError where a header may name others."""
    if is_series(path):
        return slice_files(path)
    files = image_files(path) if path.is_dir() else [labels_file(path)]
    if not all(map(_stands_alone, files)):
        raise ValueError(path)
    return files


def _stands_alone(file: Path) -> bool:
    suffix = image_suffix(file)
    if suffix.endswith(".nrrd"):
        return is_plain_nrrd(file)
    if suffix == ".mha":
        return bool(re.search(rb"\nElementDataFile = LOCAL\r?\n", first_bytes(file, _META_HEADER_BYTES)))
    return suffix in _ONE_FILE_SUFFIXES or is_bundle(file) or is_dicom(file)


def _moved(library: Library, places: Mapping[Path, Path]) -> Library:
    """The library as if it had been read from the same files in other places."""

    def renamed(text: str) -> str:
        for old, new in places.items():
            text = text.replace(str(old), str(new))
        return text

    return replace(
        library,
        scans=[replace(s, origin=renamed(s.origin), files=list(map(renamed, s.files))) for s in library.scans],
        paths=[places.get(path, path) for path in library.paths],
        warnings=list(map(renamed, library.warnings)),
        notes=list(map(renamed, library.notes)),
    )
