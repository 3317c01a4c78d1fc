"""Which files make up a library. No image is opened here, so a panel can list a library at once."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import InputError, bad_input
from ..formats.dicom.folders import scan_files
from ..formats.tables import TABLE_SUFFIXES, path_in, read_table
from ..paths import PathLike, composed, identity, image_files, image_suffix, stem, visible
from . import bids
from .naming import atlas_names, distinct_names, rater_trial_name, scan_name

__all__ = ["AtlasFiles", "Listing", "channel_files", "distinct_names", "library_folders", "list_library"]

_FOLDERS = (("images", "labels"), ("imagesTr", "labelsTr"))
_LABEL_ENDING = re.compile(r"[_.-](seg|segmentation|labels?|mask|dseg)$", re.IGNORECASE)
_CHANNEL_ENDING = re.compile(r"_\d{4}$")
_COLUMNS = {"image": ("images", "scan", "image0", "image1"), "labels": ("label", "segmentation")}


@dataclass(frozen=True)
class AtlasFiles:
    name: str
    images: tuple[Path, ...]
    """One per channel."""
    labels: Path
    rater_trial: str = ""
    """As "rater" or "rater/trial", in a library of several raters. It then has one entry per tracing."""


@dataclass(frozen=True)
class Listing:
    atlases: list[AtlasFiles]
    problems: list[str]
    folder: Path
    """Where the label names are looked for."""


def list_library(library: PathLike, raters: bool = True) -> Listing:
    """Without `raters`, a table's rater column is a remark like any other, and each line is an atlas."""
    path = Path(library)
    if not path.exists():
        raise bad_input(path, "there is no such library", "Check the path")
    if path.is_dir():
        listing = _from_folder(path)
    elif path.suffix.lower() in TABLE_SUFFIXES:
        listing = _from_table(path, raters)
    else:
        raise bad_input(
            path, "a library is a folder or a table", "Give a folder with images/ and labels/, or a .csv file"
        )
    if not listing.atlases and not listing.problems:
        in_folders = "Put scans in images/, and label maps of the same names in labels/"
        raise bad_input(path, "it holds no atlases", in_folders if path.is_dir() else "Add a line for each")
    return listing


def library_folders(library: Path) -> tuple[Path, Path] | None:
    """The folders of images and of labels, if the library has them."""
    inside = {path.name.lower(): path for path in visible(library) if path.is_dir()}
    for images, labels in _FOLDERS:
        if images.lower() in inside:
            return inside[images.lower()], inside.get(labels.lower(), library / labels)
    return None


def channel_files(path: Path) -> tuple[Path, ...]:
    """For `case_0000.nii.gz`, that file and `case_0001.nii.gz` and so on; else the file alone."""
    if not stem(path).endswith("_0000"):
        return (path,)
    case = stem(path)[:-5]
    return tuple(p for p in scan_files(path.parent) if _CHANNEL_ENDING.search(stem(p)) and stem(p)[:-5] == case)


def _from_folder(folder: Path) -> Listing:
    if folders := library_folders(folder):
        labels = image_files(folders[1]) if folders[1].is_dir() else []
        if folders[1].is_dir() and not labels and (rater_trials := _trial_folders(folders[1])):
            return _by_rater(scan_files(folders[0]), rater_trials, folder)
        return _paired(scan_files(folders[0]), labels, folder)
    files = scan_files(folder)
    labels = [p for p in files if p.is_file() and (_LABEL_ENDING.search(stem(p)) or image_suffix(p) == ".seg.nrrd")]
    if not labels and bids.is_bids(folder):
        return _from_bids(folder)
    above = folder.absolute().parent
    is_half = not labels and folder.name.lower() in {name.lower() for pair in _FOLDERS for name in pair}
    if is_half and (halves := library_folders(above)) and halves[1].is_dir():
        raise bad_input(folder, "this is only one half of a library", f"Give the folder above it, {above}")
    return _paired([path for path in files if path not in labels], labels, folder)


def _trial_folders(labels: Path) -> dict[str, Path]:
    raters = [path for path in visible(labels) if path.is_dir()]
    places = [place for rater in raters for place in (rater, *visible(rater)) if place.is_dir() and image_files(place)]
    return {place.relative_to(labels).as_posix(): place for place in places}


def _by_rater(images: list[Path], rater_trials: dict[str, Path], folder: Path) -> Listing:
    """A rater may have skipped some scans."""
    listings = {
        rater_trial: _paired(images, image_files(place), folder, all_traced=False)
        for rater_trial, place in rater_trials.items()
    }
    atlases = [
        replace(atlas, rater_trial=rater_trial)
        for rater_trial, listing in listings.items()
        for atlas in listing.atlases
    ]
    problems = list(dict.fromkeys(problem for listing in listings.values() for problem in listing.problems))
    return Listing(sorted(atlases, key=lambda atlas: atlas.name), problems + _unlabelled(images, atlases), folder)


def _from_bids(root: Path) -> Listing:
    """Scans without labels are usual there, and are not atlases."""
    (labels, place), scans = bids.label_maps(root), bids.scans(root)
    atlases: list[AtlasFiles] = []
    problems = []
    for path in labels:
        found = bids.scans_for(path, scans)
        if len(found) != 1:
            problems.append(f"{path}: {len(found)} scans fit its name. List the atlases in a table.")
        elif any(atlas.images[0] == found[0] for atlas in atlases):
            problems.append(f"{path}: {found[0].name} has another label map too. List the atlases in a table.")
        else:
            atlases.append(AtlasFiles(stem(found[0]), (found[0],), path))
    if not labels:
        problems.append(f"{root}: this BIDS folder has no _dseg files. Add them beside the scans or in derivatives/.")
    return Listing(atlases, problems, place if any(place.glob("*dseg.tsv")) else root)


def _unlabelled(images: list[Path], atlases: list[AtlasFiles]) -> list[str]:
    """DICOM folders that are kept beside the files converted from them are not meant as atlases."""
    used = {stem(image) for atlas in atlases for image in atlas.images}
    images = [path for path in images if image_suffix(path)] or images
    return [
        f"{path}: this image has no labels. Add a label map of the same name, or move the image out of the library."
        for path in images
        if stem(path) not in used
    ]


def _paired(images: list[Path], labels: list[Path], folder: Path, all_traced: bool = True) -> Listing:
    converted = {stem(path) for path in images if image_suffix(path)}
    images = [path for path in images if image_suffix(path) or path.name not in converted]
    problems = [
        f"{next(p for p in files if stem(p) == name)}: another file is also called {name!r}. Keep one of them."
        for files in (images, labels)
        for name, count in Counter(map(stem, files)).items()
        if count > 1
    ]
    by_stem = {composed(stem(path)): path for path in images}
    atlases, taken = list[AtlasFiles](), set[str]()
    for path in labels:
        names = composed(stem(path)), _LABEL_ENDING.sub("", composed(stem(path)))
        key = next((key for name in names for key in (name, f"{name}_0000") if key in by_stem), None)
        if key is None:
            problems.append(f"{path}: no image has the same name. Add its image, or remove it.")
            continue
        image = by_stem[key]
        name, channels = (scan_name(image), (image,)) if key in names else (scan_name(image)[:-5], channel_files(image))
        if name in taken:
            problems.append(f"{path}: {name!r} has another label map too. Keep one of them.")
        else:
            taken.add(name)
            atlases.append(AtlasFiles(name, channels, path))
    return Listing(atlases, problems + _unlabelled(images, atlases) * all_traced, folder)


def _from_table(path: Path, raters: bool) -> Listing:
    entries: dict[Hashable, AtlasFiles] = {}
    problems, rows = [], read_table(path, _COLUMNS)
    raters = raters and any(row.cells.get("rater") for row in rows)
    for row in rows:
        columns = sorted(
            (key for key in row.cells if re.fullmatch(r"(image|channel)\d*", key)), key=lambda k: k != "image"
        )
        try:
            images = tuple(path_in(row, key, path.parent) for key in columns)
            rater_trial = rater_trial_name(row.where, row.cells["rater"], row.cells.get("trial", "")) if raters else ""
            entry = AtlasFiles("", images, path_in(row, "labels", path.parent), rater_trial)
        except InputError as error:
            problems.append(str(error))
            continue
        if entries.setdefault((*map(identity, (*images, entry.labels)), rater_trial), entry) is not entry:
            problems.append(f"{row.where}: this atlas is listed twice. Remove one of its lines.")
    names = atlas_names([entry.images[0] for entry in entries.values()], raters)
    return Listing(
        [replace(entry, name=name) for name, entry in zip(names, entries.values(), strict=True)], problems, path.parent
    )
