"""Scans and labels that belong together by their names: in two folders, by rater, or side by side."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from ...formats.dicom.folders import is_dicom_labels, label_files, label_stem, scan_files
from ...paths import composed, image_files, image_suffix, stem, visible
from ..naming import scan_name
from .listing import AtlasFiles, Listing

FOLDERS = (("images", "labels"), ("imagesTr", "labelsTr"), ("images", "masks"))
_LABEL_ENDING = re.compile(r"[_.-](seg|segmentation|labels?|mask|dseg)$", re.IGNORECASE)
_CHANNEL_ENDING = re.compile(r"_\d{4}$")
FIRST_CHANNEL = "_0000"


def library_folders(library: Path) -> tuple[Path, Path] | None:
    """The folders of images and of labels, if the library has the first. The second need not exist."""
    inside = {path.name.lower(): path for path in visible(library) if path.is_dir()}
    pairs = [
        (inside[images.lower()], inside.get(labels.lower(), library / labels))
        for images, labels in FOLDERS
        if images.lower() in inside
    ]
    complete = [(images, labels) for images, labels in pairs if labels.is_dir()]
    return next(iter(complete + pairs), None)


def channel_files(path: Path) -> tuple[Path, ...]:
    """For `case_0000.nii.gz`, that file and `case_0001.nii.gz` and so on; else the file alone."""
    if not stem(path).endswith(FIRST_CHANNEL):
        return (path,)
    case = stem(path).removesuffix(FIRST_CHANNEL)
    channels = [file for file in scan_files(path.parent) if _CHANNEL_ENDING.search(stem(file))]
    return tuple(file for file in channels if _CHANNEL_ENDING.sub("", stem(file)) == case)


def in_two_folders(images: Path, labels: Path, folder: Path) -> Listing:
    """`labels/` holds a file or a folder of masks for each scan, or else a folder for each rater."""
    scans = scan_files(images)
    names = {composed(stem(scan)) for scan in scans}
    tracings = _tracings_in(labels, names) if labels.is_dir() else []
    if labels.is_dir() and not tracings and (rater_trials := _trial_folders(labels, names)):
        return _by_rater(scans, rater_trials, folder)
    listing = _paired(scans, tracings, folder)
    return replace(listing, problems=listing.problems + _unlabelled(scans, listing.atlases))


def in_one_folder(folder: Path) -> Listing:
    """Labels are known by an ending such as `_seg`. The listing is empty if there are none."""
    label_maps = [path for path in image_files(folder) if is_labels(path)]
    scans = [path for path in scan_files(folder) if path not in label_maps]
    names = {composed(stem(scan)) for scan in scans}
    labels = sorted([*label_maps, *_dicom_labels(folder, label_maps, names)]) if scans else label_maps
    if not labels:
        return Listing([], [], folder)
    listing = _paired(scans, labels, folder)
    return replace(listing, problems=listing.problems + _unlabelled(scans, listing.atlases))


def is_labels(path: Path) -> bool:
    """Whether a file's name says that it holds labels."""
    return bool(_LABEL_ENDING.search(label_stem(path))) or image_suffix(path) == ".seg.nrrd"


def case_name(name: str) -> str:
    """Strip a file's stem of the endings that mark labels, such as `_seg`, and a first channel."""
    return _LABEL_ENDING.sub("", composed(name)).removesuffix(FIRST_CHANNEL)


def _scan_key(labels: Path, names: Collection[str]) -> str | None:
    """Which of the scans' names the labels belong to."""
    own = composed(label_stem(labels))
    for name in (own, _LABEL_ENDING.sub("", own)):
        for key in (name, name + FIRST_CHANNEL):
            if key in names:
                return key
    return None


def _tracings_in(place: Path, names: Collection[str]) -> list[Path]:
    """Its label files, and its folders of masks. Those are named after a scan, and a rater's files are."""
    label_maps = image_files(place)
    files = [*label_maps, *_dicom_labels(place, label_maps, names)] if label_maps else label_files(place)
    traced = {_scan_key(file, names) for file in files}
    folders = [
        path
        for path in visible(place)
        if path.is_dir() and _scan_key(path, names) not in (None, *traced) and not _holds_scans_labels(path, names)
    ]
    return sorted([*files, *filter(image_files, folders)])


def _dicom_labels(place: Path, label_maps: list[Path], names: Collection[str]) -> list[Path]:
    """Structure sets and SEG files that are named after a scan, unless a label map was converted from them."""
    traced = {_scan_key(path, names) for path in label_maps}
    named = [path for path in visible(place) if _scan_key(path, names) not in (None, *traced)]
    return [path for path in named if path.is_file() and is_dicom_labels(path)]


def _holds_scans_labels(folder: Path, names: Collection[str]) -> bool:
    """Raters may be numbered as the scans are. A structure may be too, but hardly all of them."""
    return all(_scan_key(file, names) for file in image_files(folder))


def _trial_folders(labels: Path, names: Collection[str]) -> dict[str, list[Path]]:
    """The tracings of each "rater" or "rater/trial"."""
    found = {}
    for rater in filter(Path.is_dir, visible(labels)):
        own = _tracings_in(rater, names)
        if own:
            found[rater.name] = own
        for trial in filter(Path.is_dir, visible(rater)):
            if trial not in own and (tracings := _tracings_in(trial, names)):
                found[f"{rater.name}/{trial.name}"] = tracings
    return found


def _by_rater(scans: list[Path], rater_trials: dict[str, list[Path]], folder: Path) -> Listing:
    """A rater may have skipped some scans."""
    atlases: list[AtlasFiles] = []
    problems: list[str] = []
    for rater_trial, tracings in rater_trials.items():
        listing = _paired(scans, tracings, folder)
        atlases += [replace(atlas, rater_trial=rater_trial) for atlas in listing.atlases]
        problems += listing.problems
    atlases.sort(key=lambda atlas: atlas.name)
    return Listing(atlases, [*dict.fromkeys(problems), *_unlabelled(scans, atlases)], folder)


def _unlabelled(scans: list[Path], atlases: list[AtlasFiles]) -> list[str]:
    """DICOM folders that are kept beside the files converted from them are not meant as atlases."""
    used = {stem(image) for atlas in atlases for image in atlas.images}
    scans = [path for path in scans if image_suffix(path)] or scans
    return [
        f"{path}: this image has no labels. Add a label map of the same name, or move the image out of the library."
        for path in scans
        if stem(path) not in used
    ]


def _namesakes(files: list[Path]) -> list[str]:
    counts = Counter(map(label_stem, files))
    first = {label_stem(path): path for path in reversed(files)}
    return [
        f"{first[name]}: another file is also called {name!r}. Keep one of them."
        for name, count in counts.items()
        if count > 1
    ]


def _paired(scans: list[Path], tracings: list[Path], folder: Path) -> Listing:
    """An atlas for each tracing."""
    converted = {stem(path) for path in scans if image_suffix(path)}
    scans = [path for path in scans if image_suffix(path) or path.name not in converted]
    problems = _namesakes(scans) + _namesakes(tracings)
    by_name = {composed(stem(path)): path for path in scans}
    atlases: dict[str, AtlasFiles] = {}
    for labels in tracings:
        key = _scan_key(labels, by_name)
        if key is None:
            problems.append(f"{labels}: no image has the same name. Add its image, or remove it.")
            continue
        scan = by_name[key]
        if composed(label_stem(labels)).startswith(key):
            atlas = AtlasFiles(scan_name(scan), (scan,), labels)
        else:  # the key is that of a first channel
            atlas = AtlasFiles(scan_name(scan).removesuffix(FIRST_CHANNEL), channel_files(scan), labels)
        if atlases.setdefault(atlas.name, atlas) is not atlas:
            problems.append(f"{labels}: {atlas.name!r} has another label map too. Keep one of them.")
    return Listing(list(atlases.values()), problems, folder)
