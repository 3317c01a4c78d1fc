"""One atlas's tracing: reading it from files, a folder of masks or a bundle, and what it leaves untraced."""

from __future__ import annotations

import functools
import hashlib
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from ...data.atlas import Atlas, Scan
from ...data.segmentation import Segmentation
from ...data.structure import Structure, default_structure
from ...data.table import listed
from ...errors import bad_input
from ...geometry.grid import Array, Box, Volume, bounding_box, grow, is_empty
from ...geometry.labels import voxel_counts
from ...geometry.resample import resample_nearest
from ...limits import MOST_LABELS
from ...runtime.spill import streamed
from ..formats.dicom.folders import is_dicom_labels
from ..formats.images import ImageSource
from ..formats.label_names import read_name_table
from ..formats.mrb import is_bundle, open_bundle
from ..formats.segmentations import read_segmentation
from ..formats.tables import plain_text
from ..paths import composed, image_files, stem
from .scans import ScanSource, read_scan

Wanted = Callable[[Structure], bool]
_INCIDENTAL_SHARE = 0.001
_FILLED_VOXELS = 2


@dataclass(frozen=True, eq=False)
class AtlasTracing:
    """One rater's labels of one scan."""

    atlas: str
    rater_trial: str
    labels: Segmentation
    kept_as: Literal["labels", "dicom", "masks"]
    ignored: Array | None = None
    """Where it has nnU-Net's ignore label, on the scan's grid."""

    @functools.cached_property
    def overlaps(self) -> bool:
        return self.labels.overlaps()

    def layers_over(self, scan: Scan) -> Iterator[Array]:
        """Yield each layer on the scan's grid, in its standard orientation."""
        own = self.labels.frame.reconciled_with(scan.frame)
        for layer in self.labels.layers:
            if own.grid.same_as(scan.grid):
                yield own.standard(layer)
            else:
                yield scan.frame.standard(resample_nearest(Volume(layer, own.stored), scan.frame.stored))

    def says_untraced(self, values: Collection[int]) -> set[int]:
        """Give those of the library's values that it lacks, and that by its format's convention nobody drew.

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
    """Tell the form of labels: a label map or Slicer's segmentation, DICOM, or a folder with a mask per structure."""
    if isinstance(labels, sitk.Image):
        return "labels"
    if Path(labels).is_dir() and image_files(Path(labels)):
        return "masks"
    return "dicom" if is_dicom_labels(labels) else "labels"


def read_atlas_scan(source: ScanSource) -> Scan:
    """Read a scan as `read_scan` does, or from a Slicer bundle."""
    if not is_bundle(source.channels[0]):
        return read_scan(source)
    path = Path(source.origin)
    with open_bundle(path) as bundle:
        scan = read_scan(ScanSource(source.name, (bundle.scan(),)))
    return replace(scan, origin=str(path), files=[str(path.absolute())])


def read_labels_of(
    scan: Scan | None, source: ImageSource, role: str, wanted: Wanted | None = None, keep_gaps: bool = True
) -> Segmentation:
    """Read a scan's labels in any form. A folder of masks needs the scan; other forms can be checked without it."""
    if is_bundle(source):
        return _from_bundle(Path(str(source)))
    if scan and kept_as(source) == "masks":
        return _from_masks(Path(str(source)), scan, wanted)
    return read_segmentation(source, role, on=scan.frame if scan else None, wanted=wanted, keep_gaps=keep_gaps)


def _from_bundle(path: Path) -> Segmentation:
    with open_bundle(path) as bundle:
        labels = read_segmentation(bundle.labels())
        color_table = bundle.color_table()
        names = read_name_table(color_table).structures if color_table else {}
    if names and not labels.structures:
        structures = {value: names.get(value) or default_structure(value) for value in labels.values}
        digest = hashlib.sha256((labels.hash + repr(structures)).encode()).hexdigest()
        labels = replace(labels, structures=structures, hash=digest)
    return replace(labels, origin=str(path))


def _from_masks(folder: Path, scan: Scan, wanted: Wanted | None) -> Segmentation:
    """Read a folder of masks, one at a time. Each is a structure, named as its file and numbered by the alphabet."""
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
    """Name masks after their files, less the case's name if all have it, as in "s01_liver" or "liver_s01"."""
    names = [composed(stem(mask)) for mask in masks]
    own = re.escape(composed(case))
    for with_case in (rf"{own}[_ .-]+(.+)", rf"(.+?)[_ .-]+{own}"):
        matches = [match for name in names if (match := re.fullmatch(with_case, name))]
        if len(matches) == len(names):
            return [plain_text(match[1]) for match in matches]
    return [plain_text(name) for name in names]


def _on_scan(mask: Segmentation, structure: Structure, scan: Scan) -> tuple[Box, Array]:
    """Give the box around a mask on the scan's stored grid, and its voxels there. A mask may be cropped."""
    if len(mask.values) > 1:
        cause = f"it holds {len(mask.values)} values besides 0, but in a folder of masks each file is one structure"
        raise bad_input(mask.origin, cause, "Give a mask of 0 and 1, or move a label map out of this folder")
    named = replace(mask, structures=dict.fromkeys(mask.values or [1], structure))
    voxels = scan.frame.unoriented(named.over(scan.frame, scan.origin)) > 0
    box = bounding_box(voxels)
    return box, voxels[box]


def with_untraced(
    atlases: Sequence[Atlas], tracings: Sequence[AtlasTracing], structures: Mapping[int, Structure]
) -> tuple[list[Atlas], list[str]]:
    """Mark in each atlas the structures that it abstains on, and give warnings of them.

    An atlas abstains on every structure that it wholly lacks, except on an incidental finding: one that at most half of
    the atlases have, and that is under 0.1% of their labelled volume. Such a thing is more likely absent than
    overlooked, so the others vote against it, unless their files say that it was not traced.
    """
    if not atlases:
        return [], []
    values = np.array(list(structures))
    voxels = np.array([voxel_counts(atlas.labels.array, len(values) + 1)[1:] for atlas in streamed(atlases)])
    has = voxels > 0

    said_untraced = np.zeros_like(has)
    out_of_view = np.zeros_like(has)
    rows = {atlas.name: row for row, atlas in enumerate(atlases)}
    for tracing in tracings:
        if tracing.atlas in rows:
            said_untraced[rows[tracing.atlas]] |= np.isin(values, list(tracing.says_untraced(structures)))
            out_of_view[rows[tracing.atlas]] |= np.isin(values, list(tracing.out_of_view))
    abstains = ~has & has.any(axis=0) & (said_untraced | ~is_incidental(voxels))
    marked = [
        replace(atlas, untraced=frozenset((np.flatnonzero(row) + 1).tolist()))
        for atlas, row in zip(atlases, abstains, strict=True)
    ]

    counted = [
        f"{structure.name} ({count})" for structure, count in zip(structures.values(), has.sum(axis=0), strict=True)
    ]
    warnings = []
    for lacking, outcome in (
        (abstains, "The rest abstain where such a structure lies, so it rests on fewer atlases."),
        (~has & ~abstains, "The rest vote against so small and rare a structure, so it may not come out at all."),
    ):
        concerned = np.flatnonzero((lacking & ~out_of_view).any(axis=0) & has.any(axis=0))
        if concerned.size:
            names = listed([counted[column] for column in concerned])
            warnings.append(f"Only some of the {len(atlases)} atlases have {names}. {outcome}")
    return marked, warnings


def is_incidental(volumes: Array) -> Array:
    """Tell the incidental findings, as in `with_untraced`, from the volumes by tracing and structure."""
    totals = volumes.sum(axis=1, keepdims=True)
    is_rare = np.count_nonzero(volumes, axis=0) <= len(volumes) / 2
    return is_rare & ((volumes == 0) | (volumes < _INCIDENTAL_SHARE * totals)).all(axis=0)


def filled_at_edges(labels: Array, ignored: Array) -> Array:
    """Extend the labels by two voxels into what is ignored.

    Those voxels have no vote themselves. But left as background, they would thin a structure when it is interpolated.
    """
    around = bounding_box(labels)
    if is_empty(around):
        return labels
    box = grow(around, 2 * _FILLED_VOXELS, labels.shape)
    distance, nearest = ndimage.distance_transform_edt(ignored[box], return_indices=True)
    filled = labels.copy()
    filled[box] = np.where(distance <= _FILLED_VOXELS, labels[box][tuple(nearest)], 0)
    return filled
