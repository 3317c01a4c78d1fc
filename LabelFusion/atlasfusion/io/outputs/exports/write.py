"""Writing one scan's exports."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import SimpleITK as sitk

from ....data.case import CaseRecord
from ....data.structure import Structure
from ....errors import bad_input
from ....geometry.frame import FORMS, image_on, metadata, stored_grid
from ....geometry.grid import transform_points
from ....geometry.resample import index_matrix, inside
from ...formats.dicom.write_common import Content, read_source
from ...formats.dicom.write_rtstruct import write_rtstruct
from ...formats.dicom.write_seg import write_seg
from ...formats.images import read_image, scan_hash, write_image
from ...formats.placement import shear
from ...paths import image_suffix
from ..case_files import scan_places
from .checks import dicom_scan
from .kinds import DICOM_EXPORTS, KINDS
from .names import dicom_names, file_names
from .regions import Regions
from .stl import write_stl

_DICOM_WRITERS = {"rtstruct": write_rtstruct, "seg": write_seg}
_LEAST_SHARE_WITHIN_SCAN = 0.99


@dataclass(frozen=True, eq=False)
class Exportable:
    """Labels, and what an export says about them."""

    name: str
    """The file name of the labels. A rater's results are named with a folder."""
    labels: sitk.Image
    structures: Mapping[int, Structure]
    scan_files: Sequence[str]
    scan_hash: str | None
    """Of the scan that was segmented, if those files should still hold it."""
    edited: bool = False
    """Whether a person has changed the labels."""


def export_case(
    kinds: Collection[str], record: CaseRecord, labels: sitk.Image, study: Path, folder: Path
) -> dict[str, list[str]]:
    """Export a study's case, as it stands, into a folder."""
    scan = list(map(str, next(scan_places(record, study), record.scan_files or ())))
    is_drawn = record.state in ("corrected", "traced")
    return export_labels(
        kinds, Exportable(record.name, labels, record.structures, scan, record.scan_hash, is_drawn), folder
    )


def export_labels(kinds: Collection[str], item: Exportable, folder: Path) -> dict[str, list[str]]:
    """Export labels on any grid. Gives each kind's files, relative to the folder."""
    if not kinds:
        return {}
    base = item.name[: len(item.name) - len(image_suffix(item.name))]
    regions = Regions(item.labels, item.structures)
    files = {}
    # First, since only these can be refused.
    if dicom_kinds := [kind for kind in DICOM_EXPORTS if kind in kinds]:
        files = _write_dicom(dicom_kinds, item, regions, folder, base)
    if "masks" in kinds:
        files["masks"] = _write_masks(item, regions, folder, base)
    if "stl" in kinds:
        files["stl"] = _write_surfaces(item, regions, folder, base)
    return files


def _write_dicom(kinds: list[str], item: Exportable, regions: Regions, folder: Path, base: str) -> dict[str, list[str]]:
    scan = dicom_scan(item.scan_files, item.name)
    _require_own_scan(item, regions)
    source = read_source(scan)
    content = Content(item.structures, dicom_names(item.structures), regions.cropped, item.edited)
    files = {kind: f"{KINDS[kind].folder}/{base}.{kind}.dcm" for kind in kinds}
    for kind, file in files.items():
        _DICOM_WRITERS[kind](folder / file, source, content)
    return {kind: [file] for kind, file in files.items()}


def _require_own_scan(item: Exportable, regions: Regions) -> None:
    """Labels must never be filed under another patient, as they would be if the folder had been filled anew."""
    remedy = "Give the series that was segmented"
    images = [read_image(file) for file in item.scan_files]
    if item.scan_hash not in (None, scan_hash(images)):
        raise bad_input(item.scan_files[0], f"it is not the scan from which {item.name} was made", remedy)
    grid = stored_grid(images[0])
    if regions.grid.same_as(grid):
        return
    for value, mask in regions.cropped():
        voxels = transform_points(index_matrix(grid, mask.grid), mask.array.nonzero())
        if inside(voxels, grid.shape).mean() < _LEAST_SHARE_WITHIN_SCAN:
            cause = f"the structure {item.structures[value].name!r} does not lie within it"
            raise bad_input(item.scan_files[0], cause, remedy)


def _write_masks(item: Exportable, regions: Regions, folder: Path, base: str) -> list[str]:
    """An empty structure gets an empty mask, which says that it was looked for."""
    suffix = _mask_suffix(item.labels)
    files = []
    for value, name in file_names(item.structures).items():
        mask = image_on(regions.whole(value), regions.grid, item.labels.GetDimension())
        if forms := metadata(item.labels, FORMS):
            mask.SetMetaData(FORMS, forms)
        files.append(f"{KINDS['masks'].folder}/{base}/{name}{suffix}")
        write_image(folder / files[-1], mask)
    return files


def _mask_suffix(labels: sitk.Image) -> str:
    """ITK and Slicer cannot read a sheared grid from NIfTI."""
    return ".nrrd" if shear(stored_grid(labels).affine) > 1e-3 else ".nii.gz"


def _write_surfaces(item: Exportable, regions: Regions, folder: Path, base: str) -> list[str]:
    """An empty structure gets no file, since many programs cannot open a surface without triangles."""
    names = file_names(item.structures)
    files = []
    for value, mask in regions.cropped():
        files.append(f"{KINDS['stl'].folder}/{base}/{names[value]}.stl")
        write_stl(folder / files[-1], mask)
    return files
