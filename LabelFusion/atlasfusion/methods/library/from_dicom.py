"""Reading traced scans from the files of Slicer's DICOM database, which may lie anywhere."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import SimpleITK as sitk

from ...errors import bad_input
from ...geometry.frame import image_on
from ...io.formats.dicom.folders import gather
from ...io.inputs.archive import list_archive
from ...io.inputs.scans import ScanSource
from ...io.inputs.tracings import read_atlas_scan, read_labels_of
from ...io.paths import PathLike
from ...runtime.job import ProgressCallback
from .editing import Remarks
from .overview import write_traced_scan


def copy_study(
    labels: PathLike, series: Sequence[Sequence[PathLike]], *, output: PathLike, progress: ProgressCallback
) -> Remarks:
    """Write an RT Structure Set or SEG and the scan that it refers to, as `write_traced_scan` does.

    `series` are the files of each image series of its study.
    """
    progress(0.0, "Finding the scan")
    tree = Path(output, "study")
    for number, files in enumerate([[labels], *series]):
        gather(files, tree / str(number))
    archive = list_archive(tree)
    if not archive.atlases:
        cause = "they are damaged, or the study does not hold exactly one series that they refer to"
        raise bad_input("The labels", cause, "Import the whole study into the DICOM database")
    progress(0.3, "Reading the scan")
    (atlas,) = archive.atlases
    scan = read_atlas_scan(ScanSource("the scan", (atlas.scan,)))
    progress(0.6, "Drawing its structures")
    segmentation = read_labels_of(scan, atlas.labels, "The labels")
    layers = [image_on(layer, segmentation.frame.stored) for layer in segmentation.layers]
    image = layers[0] if len(layers) == 1 else sitk.Compose(layers)
    write_traced_scan(
        Path(output), scan, image, {value: segmentation.structures[value] for value in segmentation.values}
    )
    # The archive's other warning is of the study's untraced series.
    incomplete = [warning for warning in archive.warnings if warning.startswith("Atlas")]
    return Remarks([*incomplete, *filter(None, [scan.frame.warning]), *segmentation.warnings])
