"""Reading one atlas's scan and labels, whether they are files, a folder of masks or a Slicer bundle."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import SimpleITK as sitk

from ...data.atlas import Scan
from ...data.segmentation import Segmentation
from ...data.structure import Structure, default_structure
from ...errors import bad_input
from ...geometry.grid import Array, Box, bounding_box
from ...limits import MOST_LABELS
from ..formats.dicom.folders import is_dicom_labels
from ..formats.images import ImageSource
from ..formats.label_names import read_label_names
from ..formats.mrb import is_bundle, open_bundle
from ..formats.segmentations import read_segmentation
from ..formats.tables import plain_text
from ..paths import composed, image_files, stem
from .scans import ScanSource, read_scan

Wanted = Callable[[Structure], bool]


@dataclass(frozen=True, eq=False)
class Tracing:
    """One rater's labels of one scan."""

    atlas: str
    rater_trial: str
    labels: Segmentation
    kept_as: Literal["labels", "dicom", "masks"]

    def says_untraced(self, values: Collection[int]) -> set[int]:
        """Those of the library's values that it lacks, and that by its format's convention nobody drew.

        A label map cannot tell that from a structure that the anatomy lacks.
        """
        lacking = set(values) - set(self.labels.values)
        if self.kept_as == "masks":
            return lacking - self.out_of_view
        if self.kept_as == "dicom":
            return lacking
        return lacking & set(self.labels.empty)

    @property
    def out_of_view(self) -> set[int]:
        """TotalSegmentator's sets have every mask for every scan, and an empty one for what is not in view."""
        return set(self.labels.empty) if self.kept_as == "masks" else set()


def kept_as(labels: ImageSource) -> Literal["labels", "dicom", "masks"]:
    """A label map or Slicer's segmentation, a structure set or SEG, or a folder with one mask per structure."""
    if isinstance(labels, sitk.Image):
        return "labels"
    if Path(labels).is_dir() and image_files(Path(labels)):
        return "masks"
    return "dicom" if is_dicom_labels(labels) else "labels"


def read_atlas_scan(source: ScanSource) -> Scan:
    """As `read_scan`, but also from a Slicer bundle."""
    if not is_bundle(source.channels[0]):
        return read_scan(source)
    path = Path(source.origin)
    with open_bundle(path) as bundle:
        scan = read_scan(ScanSource(source.name, (bundle.scan(),)))
    return replace(scan, origin=str(path), files=[str(path.absolute())])


def read_labels_of(scan: Scan | None, source: ImageSource, role: str, wanted: Wanted | None = None) -> Segmentation:
    """A scan's labels. Without the scan they are read for their own faults only, which masks cannot be."""
    if is_bundle(source):
        return _from_bundle(Path(str(source)))
    if scan and kept_as(source) == "masks":
        return _from_masks(Path(str(source)), scan, wanted)
    return read_segmentation(source, role, on=scan.frame if scan else None, wanted=wanted)


def _from_bundle(path: Path) -> Segmentation:
    with open_bundle(path) as bundle:
        labels = read_segmentation(bundle.labels())
        color_table = bundle.color_table()
        names = read_label_names(color_table) if color_table else {}
    if names and not labels.structures:
        structures = {value: names.get(value) or default_structure(value) for value in labels.values}
        digest = hashlib.sha256((labels.hash + repr(structures)).encode()).hexdigest()
        labels = replace(labels, structures=structures, hash=digest)
    return replace(labels, origin=str(path))


def _from_masks(folder: Path, scan: Scan, wanted: Wanted | None) -> Segmentation:
    """Each file is one structure, named as the file is. They are numbered by the alphabet, and read one at a time."""
    files = image_files(folder)
    if len(files) > MOST_LABELS:
        raise bad_input(folder, f"it holds {len(files)} masks; the limit is {MOST_LABELS}", "Give one per structure")
    digest = hashlib.sha256()
    warnings: list[str] = []

    def masks() -> Iterator[tuple[int, Structure, Box, Array]]:
        for value, (file, name) in enumerate(zip(files, _structure_names(files, scan.name), strict=True), 1):
            default = default_structure(value)
            structure = Structure(name or default.name, default.color)
            if wanted and not wanted(structure):
                continue
            mask = read_segmentation(file)
            digest.update(repr((structure.name, mask.hash)).encode())
            warnings.extend(mask.warnings)
            yield value, structure, *_on_scan(mask, structure, scan)

    labels = Segmentation.from_masks(str(folder), scan.frame, masks(), hash="")
    return replace(labels, hash=digest.hexdigest(), warnings=tuple(dict.fromkeys(warnings)))


def _structure_names(masks: list[Path], case: str) -> list[str]:
    """Their files' names, less the case's where all have it, as in "s01_liver" or "liver_s01"."""
    names = [composed(stem(mask)) for mask in masks]
    own = re.escape(composed(case))
    for with_case in (rf"{own}[_ .-]+(.+)", rf"(.+?)[_ .-]+{own}"):
        matches = [match for name in names if (match := re.fullmatch(with_case, name))]
        if len(matches) == len(names):
            return [plain_text(match[1]) for match in matches]
    return [plain_text(name) for name in names]


def _on_scan(mask: Segmentation, structure: Structure, scan: Scan) -> tuple[Box, Array]:
    """The box around a mask on the scan's stored grid, and its voxels there. A mask may be cropped."""
    if len(mask.values) > 1:
        cause = f"it holds {len(mask.values)} values besides 0, but in a folder of masks each file is one structure"
        raise bad_input(mask.origin, cause, "Give a mask of 0 and 1, or move a label map out of this folder")
    named = replace(mask, structures=dict.fromkeys(mask.values or [1], structure))
    voxels = scan.frame.unoriented(named.over(scan.frame, scan.origin)) > 0
    box = bounding_box(voxels)
    return box, voxels[box]
