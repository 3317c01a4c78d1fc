"""Refusing an export that cannot be made, before any work."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

import SimpleITK as sitk

from ....errors import bad_input
from ....runtime.system import is_installed
from ...formats.dicom.folders import is_dicom, is_series
from ...formats.dicom.privacy import unmasked
from ...formats.dicom.write_common import read_source
from ...formats.images import ImageSource, describe
from ...paths import PathLike, image_suffix
from .kinds import DICOM_EXPORTS, EXPORTS, KINDS


def check_exports(export: str | Iterable[str] | None, output: PathLike | None) -> tuple[str, ...]:
    """The kinds that were asked for, each once and in a fixed order. They need their packages, and a folder."""
    if export is None:
        return ()
    asked = list(export) if isinstance(export, Iterable) and not isinstance(export, str) else [export]
    for kind in asked:
        if kind not in EXPORTS:
            raise bad_input("export", f"{kind!r} is not a kind of export", f"Choose from {', '.join(EXPORTS)}")
        needs = KINDS[kind]
        if needs.module and not is_installed(needs.module):
            remedy = f"Install it with 'pip install {needs.package}', or leave this export out"
            raise bad_input("export", f"{kind} needs the package {needs.package}", remedy)
    if asked and output is None:
        raise bad_input("export", "there is no output to put the files in", "Give a folder as the output")
    if asked and output is not None and image_suffix(output):
        raise bad_input(output, "exports are files of their own, beside the labels", "Give a folder as the output")
    return tuple(kind for kind in EXPORTS if kind in asked)


def check_exportable(kinds: Collection[str], channels: Sequence[ImageSource], name: str) -> None:
    """DICOM exports need a scan that is DICOM, with the headers that they refer to. No pixels are read."""
    if any(kind in DICOM_EXPORTS for kind in kinds):
        read_source(dicom_scan(channels, name))


def dicom_scan(channels: Sequence[ImageSource], name: str) -> Path:
    """The series or multi-frame file that a DICOM export refers to: the scan's first channel."""
    reason = "an RT Structure Set or a SEG must refer to the scan's DICOM series"
    remedy = "Give the DICOM series as the scan, or export masks or stl"
    if not channels:
        raise bad_input(name, f"{reason}, and these labels came without one", remedy)
    scan = channels[0]
    if isinstance(scan, sitk.Image):
        raise bad_input(describe(scan, name), f"{reason}, and this scan is an image in memory", remedy)
    path = next(unmasked(Path(scan)), Path(scan))
    if is_series(path) or is_dicom(path):
        return path
    if not path.exists():
        raise bad_input(path, "there is no such file or folder", "Check the path")
    raise bad_input(path, f"{reason}, and this scan is not DICOM", remedy)
