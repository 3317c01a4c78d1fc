"""Which files make up a library, in each of the layouts that we read. No voxels are read, so listing is quick."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import replace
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
from ..formats.tables import TABLE_SUFFIXES, path_in, read_table
from ..paths import PathLike, composed, full_path, identity, image_files, image_suffix, stem, visible
from .archive import list_archive
from .bids import is_bids, list_bids
from .naming import (
    FIRST_CHANNEL,
    AtlasFiles,
    Listing,
    atlas_names,
    channel_files,
    is_named_as_labels,
    rater_trial_name,
    scan_name,
    without_label_ending,
)

_FOLDERS = (("images", "labels"), ("imagesTr", "labelsTr"), ("images", "masks"))
# What may be in a case's own folder.
_MASK_FOLDERS = ("segmentations", "segmentation", "structures", "masks", "labels")
_LABEL_NAMES = ("segmentation", "seg", "labels", "label", "mask")
_SCAN_NAMES = ("ct", "mr", "mri", "image", "img", "imaging", "scan")
_COLUMNS = {"image": ("images", "scan", "image0", "image1"), "labels": ("label", "segmentation")}
_FURTHER_CHANNEL = re.compile(r"image\d+|channel\d*")
# A folder that was chosen by mistake may be a whole drive, so searches stop early.
_MOST_SAMPLED = 3000
_SAMPLED_IN_A_FOLDER = 300
_MOST_SEARCHED = 50
_MOST_LISTED = 4


def list_library(library: PathLike, raters: bool = True) -> Listing:
    """List the atlases of a folder, a table or one Slicer bundle.

    Without `raters`, a table's rater column is passed over, and each line is an atlas.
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
    listing = _in_table(path, raters)
    if listing.is_empty:
        raise bad_input(path, "it holds no atlases", "Add a line for each")
    return listing


def library_folders(library: Path) -> tuple[Path, Path] | None:
    """Find a library's folder of images, if it has one, and its folder of labels, which need not exist yet."""
    inside = _subfolders(library) if library.is_dir() else {}
    pairs = [
        (inside[images.lower()], inside.get(labels.lower(), library / labels))
        for images, labels in _FOLDERS
        if images.lower() in inside
    ]
    complete = [(images, labels) for images, labels in pairs if labels.is_dir()]
    return next(iter(complete + pairs), None)


def is_results(folder: Path) -> bool:
    """Tell whether a folder is the output of a run."""
    return (folder / "run.json").is_file()


@contextlib.contextmanager
def collecting_problems(problems: list[str]) -> Iterator[None]:
    """Add a refusal to a list and carry on, so that the user hears of all problems at once."""
    try:
        yield
    except InputError as error:
        problems.append(str(error))


def refuse_problems(problems: list[str]) -> None:
    """Raise one error that lists the first ten problems, if there are any."""
    shown = problems[:10]
    if more := len(problems) - len(shown):
        shown.append(f"... and {more} more problems.")
    if shown:
        raise InputError("\n".join(shown))


def _subfolders(folder: Path) -> dict[str, Path]:
    return {path.name.lower(): path for path in visible(folder) if path.is_dir()}


def _in_folder(folder: Path) -> Listing:
    """Take the first layout that gives an atlas, or else the first that has a problem to report."""
    listing = Listing(folder)
    for tried in _layouts(folder):
        if tried.atlases:
            listing = tried
            break
        if tried.problems and not listing.problems:
            listing = tried

    is_sound = bool(listing.atlases) and not listing.problems
    unreadable = _unreadable_files(folder, with_labels=not is_sound)
    if is_sound:
        return replace(listing, warnings=listing.warnings + unreadable)
    if listing.is_empty and not unreadable:
        raise _wrong_folder(folder)
    return replace(listing, problems=unreadable + listing.problems)


def _layouts(folder: Path) -> Iterator[Listing]:
    """Try each layout in turn. Bundles come late: beside other atlases, they are the scenes that those came from."""
    if halves := library_folders(folder):
        yield _in_two_folders(*halves, folder)
    else:
        yield in_one_folder(folder)
        if is_results(folder):
            return
        yield list_bids(folder) if is_bids(folder) else _in_case_folders(folder)
    yield _in_bundles(list(filter(is_bundle, visible(folder))), folder)
    if any(path.is_file() and is_dicom(path) for path in itertools.islice(_samples(folder), _MOST_SAMPLED)):
        yield list_archive(folder)


def _samples(tree: Path) -> Iterator[Path]:
    """Yield each folder of a tree, and its first files."""
    for place, folders, files in os.walk(tree, followlinks=True):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield Path(place)
        yield from (Path(place, name) for name in sorted(files)[:_SAMPLED_IN_A_FOLDER])


def _in_bundles(bundles: list[Path], folder: Path) -> Listing:
    return Listing(folder, [AtlasFiles(path.stem, (path,), path) for path in bundles])


def _in_two_folders(images: Path, labels: Path, folder: Path) -> Listing:
    """List a library whose `labels/` holds a file or a folder of masks for each scan, or a folder for each rater."""
    scans = scan_files(images)
    if not labels.is_dir():
        return _paired_by_name(scans, {"": []}, folder)
    names = {composed(stem(scan)) for scan in scans}
    tracings = _tracings_in(labels, names)
    if tracings or not (by_rater := _tracings_by_rater(labels, names)):
        return _paired_by_name(scans, {"": tracings}, folder)
    listing = _paired_by_name(scans, by_rater, folder)
    listing.atlases.sort(key=lambda atlas: atlas.name)
    return listing


def in_one_folder(folder: Path) -> Listing:
    """List scans that lie beside their labels, as `a.nii` and `a_seg.nii`. Without labels, the listing is empty."""
    tracings = list(filter(is_named_as_labels, image_files(folder)))
    scans = [path for path in scan_files(folder) if path not in tracings]
    tracings += _dicom_labels(folder, tracings, {composed(stem(scan)) for scan in scans})
    return _paired_by_name(scans, {"": sorted(tracings)}, folder) if tracings else Listing(folder)


def _scan_of(labels: Path, names: Collection[str]) -> str | None:
    """Find the name of the scan that labels belong to, among the `names` of the scans."""
    own = composed(label_stem(labels))
    bare = without_label_ending(own)
    return next((name for name in (own, own + FIRST_CHANNEL, bare, bare + FIRST_CHANNEL) if name in names), None)


def _for_other_scans(place: Path, tracings: list[Path], names: Collection[str]) -> list[Path]:
    """List a folder's entries that are named after a scan to which none of `tracings` belongs."""
    traced = {None, *(_scan_of(path, names) for path in tracings)}
    return [path for path in visible(place) if _scan_of(path, names) not in traced]


def _dicom_labels(place: Path, label_maps: list[Path], names: Collection[str]) -> list[Path]:
    """List the structure sets and SEG files that are named after a scan, unless converted to a label map."""
    return [path for path in _for_other_scans(place, label_maps, names) if path.is_file() and is_dicom_labels(path)]


def _tracings_in(place: Path, names: Collection[str]) -> list[Path]:
    """List a folder's label files, and its folders of masks.

    A rater may be numbered like a scan. So a folder whose files are all named after scans is a rater's, and not masks.
    """
    label_maps = image_files(place)
    files = [*label_maps, *_dicom_labels(place, label_maps, names)] if label_maps else label_files(place)
    folders = filter(Path.is_dir, _for_other_scans(place, files, names))
    masks = [folder for folder in folders if not all(_scan_of(file, names) for file in image_files(folder))]
    return sorted(files + masks)


def _tracings_by_rater(labels: Path, names: Collection[str]) -> dict[str, list[Path]]:
    """List the tracings in `labels/`, by "rater" or "rater/trial"."""
    found = {}
    for rater in filter(Path.is_dir, visible(labels)):
        if own := _tracings_in(rater, names):
            found[rater.name] = own
        for trial in filter(Path.is_dir, visible(rater)):
            if trial not in own and (tracings := _tracings_in(trial, names)):
                found[f"{rater.name}/{trial.name}"] = tracings
    return found


def _paired_by_name(scans: list[Path], by_rater: Mapping[str, list[Path]], folder: Path) -> Listing:
    """Pair each tracing with the scan of its name. Every scan needs a tracing, but not one from every rater.

    DICOM folders that are kept beside files converted from them are not meant as atlases.
    """
    converted = {stem(path) for path in scans if image_suffix(path)}
    scans = [path for path in scans if image_suffix(path) or path.name not in converted]
    by_name = {composed(stem(path)): path for path in scans}
    atlases: dict[tuple[str, str], AtlasFiles] = {}
    problems = _repeated_names(scans)
    for rater_trial, tracings in by_rater.items():
        problems += _repeated_names(tracings)
        for labels in tracings:
            key = _scan_of(labels, by_name)
            if key is None:
                problems.append(f"{labels}: no image has the same name. Add its image, or remove it.")
                continue
            scan = by_name[key]
            if composed(label_stem(labels)).startswith(key):
                atlas = AtlasFiles(scan_name(scan), (scan,), labels, rater_trial)
            else:  # the scan is a first channel
                name = scan_name(scan).removesuffix(FIRST_CHANNEL)
                atlas = AtlasFiles(name, channel_files(scan), labels, rater_trial)
            if atlases.setdefault((atlas.name, rater_trial), atlas) is not atlas:
                problems.append(f"{labels}: {atlas.name!r} has another label map too. Keep one of them.")
    used = {stem(image) for atlas in atlases.values() for image in atlas.images}
    problems += [
        f"{path}: this image has no labels. Add a label map of the same name, or move the image out of the library."
        for path in scans
        if stem(path) not in used and (image_suffix(path) or not converted)
    ]
    return Listing(folder, list(atlases.values()), problems)


def _repeated_names(files: list[Path]) -> list[str]:
    counts = Counter(map(label_stem, files))
    first = {label_stem(path): path for path in reversed(files)}
    return [
        f"{first[name]}: another file is also called {name!r}. Keep one of them."
        for name, count in counts.items()
        if count > 1
    ]


def _in_case_folders(folder: Path) -> Listing:
    """List a folder for each case, as in TotalSegmentator's data: `s01/ct.nii.gz` and `s01/segmentations/liver.nii.gz`.

    The listing is empty unless some folder holds both a scan and labels.
    """
    cases = {}
    for case in filter(Path.is_dir, visible(folder)):
        with contextlib.suppress(InputError):  # such as a drive's lost+found
            cases[case] = _scans_and_labels(case)
    listing = Listing(folder)
    if any(scans and labels for scans, labels in cases.values()):
        for case, (scans, labels) in cases.items():
            if len(scans) == len(labels) == 1:
                listing.atlases.append(AtlasFiles(without_uids(case.name), (scans[0],), labels[0]))
            elif scans or labels:
                listing.problems.append(_problem_of_case(case, scans, labels))
    return listing


def _scans_and_labels(case: Path) -> tuple[list[Path], list[Path]]:
    """List what may be a case's scan, and what may be its label map or its folder of masks."""
    folders = _subfolders(case)
    label_maps = [path for path in image_files(case) if is_named_as_labels(path) or stem(path).lower() in _LABEL_NAMES]
    scans = [path for path in scan_files(case) if path not in label_maps]
    named_scans = [path for path in scans if stem(path).lower() in _SCAN_NAMES]
    if not scans and "images" in folders:
        scans = scan_files(folders["images"])
    # Sets that come with both keep the masks as the original, and the label map as their sum.
    masks = [folders[name] for name in _MASK_FOLDERS if name in folders and image_files(folders[name])]
    if masks and {stem(path) for path in scans} & {stem(path) for path in image_files(masks[0])}:
        return [], []  # a library of its own, whose labels are named after its scans
    return named_scans or scans, masks or label_maps


def _problem_of_case(case: Path, scans: list[Path], labels: list[Path]) -> str:
    if not labels:
        return f"{case}: this case has no labels. Put its masks in segmentations/, or move it out of the library."
    if not scans:
        return f"{case}: this case has labels, but no scan. Add it, or move the case out of the library."
    several, kind = (scans, "scans") if len(scans) > 1 else (labels, "sets of labels")
    names = ", ".join(path.name for path in several[:_MOST_LISTED])
    return f"{case}: this case has several {kind} ({names}). Keep one, or list the atlases in a table."


def _in_table(path: Path, raters: bool) -> Listing:
    """List a table with a line for each atlas, or with `raters` for each tracing."""
    rows = read_table(path, _COLUMNS, MOST_ATLASES)
    raters = raters and any(row.cells.get("rater") for row in rows)
    entries: dict[Hashable, AtlasFiles] = {}
    problems: list[str] = []
    for row in rows:
        with collecting_problems(problems):
            channels = ["image", *filter(_FURTHER_CHANNEL.fullmatch, row.cells)]
            images = tuple(path_in(row, column) for column in channels)
            rater_trial = rater_trial_name(row.where, row.cells["rater"], row.cells.get("trial", "")) if raters else ""
            labels = path_in(row, "labels")
            key = (*map(identity, images), identity(labels), rater_trial)
            if key in entries:
                raise bad_input(row.where, "this atlas is listed twice", "Remove one of its lines")
            entries[key] = AtlasFiles("", images, labels, rater_trial)
    names = atlas_names([entry.scan for entry in entries.values()], raters)
    atlases = [replace(entry, name=name) for name, entry in zip(names, entries.values(), strict=True)]
    return Listing(path.parent, atlases, problems)


def _unreadable_files(folder: Path, with_labels: bool) -> list[str]:
    """Name the first few scans, and perhaps labels, in formats that we cannot read. They would seem to be missing."""
    halves = library_folders(folder)
    files = []
    for place in halves or (folder, *filter(Path.is_dir, visible(folder)[:_MOST_SEARCHED])):
        with contextlib.suppress(InputError):  # a folder that is missing, or cannot be listed
            files += foreign_scans(place)
            if with_labels:
                stems = tuple(stem(image) + "." for image in image_files(place))  # a .raw or .mat may go with an image
                others = [path for path in visible(place) if not path.name.startswith(stems)]
                files += [path for path in others if halves or is_named_as_labels(path.with_suffix(""))]
    return [str(error) for error in map(refusal, dict.fromkeys(files)) if error][:3]


def _wrong_folder(folder: Path) -> InputError:
    """Say what a folder holds in which no layout finds an atlas, and what to choose instead."""
    above = full_path(folder).parent
    if _is_half(folder):
        return bad_input(folder, "this is only one half of a library", f"Give the folder above it, {above}")
    if is_results(folder):
        remedy = "Give the library that they were made with, or add corrected results to one with 'library add'"
        return bad_input(folder, "it holds results, not atlases", remedy)
    if is_series(folder):
        remedy = "Give a folder that holds both the series and its structure set or SEG"
        return bad_input(folder, "it holds the DICOM files of a scan, but no labels", remedy)
    if all(_scans_and_labels(folder)) and not library_folders(folder):
        return bad_input(folder, "this is only one case of a library", f"Give the folder above it, {above}")

    cause = f"it holds no atlases, only {_contents(folder)}" if visible(folder) else "it holds no atlases, and is empty"
    remedy = "Put scans in images/, and label maps of the same names in labels/"
    if inside := _libraries_in(folder, depth=2):
        names = " or ".join(path.relative_to(folder).as_posix() for path in inside[:_MOST_LISTED])
        remedy = f"Give a library inside it: {names}"
    elif scan_files(folder):
        remedy = f"Each scan needs its labels. {remedy}"
    return bad_input(folder, cause, remedy)


def _is_half(folder: Path) -> bool:
    if full_path(folder).name.lower() not in {name.lower() for pair in _FOLDERS for name in pair}:
        return False
    halves = library_folders(full_path(folder).parent)
    return halves is not None and halves[1].is_dir()


def _contents(folder: Path) -> str:
    """Describe a folder, as in "3 images, 1 .zip file, a/, b/"."""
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
    """Find folders and tables that hold atlases, among the first entries of each folder."""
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
        return is_small_table and bool(_in_table(path, raters=False).atlases)
    if halves := library_folders(path):
        return halves[1].is_dir()
    return bool(in_one_folder(path).atlases or _in_case_folders(path).atlases)
