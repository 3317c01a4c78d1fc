"""Small copies of a cohort's scans in one space, by which they are compared."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ..data.atlas import Atlas
from ..geometry.grid import Array, Volume
from ..registration.similarity import thumbnail, thumbnail_grid
from ..registration.template import to_reference
from ..runtime.job import Job

_BATCH = 16


def thumbnails(
    names: Sequence[str], load: Callable[[str], Volume], reference: Atlas, job: Job
) -> tuple[dict[str, Array], dict[str, str]]:
    """Thumbnails in the reference's space, and the reasons for the missing ones. Few scans are in memory at once."""
    grid = thumbnail_grid(reference)
    found: dict[str, Array] = {}
    failures: dict[str, str] = {}
    batches = [names[start : start + _BATCH] for start in range(0, len(names), _BATCH)]
    for batch, step in job.over(batches):
        images = {name: load(name) for name in batch}
        affines, failed = to_reference(images, reference, step)
        found |= {name: thumbnail(images[name], affine.matrix, grid) for name, affine in affines.items()}
        failures |= failed
    return found, failures
