"""The memory that a run will need, estimated before it starts."""

from __future__ import annotations

from ..data.library import Library
from ..data.scan import Scan
from ..errors import bad_input
from ..options.pipeline import FusionOptions
from ..registration.backends import resolve_backend
from ..registration.pair import EFFORTS
from ..runtime.job import Job

# Bytes. These are rough, and meant to lie a little above the peaks of whole brains.
_MAIN = 400e6
_MAIN_PER_VOXEL = 30
_MAIN_PER_FUSED_VOXEL = 60
_PER_VOTE = 3
_PER_POSTERIOR_VOXEL = 60
_PER_LATENT_VOXEL = 30
_PER_LEVEL_SET_VOXEL = 4
_WORKER = 250e6
_WORKER_PER_VOXEL = 40
_PER_DEFORMED_VOXEL = {"builtin": 70, "greedy": 260, "simpleitk": 200}


def _region(scan: Scan, library: Library) -> float:
    """About how many of the scan's voxels lie near the labels."""
    atlas = library.atlases[0]
    return min(scan.grid.size, 1.5 * atlas.labels.grid.crop(atlas.focus()).extent.prod() / scan.grid.spacing.prod())


def needed(scan: Scan, library: Library, options: FusionOptions, copies: float = 1) -> tuple[float, float]:
    """Bytes for the main process, and for each worker. `copies` is how many voters there are for each atlas."""
    region = _region(scan, library)
    voters = copies * min(len(library.atlases), options.max_atlases)
    main = _MAIN + library.channels * _MAIN_PER_VOXEL * scan.grid.size
    main += region * (_MAIN_PER_FUSED_VOXEL + _PER_VOTE * voters)
    if getattr(options, "posteriors", False):
        main += region * _PER_POSTERIOR_VOXEL
    if options.registered:
        return main, 0.0
    backend = resolve_backend(options.registration)
    deformed = min(region, EFFORTS[options.effort].voxels_for(backend))
    return main, _WORKER + _WORKER_PER_VOXEL * scan.grid.size + _PER_DEFORMED_VOXEL[backend] * deformed


def require_memory(scan: Scan, library: Library, options: FusionOptions, job: Job, copies: float = 1) -> None:
    """Refuse a scan that cannot fit, and register fewer atlases at once where all threads would not."""
    main, worker = needed(scan, library, options, copies)
    free = job.resources.memory
    if job.resources.cluster or free is None:
        return
    _require(scan.origin, main + worker, free, "crop or resample the scan, use fewer atlases")
    job.resources.processes.limit(int((free - main) // max(worker, 1)))


def require_memory_for_latent(scan: Scan, count: int, library: Library, job: Job) -> None:
    """A latent atlas holds all its scans at once; `scan` stands for them."""
    each = 4 * scan.grid.size + _region(scan, library) * (
        _PER_LATENT_VOXEL + _PER_LEVEL_SET_VOXEL * library.label_count
    )
    _require("The cohort", _MAIN + count * each, job.resources.memory, "crop or resample the scans, use fewer of them")


def _require(subject: str, need: float, free: float | None, remedies: str) -> None:
    if free is not None and need > free:
        raise bad_input(
            subject,
            f"it needs about {need / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB are free",
            f"Close other programs, {remedies}, or set ATLASFUSION_MEMORY_GB to try",
        )
