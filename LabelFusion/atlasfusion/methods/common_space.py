"""A cohort's common space."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..files.atlases import Library
from ..files.outputs import Case
from ..files.scans import Scan
from ..geometry.grid import Array, Volume, union
from ..geometry.resample import index_field, inside, sample
from ..jobs.job import Job
from ..options import LatentOptions
from ..registration.backends import resolve_backend
from ..registration.pair import footprint
from ..registration.template import build_template
from ..registration.warp import Warp
from ..structures import Structure
from .cases import make_case, pasted


class CommonSpace:
    """The cohort's average anatomy around the example's labels, and the way there and back."""

    def __init__(self, library: Library, images: dict[str, Volume], options: LatentOptions, job: Job) -> None:
        # No scan's name has a slash.
        self._atlases = [dataclasses.replace(atlas, name=f"/{atlas.name}") for atlas in library.atlases]
        self._count = library.label_count
        self._warps: dict[str, Warp] = {}
        self.failed: dict[str, str] = {}
        if options.registered:
            self.grid = self._atlases[0].labels.grid.crop(union(atlas.focus() for atlas in self._atlases))
        else:
            template = build_template(self._atlases, images, resolve_backend(options.registration), options.effort, job)
            self.grid, self._warps, self.failed = template.image.grid, template.warps, template.failed

    def carried(self, name: str, volume: Volume) -> tuple[Array, Array]:
        """A scan's values here, and its field of view."""
        warp = self._warps.get(name)
        indices = warp.indices(self.grid, volume.grid) if warp else index_field(volume.grid, self.grid)
        return sample(volume.array, indices), inside(indices, volume.grid.shape)

    def example(self) -> Array:
        """The atlases' mean labels here, as probabilities."""
        total = np.zeros((self._count, *self.grid.shape), np.float32)
        total[0] = 1e-3
        for atlas in self._atlases:
            if atlas.name not in self.failed:
                masks = np.array([atlas.labels.array == label for label in range(self._count)], np.float32)
                total += np.multiply(*self.carried(atlas.name, Volume(masks, atlas.labels.grid)))
        return total / total.sum(axis=0)

    def case(self, scan: Scan, memberships: Array, structures: dict[int, Structure]) -> Case:
        warp = self._warps.get(scan.name)
        region = footprint(scan.grid, self.grid, np.linalg.inv(warp.matrix) if warp else np.eye(4))
        grid = scan.grid.crop(region)
        indices = warp.inverse_indices(grid, self.grid) if warp else index_field(self.grid, grid)
        probabilities, here = sample(memberships, indices), inside(indices, self.grid.shape)
        return make_case(
            scan.name,
            scan.frame,
            layers=pasted(probabilities.argmax(axis=0).astype(np.uint16) * here, region, scan.grid.shape)[None],
            confidence=pasted(np.where(here, probabilities.max(axis=0), np.float32(1)), region, scan.grid.shape, 1),
            grey=scan.normalised().array[0],
            structures=structures,
            scan_hash=scan.hash,
            scan_files=scan.files,
        )
