"""Which files make up a library, in each of the layouts that we read. No image is opened."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from ...errors import InputError, bad_input
from ...limits import MOST_ATLASES
from ..formats.dicom.folders import (
    is_dicom,
    is_dicom_labels,
    is_series,
    label_files,
    label_stem,
    scan_files,
    without_uids,
)
from ..formats.foreign import foreign_scans, refusal
from ..formats.mrb import is_bundle
from ..formats.tables import TABLE_SUFFIXES, Row, path_in, read_table
from ..paths import PathLike, composed, full_path, identity, image_files, image_suffix, stem, visible
from . import bids
from .archive import list_archive
from .bids import is_bids
from .naming import atlas_names, rater_trial_name, scan_name

_MOST_SAMPLED = 3000
_SAMPLED_IN_A_FOLDER = 300
FOLDERS = (("images", "labels"), ("imagesTr", "labelsTr"), ("images", "masks"))
_LABEL_ENDING = re.compile(r"[_.-](seg|segmentation|labels?|mask|dseg)$", re.IGNORECASE)
_CHANNEL_ENDING = re.compile(r"_\d{4}$")
FIRST_CHANNEL = "_0000"
_MASK_FOLDERS = ("segmentations", "segmentation", "structures", "masks", "labels")
_LABEL_NAMES = ("segmentation", "seg", "labels", "label", "mask")
_SCAN_NAMES = ("ct", "mr", "mri", "image", "img", "imaging", "scan")
_COLUMNS = {"image": ("images", "scan", "image0", "image1"), "labels": ("label", "segmentation")}
_FURTHER_CHANNEL = re.compile(r"image\d+|channel\d*")
_MOST_SEARCHED = 50
_MOST_NAMED = 3
_LAYOUT = "Put scans in images/, and label maps of the same names in labels/"
_MOST_LISTED = 4
_MOST_SEARCHED = 50


@dataclass(frozen=True)
class AtlasFiles:
    """The files of one atlas, or of one tracing of it."""

    name: str
    images: tuple[Path, ...]
    """One per channel."""
    labels: Path
    """A file, or a folder with one mask per structure. A Slicer bundle is both the image and the labels."""
    rater_trial: str = ""
    """As "rater" or "rater/trial", in a library of several raters. It then has one entry per tracing."""


@dataclass(frozen=True)
class Listing:
    """A library's atlases, and what is wrong with the way that they are laid out."""

    atlases: list[AtlasFiles]
    problems: list[str]
    folder: Path
    """Where the label names are looked for."""
    warnings: list[str] = field(default_factory=list)

    @property
    def is_empty(self) -> bool:
        """Whether nothing was found that looks like an atlas, good or bad."""
        return not self.atlases and not self.problems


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


def in_case_folders(folder: Path) -> Listing:
    """Empty unless some folder holds both a scan and labels."""
    cases = {}
    for case in filter(Path.is_dir, visible(folder)):
        with contextlib.suppress(InputError):  # such as a drive's lost+found
            cases[case] = scans_and_labels(case)
    if not any(scans and labels for scans, labels in cases.values()):
        return Listing([], [], folder)
    atlases = []
    problems = []
    for case, (scans, labels) in cases.items():
        if len(scans) == len(labels) == 1:
            atlases.append(AtlasFiles(without_uids(case.name), (scans[0],), labels[0]))
        elif scans or labels:
            problems.append(_problem(case, scans, labels))
    return Listing(atlases, problems, folder)


def scans_and_labels(case: Path) -> tuple[list[Path], list[Path]]:
    """What may be a case's scan, and what may be its label map or its folder of masks."""
    folders = {path.name.lower(): path for path in visible(case) if path.is_dir()}
    files = scan_files(case)
    label_maps = [path for path in image_files(case) if is_labels(path) or stem(path).lower() in _LABEL_NAMES]
    scans = [path for path in files if path not in label_maps]
    named_scans = [path for path in scans if stem(path).lower() in _SCAN_NAMES]
    if not scans and "images" in folders:
        scans = scan_files(folders["images"])
    # Sets that come with both keep the masks as the original, and the label map as their sum.
    masks = [folders[name] for name in _MASK_FOLDERS if name in folders and image_files(folders[name])]
    if masks and {stem(path) for path in scans} & {stem(path) for path in image_files(masks[0])}:
        return [], []  # a library of its own, whose labels are named after its scans
    return named_scans or scans, masks or label_maps


def _problem(case: Path, scans: list[Path], labels: list[Path]) -> str:
    if not labels:
        return f"{case}: this case has no labels. Put its masks in segmentations/, or move it out of the library."
    if not scans:
        return f"{case}: this case has labels, but no scan. Add it, or move the case out of the library."
    several, kind = (scans, "scans") if len(scans) > 1 else (labels, "sets of labels")
    names = ", ".join(path.name for path in several[:4])
    return f"{case}: this case has several {kind} ({names}). Keep one, or list the atlases in a table."


def in_bids(root: Path) -> Listing:
    """Scans without labels are usual there, and are not atlases."""
    label_maps, place = bids.label_maps(root)
    scans = bids.scans(root)
    atlases: list[AtlasFiles] = []
    problems = []
    for path in label_maps:
        found = bids.scans_for(path, scans)
        if len(found) != 1:
            problems.append(f"{path}: {len(found)} scans fit its name. List the atlases in a table.")
        elif any(atlas.images[0] == found[0] for atlas in atlases):
            problems.append(f"{path}: {found[0].name} has another label map too. List the atlases in a table.")
        else:
            atlases.append(AtlasFiles(stem(found[0]), (found[0],), path))
    if not label_maps:
        problems.append(f"{root}: this BIDS folder has no _dseg files. Add them beside the scans or in derivatives/.")
    return Listing(atlases, problems, place if any(place.glob("*dseg.tsv")) else root)


def in_table(path: Path, raters: bool) -> Listing:
    """Without `raters`, a column of raters is a remark like any other."""
    rows = read_table(path, _COLUMNS, MOST_ATLASES)
    raters = raters and any(row.cells.get("rater") for row in rows)
    entries: dict[Hashable, AtlasFiles] = {}
    problems = []
    for row in rows:
        try:
            entry = _files_in(row, path.parent, raters)
        except InputError as error:
            problems.append(str(error))
            continue
        key = (*map(identity, entry.images), identity(entry.labels), entry.rater_trial)
        if entries.setdefault(key, entry) is not entry:
            problems.append(f"{row.where}: this atlas is listed twice. Remove one of its lines.")
    names = atlas_names([entry.images[0] for entry in entries.values()], raters)
    atlases = [replace(entry, name=name) for name, entry in zip(names, entries.values(), strict=True)]
    return Listing(atlases, problems, path.parent)


def _files_in(row: Row, folder: Path, raters: bool) -> AtlasFiles:
    """Still without a name, since that depends on the other lines."""
    channels = ["image", *filter(_FURTHER_CHANNEL.fullmatch, row.cells)]
    images = tuple(path_in(row, column, folder) for column in channels)
    rater_trial = rater_trial_name(row.where, row.cells["rater"], row.cells.get("trial", "")) if raters else ""
    return AtlasFiles("", images, path_in(row, "labels", folder), rater_trial)


def unreadable_files(folder: Path, listing: Listing) -> list[str]:
    """The refusals of the first few that would be scans or labels, by where they lie and how they are named."""
    halves = library_folders(folder)
    places = halves or (folder, *filter(Path.is_dir, visible(folder)[:_MOST_SEARCHED]))
    files = []
    for place in places:
        with contextlib.suppress(InputError):  # a folder that is missing, or cannot be listed
            files += foreign_scans(place)
            if listing.problems or not listing.atlases:
                files += [path for path in _without_image(place) if halves or _is_named_as_labels(path)]
    return [str(error) for error in map(refusal, dict.fromkeys(files)) if error][:_MOST_NAMED]


def _without_image(place: Path) -> list[Path]:
    """What is not an image's companion, such as its .raw or .mat file."""
    names = tuple(stem(image) + "." for image in image_files(place))
    return [path for path in visible(place) if not path.name.startswith(names)]


def _is_named_as_labels(path: Path) -> bool:
    return is_labels(path.with_suffix(""))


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
