"""The worker's side of a panel's Export: the labels as the user has left them, as files or as a report."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk

from ..geometry.frame import Frame
from ..geometry.grid import Array
from ..geometry.intensity import normalised
from ..geometry.labels import lookup
from ..io.formats.dicom.folders import gather
from ..io.formats.images import components, read_image, write_image
from ..io.formats.segmentations import read_segmentation
from ..io.outputs.exports.edited import export_edited, free_paths, require_same_scan
from ..io.outputs.records import read_run
from ..io.outputs.report.page import render_report
from ..io.paths import write_text
from ..pipeline.write import make_case
from ..runtime.job import ProgressCallback


class Exported(NamedTuple):
    notes: list[str]
    """Where it went."""


def export(
    kind: str,
    labels: str,
    *,
    name: str,
    output: str,
    edited: bool,
    scan: str | None = None,
    series: Sequence[str] = (),
    progress: ProgressCallback,
) -> Exported:
    """As `export_edited`. For DICOM, `series` is a folder or the series' files, and `scan` what was segmented."""
    progress(0.0, "Exporting")
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(series[0]) if series else None
        if len(series) > 1:  # a database may keep them anywhere
            source = Path(scratch, "series")
            gather(series, source)
        if source:
            assert scan
            require_same_scan(source, read_image(scan), name)
        path = export_edited(kind, read_segmentation(labels), name, Path(output), edited=edited, series=source)
    return Exported([f"Saved as {path}"])


def report(
    run: str, labels: str, *, scan: str | None, confidence: str | None, output: str, progress: ProgressCallback
) -> Exported:
    """The report of the one case in a run's record, with its picture and volumes made anew from these labels."""
    progress(0.0, "Drawing the report")
    described, segmentation = read_run(Path(run)), read_segmentation(labels)
    (record,), frame = described.cases, segmentation.frame
    indices = {value: index for index, value in enumerate(segmentation.structures, 1)}
    blank = np.zeros(frame.grid.shape, np.float32)
    case = make_case(
        record.name,
        frame,
        layers=np.stack([frame.standard(lookup(layer, indices)) for layer in segmentation.layers]),
        confidence=_first_channel(confidence) if confidence else blank + 1,
        grey=normalised(_first_channel(scan)) if scan else blank,
        structures=segmentation.structures,
    )
    described.structures = case.structures
    record.volumes = case.record.volumes
    record.label_confidence = case.record.label_confidence if confidence else dict.fromkeys(record.volumes)
    picture = Path(run).with_suffix(".png")
    write_image(picture, sitk.GetImageFromArray(case.picture, isVector=True))
    _, (path,) = free_paths("report", record.name, Path(output))
    write_text(path, render_report(described, {record.name: picture.read_bytes()}))
    return Exported([f"Saved as {path}"])


def _first_channel(path: str) -> Array:
    """In the standard orientation."""
    image = read_image(path)
    return Frame.of(image).standard(components(image)[0])
