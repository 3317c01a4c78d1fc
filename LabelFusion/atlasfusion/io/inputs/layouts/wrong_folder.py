"""Telling the user what a folder holds in place of a library, and what to choose."""

from __future__ import annotations

import contextlib
from collections import Counter
from pathlib import Path

from ....errors import InputError, bad_input
from ...formats.dicom.folders import is_series, scan_files
from ...formats.tables import TABLE_SUFFIXES
from ...paths import full_path, image_files, visible
from .by_case import in_case_folders, scans_and_labels
from .by_name import FOLDERS, in_one_folder, library_folders
from .in_table import in_table

_LAYOUT = "Put scans in images/, and label maps of the same names in labels/"
_MOST_LISTED = 4
_MOST_SEARCHED = 50


def wrong_folder(folder: Path) -> InputError:
    """The refusal of a folder in which no layout finds an atlas."""
    above = full_path(folder).parent
    if _is_half(folder):
        return bad_input(folder, "this is only one half of a library", f"Give the folder above it, {above}")
    if is_results(folder):
        remedy = "Give the library that they were made with, or add corrected results to one with 'library add'"
        return bad_input(folder, "it holds results, not atlases", remedy)
    if is_series(folder):
        remedy = "Give a folder that holds both the series and its structure set or SEG"
        return bad_input(folder, "it holds the DICOM files of a scan, but no labels", remedy)
    if all(scans_and_labels(folder)) and not library_folders(folder):
        return bad_input(folder, "this is only one case of a library", f"Give the folder above it, {above}")

    cause = f"it holds no atlases, only {_contents(folder)}" if visible(folder) else "it holds no atlases, and is empty"
    if inside := _libraries_in(folder, depth=2):
        names = " or ".join(path.relative_to(folder).as_posix() for path in inside[:_MOST_LISTED])
        return bad_input(folder, cause, f"Give a library inside it: {names}")
    if scan_files(folder):
        return bad_input(folder, cause, f"Each scan needs its labels. {_LAYOUT}")
    return bad_input(folder, cause, _LAYOUT)


def is_results(folder: Path) -> bool:
    """Whether it is the output folder of a run."""
    return (folder / "run.json").is_file()


def _is_half(folder: Path) -> bool:
    if full_path(folder).name.lower() not in {name.lower() for pair in FOLDERS for name in pair}:
        return False
    halves = library_folders(full_path(folder).parent)
    return halves is not None and halves[1].is_dir()


def _contents(folder: Path) -> str:
    """As in "3 images, 1 .zip file and the folders a/, b/"."""
    images = set(image_files(folder))
    series = set(scan_files(folder)) - images
    counts: Counter[str] = Counter()
    folders = []
    for path in visible(folder):
        if path in images:
            counts["image"] += 1
        elif path in series:
            counts["DICOM folder"] += 1
        elif path.is_dir():
            folders.append(f"{path.name}/")
        else:
            counts[f"{path.suffix.lower() or 'other'} file"] += 1
    parts = [f"{count} {kind}{'s' if count > 1 else ''}" for kind, count in counts.most_common(_MOST_LISTED)]
    if folders:
        listed = ", ".join(folders[:_MOST_LISTED])
        more = len(folders) - _MOST_LISTED
        parts.append(f"{listed} and {more} more folders" if more > 0 else listed)
    return ", ".join(parts)


def _libraries_in(folder: Path, depth: int) -> list[Path]:
    """The folders and tables that hold atlases. It looks at few, since the folder may be a whole drive."""
    found = []
    for path in visible(folder)[:_MOST_SEARCHED]:
        with contextlib.suppress(InputError, OSError):
            if _is_library(path):
                found.append(path)
            elif path.is_dir() and depth > 1:
                found += _libraries_in(path, depth - 1)
    return found


def _is_library(path: Path) -> bool:
    if not path.is_dir():
        is_small_table = path.suffix.lower() in TABLE_SUFFIXES and path.stat().st_size < 100_000
        return is_small_table and bool(in_table(path, raters=False).atlases)
    if halves := library_folders(path):
        return halves[1].is_dir()
    return bool(in_one_folder(path).atlases or in_case_folders(path).atlases)
