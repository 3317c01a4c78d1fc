"""Exporting later: a case of an output folder as its labels are now, or labels that were edited elsewhere."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import SimpleITK as sitk

from ....data.segmentation import Segmentation
from ....data.structure import default_structure
from ....errors import bad_input
from ...formats.images import ImageSource
from ...formats.segmentations import read_segmentation
from ...paths import PathLike, file_hash, require_writable
from ..records import read_run
from .checks import check_exports
from .write import Exportable, export_labels


def export_saved(
    export: str | Iterable[str],
    folder: PathLike,
    name: str,
    *,
    labels: ImageSource | None = None,
    scan: PathLike | None = None,
    to: PathLike | None = None,
) -> list[str]:
    """Export one case of a finished run, and give the files, relative to where they went.

    Args:
        export: One kind or several.
        folder: The run's output folder.
        name: The case's name in that run.
        labels: Edited labels to use in place of the folder's. A .seg.nrrd brings its own names and colours.
        scan: The scan's DICOM series, if it has moved or if the run had only a copy of its voxels.
        to: Another folder for the files.
    """
    folder = Path(folder)
    target = Path(to or folder)
    kinds = check_exports(export, target)
    require_writable(target, target)
    run = read_run(folder / "run.json")
    record = next((case for case in run.cases if case.name == name), None)
    if record is None or record.files is None:
        raise bad_input(folder, f"it holds no result called {name!r}", "Give the name of one of its label files")

    own_file = folder / record.files.labels
    segmentation = read_segmentation(own_file if labels is None else labels, "The edited labels")
    unknown = {value: default_structure(value) for value in segmentation.values if value not in run.structures}
    item = Exportable(
        name,
        _as_image(segmentation),
        segmentation.structures or {**run.structures, **unknown},
        scan_files=(record.scan_files or ()) if scan is None else [str(scan)],
        scan_hash=record.scan_hash if scan is None else None,
        edited=labels is not None or file_hash(own_file) != record.labels_sha256,
    )
    return export_labels(kinds, item, target)


def _as_image(segmentation: Segmentation) -> sitk.Image:
    frame = segmentation.frame
    layers = [frame.image(frame.standard(layer)) for layer in segmentation.layers]
    return layers[0] if len(layers) == 1 else sitk.Compose(layers)
