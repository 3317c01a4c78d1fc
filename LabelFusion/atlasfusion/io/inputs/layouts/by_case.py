"""A folder for each case, as TotalSegmentator's data has: `s01/ct.nii.gz` with `s01/segmentations/liver.nii.gz`."""

from __future__ import annotations

import contextlib
from pathlib import Path

from ....errors import InputError
from ...formats.dicom.folders import scan_files, without_uids
from ...paths import image_files, stem, visible
from .by_name import is_labels
from .listing import AtlasFiles, Listing

_MASK_FOLDERS = ("segmentations", "segmentation", "structures", "masks", "labels")
_LABEL_NAMES = ("segmentation", "seg", "labels", "label", "mask")
_SCAN_NAMES = ("ct", "mr", "mri", "image", "img", "imaging", "scan")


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
