"""Which files make up a library. No image is opened here, so a panel can list a library at once."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from ..errors import bad_input
from .paths import PathLike, image_files, image_suffix, stem, visible
from .tables import TABLE_SUFFIXES, path_in, read_table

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


@dataclass(frozen=True)
class Listing:
    atlases: list[AtlasFiles]
    problems: list[str]
    folder: Path
    """Where the label names are looked for."""


def list_library(library: PathLike) -> Listing:
    path = Path(library)
    if not path.exists():
        raise bad_input(path, "there is no such library", "Check the path")
    if path.is_dir():
        listing = _from_folder(path)
    elif path.suffix.lower() in TABLE_SUFFIXES:
        listing = _from_table(path)
    else:
        raise bad_input(
            path, "a library is a folder or a table", "Give a folder with images/ and labels/, or a .csv file"
        )
    if not listing.atlases and not listing.problems:
        raise bad_input(
            path, "it holds no atlases", "Put scans in images/, and label maps of the same names in labels/"
        )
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
    return tuple(p for p in image_files(path.parent) if _CHANNEL_ENDING.search(stem(p)) and stem(p)[:-5] == case)


def _from_folder(folder: Path) -> Listing:
    if folders := library_folders(folder):
        return _paired(image_files(folders[0]), image_files(folders[1]) if folders[1].is_dir() else [], folder)
    files = image_files(folder)
    labels = [p for p in files if _LABEL_ENDING.search(stem(p)) or image_suffix(p) == ".seg.nrrd"]
    return _paired([path for path in files if path not in labels], labels, folder)


def _paired(images: list[Path], labels: list[Path], folder: Path) -> Listing:
    problems = [
        f"{next(p for p in files if stem(p) == name)}: another file is also called {name!r}. Keep one of them."
        for files in (images, labels)
        for name, count in Counter(map(stem, files)).items()
        if count > 1
    ]
    by_stem = {stem(path): path for path in images}
    atlases: list[AtlasFiles] = []
    for path in labels:
        short = _LABEL_ENDING.sub("", stem(path))
        name = next((n for n in (stem(path), short) if n in by_stem or f"{n}_0000" in by_stem), None)
        if name is None:
            problems.append(f"{path}: no image has the same name. Add its image, or remove it.")
        elif any(atlas.name == name for atlas in atlases):
            problems.append(f"{path}: {name!r} has another label map too. Keep one of them.")
        else:
            channels = (by_stem[name],) if name in by_stem else channel_files(by_stem[f"{name}_0000"])
            atlases.append(AtlasFiles(name, channels, path))
    used = {image for atlas in atlases for image in atlas.images}
    problems += [
        f"{path}: this image has no labels. Add a label map of the same name, or move the image out of the library."
        for path in by_stem.values()
        if path not in used
    ]
    return Listing(atlases, problems, folder)


def _from_table(path: Path) -> Listing:
    rows, files, problems = read_table(path, _COLUMNS), [], []
    for row in rows:
        columns = sorted(
            (key for key in row.cells if re.fullmatch(r"(image|channel)\d*", key)), key=lambda k: k != "image"
        )
        try:
            entry = (tuple(path_in(row, key, path.parent) for key in columns), path_in(row, "labels", path.parent))
        except ValueError as error:
            problems.append(str(error))
            continue
        if entry in files:
            problems.append(f"{row.where}: this atlas is listed twice. Remove one of its lines.")
        files.append(entry)
    names = distinct_names([images[0] for images, _ in files])
    return Listing([AtlasFiles(name, *entry) for name, entry in zip(names, files, strict=True)], problems, path.parent)


def distinct_names(paths: list[Path]) -> list[str]:
    """The files' stems, led by as many of their folders as it takes to tell them apart."""
    for depth in range(max((len(path.absolute().parts) for path in paths), default=1) - 1):
        names = ["_".join([*path.absolute().parts[-1 - depth : -1], stem(path)]) for path in paths]
        if len({name.casefold() for name in names}) == len(names):
            return names
    return [f"{stem(path)}_{number}" for number, path in enumerate(paths, 1)]
