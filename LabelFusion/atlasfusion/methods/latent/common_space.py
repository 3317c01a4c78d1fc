"""A cohort's common space."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import SimpleITK as sitk

from ...data.atlas import Library
from ...data.case import Case
from ...data.structure import Structure
from ...geometry.frame import image_on
from ...geometry.grid import Array, Grid, Volume, pasted, transform_points, union, whole
from ...geometry.resample import index_field, inside, sample
from ...geometry.warp import Warp
from ...measures.field_of_view import Landing, Shapes
from ...options.methods import LatentOptions
from ...pipeline.abstain import abstain
from ...pipeline.assess import assess_without_atlases
from ...pipeline.read import Target
from ...pipeline.write import scan_case
from ...registration.alignment import Alignment
from ...registration.landing import landed
from ...registration.pair import Effort, footprint
from ...registration.template import build_template
from ...runtime.job import Job


class CommonSpace:
    """The cohort's average anatomy around the example's labels, and the way there and back."""

    def __init__(self, library: Library, images: dict[str, Volume], options: LatentOptions, job: Job) -> None:
        # No scan's name has a slash.
        self._atlases = [dataclasses.replace(atlas, name=f"/{atlas.name}") for atlas in library.atlases]
        self._library = library
        self._label_count = library.label_count
        self._warps: dict[str, Warp] = {}
        self.failed: dict[str, str] = {}
        if options.registered:
            self.grid = self._atlases[0].labels.grid.crop(union(atlas.focus() for atlas in self._atlases))
        else:
            effort = Effort(options.effort, options.kernels)
            template = build_template(self._atlases, images, effort, job.step(share=0.9))
            self.failed = template.failed
            if images.keys() & self.failed.keys():  # a scan that does not fit has blurred the average
                fitting = {name: image for name, image in images.items() if name not in self.failed}
                template = build_template(self._atlases, fitting, effort, job)
            self.grid = template.image.grid
            self._warps = template.warps
            self.failed |= template.failed

    def carried(self, name: str, volume: Volume) -> tuple[Array, Array]:
        """A scan's values here, and its field of view."""
        indices = self._indices(name, volume.grid)
        return sample(volume.array, indices), inside(indices, volume.grid.shape)

    def _indices(self, name: str, grid: Grid) -> Array:
        warp = self._warps.get(name)
        return warp.indices(self.grid, grid) if warp else index_field(grid, self.grid)

    def _abstentions(self) -> dict[str, Array]:
        """Where here each atlas was not traced, if anywhere. The atlases' mean image stands in for a scan."""
        atlases = [atlas for atlas in self._atlases if atlas.name not in self.failed]
        if not any(atlas.untraced or atlas.ignored for atlas in atlases):
            return {}
        aligned = {own.name: own.warped(self._indices(own.name, own.image.grid), self._label_count) for own in atlases}
        mean = Volume(np.mean([atlas.image for atlas in aligned.values()], axis=0), self.grid)
        voting = abstain(Alignment(whole(self.grid.shape), aligned), self._library, mean)
        return {name: atlas.abstains for name, atlas in voting.atlases.items() if atlas.abstains is not None}

    def example(self) -> Array:
        """The atlases' mean labels here, as probabilities."""
        total = np.zeros((self._label_count, *self.grid.shape), np.float32)
        total[0] = 1e-3
        abstentions = self._abstentions()
        for atlas in self._atlases:
            if atlas.name not in self.failed:
                masks = np.array([atlas.labels.array == label for label in range(self._label_count)], np.float32)
                shares, votes = self.carried(atlas.name, Volume(masks, atlas.labels.grid))
                if atlas.name in abstentions:
                    votes &= ~abstentions[atlas.name]
                total += shares * votes
        return total / total.sum(axis=0)

    @functools.cached_property
    def _landings(self) -> list[Landing]:
        """Of the atlases, here."""
        return [
            landed(Shapes.of(atlas), atlas.labels.grid, self._indices(atlas.name, atlas.labels.grid), self.grid)
            for atlas in self._atlases
            if atlas.name not in self.failed
        ]

    def _landings_in(self, warp: Warp | None, scan: Grid) -> list[Landing]:
        """Of the atlases, carried on to a scan."""
        if not warp:
            return self._landings
        return [
            Landing(own.shapes, transform_points(scan.affine, warp.carry(own.indices(warp.grid), scan)))
            for own in self._landings
        ]

    def image(self, values: Array) -> sitk.Image:
        return image_on(values, self.grid, 2 if self.grid.planar else 3)

    def case(self, target: Target, memberships: Array, structures: dict[int, Structure]) -> Case:
        """Carry each label's probability back to a scan, where the likeliest wins."""
        whole_grid = target.scan.grid
        warp = self._warps.get(target.scan.name)
        region = footprint(whole_grid, self.grid, np.linalg.inv(warp.matrix) if warp else np.eye(4))
        grid = whole_grid.crop(region)
        indices = warp.inverse_indices(grid, self.grid) if warp else index_field(self.grid, grid)
        probabilities = sample(memberships, indices)
        reached = inside(indices, self.grid.shape)
        labels = np.where(reached, probabilities.argmax(axis=0), 0).astype(np.uint16)
        confidence = np.where(reached, probabilities.max(axis=0), np.float32(1))
        labels = pasted(labels, region, whole_grid.shape)
        assessment = assess_without_atlases(target, labels, structures, self._landings_in(warp, whole_grid))
        return scan_case(target, labels, pasted(confidence, region, whole_grid.shape, fill=1), structures, assessment)
