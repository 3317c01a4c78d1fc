"""Exporting labels that come from a scene and not from a run, so that no record vouches for their scan."""

from __future__ import annotations

import itertools
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ....data.segmentation import Segmentation
from ....errors import bad_input
from ....geometry.frame import stored_grid
from ....geometry.grid import Volume
from ....geometry.resample import resample_nearest
from ...formats.images import components, read_image
from ...formats.label_names import write_color_table
from ...formats.segmentations import layered_image, write_segmentation
from ...paths import require_writable, safe_name
from .checks import check_exports, dicom_scan
from .kinds import KINDS
from .write import Exportable, export_labels

_TAKES = {
    "labels": ["{}_labels.nii.gz", "{}_labels.ctbl"],
    "segmentation": ["{}.seg.nrrd"],
    "report": ["{}_report.html"],
    "rtstruct": [KINDS["rtstruct"].folder + "/{}.rtstruct.dcm"],
    "seg": [KINDS["seg"].folder + "/{}.seg.dcm"],
    "masks": [KINDS["masks"].folder + "/{}"],
    "stl": [KINDS["stl"].folder + "/{}"],
}
"""The files or the folder that each kind makes of a name."""
_SAME_VOXELS = 0.9999


def free_paths(kind: str, name: str, folder: Path) -> tuple[str, list[Path]]:
    """The name, numbered if need be, under which this kind replaces nothing in the folder; and where it then goes."""
    require_writable(folder, folder)
    for number in itertools.count(1):
        base = safe_name(name) + ("" if number == 1 else f"-{number}")
        paths = [folder / pattern.format(base) for pattern in _TAKES[kind]]
        if not any(path.exists() for path in paths):
            break
    return base, paths


def export_edited(
    kind: str, labels: Segmentation, name: str, folder: Path, *, edited: bool, series: Path | None = None
) -> Path:
    """Write one kind of export, and give its file or folder. Nothing is replaced.

    Args:
        kind: One of `EXPORTS`; "labels" for a label map and its colour table; or "segmentation" for Slicer's format.
        labels: With their structures.
        name: The scan's, without a suffix.
        folder: Where it goes.
        edited: Whether a person has changed the labels.
        series: For DICOM, the scan's series. `require_same_scan` must have passed it.
    """
    base, paths = free_paths(kind, name, folder)
    image = layered_image(labels.layers, labels.frame.stored)
    if kind == "labels" and labels.overlaps():
        raise bad_input(name, "its segments overlap, which a label map cannot hold", "Export masks or a segmentation")
    if kind in KINDS:
        item = Exportable(f"{base}.nrrd", image, labels.structures, [str(series)] if series else [], None, edited)
        export_labels(check_exports(kind, folder / "exports"), item, folder)
    else:
        write_segmentation(paths[0], image, labels.structures)
    if kind == "labels":
        write_color_table(paths[1], labels.structures)
    return paths[0]


def require_same_scan(series: Path, scan: sitk.Image, name: str) -> None:
    """Refuse a DICOM series unless it has the scan's voxels, in the same places. The scan may have been cropped.

    Labels must never be filed under another patient, nor under a series from which the scan has been moved away.
    """
    source = read_image(dicom_scan([series], name))
    theirs = resample_nearest(Volume(components(source)[0], stored_grid(source)), stored_grid(scan))
    ours = components(scan)[0]
    # By correlation, since programs may rescale the values differently. Slice by slice, to spare memory.
    sums = np.zeros(5)
    for our_slice, their_slice in zip(ours, theirs, strict=True):
        x, y = our_slice.ravel().astype(np.float64), their_slice.ravel().astype(np.float64)
        sums += x.sum(), y.sum(), x @ x, y @ y, x @ y
    mean_x, mean_y, mean_xx, mean_yy, mean_xy = sums / ours.size
    spread = np.sqrt(max(0.0, (mean_xx - mean_x**2) * (mean_yy - mean_y**2)))
    if not (spread > 0 and mean_xy - mean_x * mean_y > _SAME_VOXELS * spread):
        cause = "the DICOM series is another scan, or this one has been moved, resampled or filtered since"
        raise bad_input(name, cause, "Give the series that was segmented, or export a label map")
