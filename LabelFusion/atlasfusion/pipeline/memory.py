"""The memory that a run will need, estimated before it starts."""

from __future__ import annotations

from ..data.atlas import Library, Scan
from ..data.model import Model
from ..errors import bad_input
from ..options.pipeline import FusionOptions
from ..registration.pair import most_fitted_voxels
from ..runtime.job import Job
from ..runtime.kernels import uses_numba
from ..runtime.spill import ALLOWANCE
from .read import voxels_near_labels, working_grid

# Bytes, chosen to lie a little above the peaks that `Testing/Benchmarks/speed.py` measures.
_PROCESS = 380e6
_NETWORK = 1e9  # the process that runs torch
_PER_STORED_VOXEL = 20
_PER_WORKING_VOXEL = 20
_PER_FUSED_VOXEL = 40
_PER_VOTE = 1
_PER_KEPT_VOTE = 10
_PER_POSTERIOR_VOXEL = 60
_PER_LATENT_VOXEL = 30
_PER_LEVEL_SET_VOXEL = 4
_PER_REGISTERED_VOXEL = 12
_PER_DEFORMED_VOXEL = 35
_PER_DEMONS_VOXEL = 200
_MOST_COPIED_LIBRARY = 400e6


def needed(
    scan: Scan, library: Library, options: FusionOptions, copies: float = 1, model: Model | None = None
) -> tuple[float, float]:
    """Bytes for the run, and for each registration under way. `copies` is how many voters there are for each atlas."""
    grid = working_grid(scan, library, options, model)
    region = voxels_near_labels(grid, library)
    votes = region * copies * min(len(library.atlases), options.max_atlases)
    main = _PROCESS + min(_library_bytes(library), ALLOWANCE) + min(_PER_KEPT_VOTE * votes, ALLOWANCE)
    main += library.channels * (_PER_STORED_VOXEL * scan.grid.size + _PER_WORKING_VOXEL * grid.size)
    main += _PER_FUSED_VOXEL * region + _PER_VOTE * votes
    if getattr(options, "posteriors", False):
        main += region * _PER_POSTERIOR_VOXEL
    if getattr(options, "correction", "") == "network" or (model and model.network):
        main += _NETWORK
    if options.registered:
        return main, 0.0
    per_voxel = _PER_DEFORMED_VOXEL if uses_numba() else _PER_DEMONS_VOXEL
    return main, _PER_REGISTERED_VOXEL * region + per_voxel * min(region, most_fitted_voxels(options.effort))


def require_memory(
    scan: Scan, library: Library, options: FusionOptions, job: Job, copies: float = 1, model: Model | None = None
) -> float:
    """Refuse a scan that cannot fit, and register fewer atlases at once where all threads would not.

    Gives the bytes that it needs on one thread.
    """
    main, registration = needed(scan, library, options, copies, model)
    free = job.resources.memory
    if not job.resources.is_cluster and free is not None:
        _require(scan.origin, main + registration, free, "crop or resample the scan, use fewer atlases")
        job.resources.most_at_once = min(job.resources.most_at_once, int((free - main) // max(registration, 1)))
    return main + registration


def cases_at_once(each: float, library: Library, job: Job) -> int:
    """How many cases of so many bytes fit side by side, with room to spare. A large library is not copied."""
    copy, free = _library_bytes(library), job.resources.memory
    if free is None or copy > _MOST_COPIED_LIBRARY:
        return 1
    return int(free / 2 // (each + 3 * copy))


def _library_bytes(library: Library) -> int:
    stored = sum((scan.original or scan).values.nbytes for scan in library.scans)
    return stored + sum(atlas.image.array.nbytes + atlas.labels.array.nbytes for atlas in library.atlases)


def require_memory_for_latent(scan: Scan, count: int, library: Library, job: Job) -> None:
    """A latent atlas holds all its scans at once; `scan` stands for them."""
    each = 4 * scan.grid.size + voxels_near_labels(scan.grid, library) * (
        _PER_LATENT_VOXEL + _PER_LEVEL_SET_VOXEL * library.label_count
    )
    _require(
        "The cohort", _PROCESS + count * each, job.resources.memory, "crop or resample the scans, use fewer of them"
    )


def _require(subject: str, need: float, free: float | None, remedies: str) -> None:
    if free is not None and need > free:
        raise bad_input(
            subject,
            f"it needs about {need / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB are free",
            f"Close other programs, {remedies}, or set ATLASFUSION_MEMORY_GB to try",
        )
