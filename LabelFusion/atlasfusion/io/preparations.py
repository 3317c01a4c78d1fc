"""Prepared libraries in the cache: plain arrays, named after what they were made from."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .. import __version__
from ..data.atlas import Atlas, Template
from ..geometry.grid import Grid, Volume
from ..geometry.resample import Warp
from ..runtime.kernels import kernels_in_use
from ..runtime.system import cache_folder, versions
from .paths import fingerprint, written_whole

FORMAT_VERSION = 2


def preparation_path(atlases: Sequence[Atlas]) -> Path:
    """Name a library's file in the cache. Any change to an atlas, or to the code that registers, changes the name."""
    programs = [__version__, kernels_in_use(), *map(versions().get, ("SimpleITK", "numba"))]
    return cache_folder() / "libraries" / f"{fingerprint([(a.name, a.hash) for a in atlases], programs)}.npz"


def save_preparation(path: Path, template: Template) -> None:
    warps = list(template.warps.values())
    record = {"format_version": FORMAT_VERSION, "key": path.stem, "atlases": list(template.warps)}
    with written_whole(path) as draft, draft.open("wb") as file:
        draft.chmod(0o600)  # the template is made from scans
        np.savez(
            file,
            record=json.dumps({**record, "similarity": template.similarity, "failed": template.failed}),
            image=template.image.array,
            affines=[template.image.grid.affine, warps[0].grid.affine],
            matrices=[warp.matrix for warp in warps],
            shifts=[warp.shift for warp in warps],
        )


def load_preparation(path: Path) -> Template | None:
    """Load a template. None if it is missing, damaged (every array has a checksum), or not what its name says."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            if stored.zip.testzip():
                return None
            record = json.loads(stored["record"].item())
            if record["format_version"] != FORMAT_VERSION or record["key"] != path.stem:
                return None
            arrays = {name: stored[name] for name in ("image", "affines", "matrices", "shifts")}
        image_affine, warp_affine = arrays["affines"]
        image = Volume(arrays["image"], Grid(arrays["image"].shape, image_affine))
        grid = Grid(arrays["shifts"].shape[2:], warp_affine)
        parts = zip(record["atlases"], arrays["matrices"], arrays["shifts"], strict=True)
        return Template(
            image,
            {name: Warp(m, shift, grid) for name, m, shift in parts},
            record["similarity"],
            record["failed"],
        )
    except Exception:  # zipfile and numpy raise many kinds for a damaged file
        return None
