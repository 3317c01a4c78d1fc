"""What a panel shows of a library. Each function leaves files in `output`, since it runs in the panel's worker."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

import SimpleITK as sitk

from ...data.atlas import Scan
from ...data.structure import Structure
from ...errors import InputError
from ...geometry.labels import lookup
from ...io.formats.itk_io import itk_name
from ...io.inputs.layouts import list_library
from ...io.inputs.library import inspect_library
from ...io.paths import PathLike, write_text
from ...runtime.job import ProgressCallback
from .check import check_of


def survey(library: PathLike, *, raters: bool, output: PathLike, progress: ProgressCallback) -> None:
    """Write survey.json: what `check` finds, and each structure's name, colour and terminology."""
    progress(0.0, "Reading the library")
    found = inspect_library(library, raters=raters)
    facts = {**asdict(check_of(found)), "described": _listed(found.structures)}
    write_text(Path(output, "survey.json"), json.dumps(facts))


def copy_atlas(library: PathLike, name: str, *, raters: bool, output: PathLike, progress: ProgressCallback) -> None:
    """Write one atlas as fusion sees it, whatever its formats. Of several tracings, the first is taken."""
    progress(0.0, f"Reading {name}")
    others = {atlas.name for atlas in list_library(library, raters).atlases} - {name}
    found = inspect_library(library, others, raters)
    if not found.atlases:
        raise InputError("\n".join(found.problems))
    indices = next((own[name] for own in found.tracings.values() if name in own), found.atlases[0].labels.array)
    scan = found.scans[0]
    labels = scan.frame.image(lookup(indices, dict(enumerate(found.structures, 1))))
    write_traced_scan(Path(output), scan, labels, found.structures)


def write_traced_scan(folder: Path, scan: Scan, labels: sitk.Image, structures: Mapping[int, Structure]) -> None:
    """As scan.nrrd (its first channel), labels.nrrd and structures.json. Uncompressed, so that they load at once."""
    write_text(folder / "structures.json", json.dumps(_listed(structures)))
    sitk.WriteImage(scan.frame.image(scan.values[0]), itk_name(folder / "scan.nrrd"))
    sitk.WriteImage(labels, itk_name(folder / "labels.nrrd"))


def _listed(structures: Mapping[int, Structure]) -> list[dict[str, object]]:
    return [{"value": value, **asdict(structure)} for value, structure in structures.items()]
