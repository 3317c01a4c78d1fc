"""Which files make up a library, with a file for each layout. No image is opened, so a panel can list one at once."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ....errors import bad_input
from ...formats.dicom.folders import is_dicom
from ...formats.mrb import is_bundle
from ...formats.tables import TABLE_SUFFIXES
from ...paths import PathLike, visible
from ..archive import list_archive
from ..bids import is_bids
from .by_case import in_case_folders
from .by_name import FIRST_CHANNEL, channel_files, in_one_folder, in_two_folders, library_folders
from .in_bids import in_bids
from .in_table import in_table
from .listing import AtlasFiles, Listing
from .unreadable import unreadable_files
from .wrong_folder import is_results, wrong_folder

__all__ = ["FIRST_CHANNEL", "AtlasFiles", "Listing", "channel_files", "library_folders", "list_library"]

_MOST_SAMPLED = 3000
_SAMPLED_IN_A_FOLDER = 300


def list_library(library: PathLike, raters: bool = True) -> Listing:
    """The atlases of a folder, a table or one Slicer bundle.

    Without `raters`, a table's rater column is a remark like any other, and each line is an atlas.
    """
    path = Path(library)
    if not path.exists():
        raise bad_input(path, "there is no such library", "Check the path")
    if path.is_dir():
        return _in_folder(path)
    if is_bundle(path):
        return _in_bundles([path], path.parent)
    if path.suffix.lower() not in TABLE_SUFFIXES:
        remedy = "Give a folder with images/ and labels/, or a .csv file"
        raise bad_input(path, "a library is a folder or a table", remedy)
    listing = in_table(path, raters)
    if listing.is_empty:
        raise bad_input(path, "it holds no atlases", "Add a line for each")
    return listing


def _in_folder(folder: Path) -> Listing:
    """The first layout that gives an atlas, or else the first that has a problem to report."""
    tried = []
    for listing in _layouts(folder):
        if listing.atlases:
            break
        tried.append(listing)
    else:
        listing = next((own for own in tried if own.problems), Listing([], [], folder))

    unreadable = unreadable_files(folder, listing)
    if listing.atlases and not listing.problems:
        return replace(listing, warnings=listing.warnings + unreadable)
    if listing.is_empty and not unreadable:
        raise wrong_folder(folder)
    return replace(listing, problems=unreadable + listing.problems)


def _layouts(folder: Path) -> Iterator[Listing]:
    if is_results(folder) and not library_folders(folder):
        yield in_one_folder(folder)
        return
    if halves := library_folders(folder):
        yield in_two_folders(*halves, folder)
    else:
        yield in_one_folder(folder)
        yield in_bids(folder) if is_bids(folder) else in_case_folders(folder)
    yield _in_bundles([path for path in visible(folder) if is_bundle(path)], folder)
    if _shows_dicom(folder):
        archive = list_archive(folder)
        atlases = [AtlasFiles(atlas.name, (atlas.scan,), atlas.labels) for atlas in archive.atlases]
        yield Listing(atlases, archive.problems, folder, archive.warnings)


def _shows_dicom(folder: Path) -> bool:
    """Whether a DICOM file is among a tree's first. A folder chosen by mistake may be a whole drive."""

    def samples() -> Iterator[Path]:
        for place, folders, files in os.walk(folder, followlinks=True):
            folders[:] = sorted(name for name in folders if not name.startswith("."))
            yield Path(place)
            yield from (Path(place, name) for name in sorted(files)[:_SAMPLED_IN_A_FOLDER])

    return any(path.is_file() and is_dicom(path) for path in itertools.islice(samples(), _MOST_SAMPLED))


def _in_bundles(bundles: list[Path], folder: Path) -> Listing:
    """Each is one atlas. Beside atlases in another layout, they are taken for the scenes that those came from."""
    return Listing([AtlasFiles(path.stem, (path,), path) for path in bundles], [], folder)
