"""What the methods for whole cohorts share."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..errors import AtlasFusionError, InputError, bad_input
from ..files.atlases import Library
from ..files.paths import PathLike, image_suffix
from ..files.scans import ScanSource, read_scan
from ..geometry.grid import Array, Volume
from ..jobs.job import Job
from ..registration.atlas import Atlas
from ..registration.likeness import thumbnail, thumbnail_grid
from ..registration.template import to_reference
from .runs import require_some_readable, skipping_failure

_BATCH = 16


def require_folder(output: PathLike | None) -> None:
    if output is not None and image_suffix(output):
        raise bad_input(output, "this command writes several files", "Give a folder as the output")


def readable(
    sources: Sequence[ScanSource], read: Callable[[ScanSource], object], run: dict[str, Any], job: Job
) -> list[ScanSource]:
    """The scans that pass the checks. The others are noted as failures."""
    for source in sources:
        job.part(0, 0, f"Checking {source.name}").report(0)
        with skipping_failure(run, source, alone=False):
            read(source)
    require_some_readable(run, len(sources))
    return [source for source in sources if source.name not in run["failures"]]


def require_some_left(run: Mapping[str, Any], count: int) -> None:
    if not count:
        raise AtlasFusionError("\n".join(f"{name}: {reason}" for name, reason in list(run["failures"].items())[:10]))


def thumbnails(
    names: Sequence[str], load: Callable[[str], Volume], reference: Atlas, backend: str, job: Job
) -> tuple[dict[str, Array], dict[str, str]]:
    """Thumbnails in the reference's space, and the reasons for the missing ones. Few scans are in memory at once."""
    found, failures, grid = {}, {}, thumbnail_grid(reference)
    for start in range(0, len(names), _BATCH):
        images = {name: load(name) for name in names[start : start + _BATCH]}
        affines, failed = to_reference(
            images, reference, backend, job.part(start / len(names), (start + len(images)) / len(names))
        )
        found.update({name: thumbnail(images[name], affine.matrix, grid) for name, affine in affines.items()})
        failures.update(failed)
    return found, failures


def first_as_library(sources: Sequence[ScanSource]) -> Library:
    """Where there are no atlases, the first readable scan says what kind of image the others must be."""
    for source in sources[:-1]:
        with contextlib.suppress(InputError):
            return Library([], {}, [read_scan(source)], [], [])
    return Library([], {}, [read_scan(sources[-1])], [], [])
