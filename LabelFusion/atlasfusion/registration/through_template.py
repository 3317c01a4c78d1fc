"""Registering a prepared library: the scan once to the template, and from there on to every atlas."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..data.atlas import Atlas, Template
from ..geometry.grid import Array, Box, Grid, Volume, is_empty, transform_points, whole
from ..geometry.resample import resample
from ..geometry.warp import Warp
from ..measures.field_of_view import Shapes
from ..options.pipeline import FusionOptions
from ..runtime.job import Job
from .alignment import Alignment, Outcome, judged, limited_to, matched, most_similar, spilling
from .pair import Effort, footprint
from .pose.find import Affine
from .template import deform_onto

_RANKING_VOXELS = 30_000


@dataclass(frozen=True, eq=False)
class Placement:
    """A scan's warp to the template, over the region that the template reaches."""

    region: Box
    warp: Warp
    poses: Sequence[Affine]
    """Those of the atlases that showed where the template lies."""


class PosedScan(NamedTuple):
    """A scan in which the template's pose is known."""

    image: Volume
    mask: Array | None
    poses: Sequence[Affine]
    matrix: Array
    """From the scan's millimetres to the template's."""


def posed(image: Volume, mask: Array | None, template: Template, poses: Mapping[str, Affine]) -> PosedScan:
    """Each atlas's pose in the scan implies one of the template. The half that agree best are averaged.

    The template itself is not searched for: it is blurred, and has no others to tell it from a likeness elsewhere.
    """
    to_scan = np.array([np.linalg.inv(pose.matrix) @ template.warps[name].matrix for name, pose in poses.items()])
    corners = np.array([transform_points(matrix, template.image.grid.corners()) for matrix in to_scan])
    distances = np.linalg.norm(corners[:, None] - corners, axis=2).mean(axis=-1)
    from_most_central = distances[distances.sum(axis=1).argmin()]
    agreeing = to_scan[from_most_central <= np.median(from_most_central)]
    return PosedScan(image, mask, list(poses.values()), np.linalg.inv(agreeing.mean(axis=0)))


def place(template: Template, effort: Effort, everything: bool, scan: PosedScan) -> Placement | None:
    """None if the scan does not fit the template. Since all atlases would then err alike, it must not be used."""
    fixed, mask, poses, matrix = scan
    region = whole(fixed.grid.shape) if everything else footprint(fixed.grid, template.image.grid, matrix)
    if is_empty(region):
        return None
    region = limited_to(region, mask, fixed)
    # In the same direction as the atlases: a blurred average biases a registration, and so the biases cancel.
    outcome = deform_onto(template.image, effort, (fixed, np.linalg.inv(matrix)))
    if isinstance(outcome, str) or not template.fits(outcome[1]):
        return None
    return Placement(region, outcome[0].inverse(fixed.grid.crop(region)), poses)


def without_warps(template: Template) -> Template:
    """All that `place` needs, and so all that a worker is sent."""
    return replace(template, warps={})


def register_through(
    target: Volume,
    atlases: Sequence[Atlas],
    template: Template,
    placement: Placement,
    label_count: int,
    options: FusionOptions,
    job: Job,
) -> Alignment:
    """Each atlas through its stored warp and the scan's: `scan -> template -> atlas`, interpolated only once."""
    fixed = target.channel(0).crop(placement.region)
    alignment = Alignment(placement.region)
    alignment.failed = {atlas.name: template.failed[atlas.name] for atlas in atlases if atlas.name in template.failed}
    usable = [atlas for atlas in atlases if atlas.name in template.warps]
    alignment.require_any(len(usable))
    alignment.judge_poses(placement.poses, atlases)
    shared: Grid = template.warps[usable[0].name].grid

    def carried(in_template: Array, atlas: Atlas) -> Array:
        return template.warps[atlas.name].carry(in_template, atlas.image.grid)

    if len(usable) > options.max_atlases:
        coarse = resample(fixed, fixed.grid.with_spacing(fixed.grid.spacing_for(_RANKING_VOXELS)))
        coarsely = placement.warp.indices(coarse.grid, shared)

        def score(atlas: Atlas) -> float:
            return judged(coarse.array, atlas.warped(carried(coarsely, atlas), label_count), label_count).similarity

        scores = job.step("Choosing atlases", 0.1).in_threads(score, usable)
        names = most_similar(dict(zip((atlas.name for atlas in usable), scores, strict=True)), options.max_atlases)
        usable = [atlas for atlas in usable if atlas.name in names]
    in_template = placement.warp.indices(fixed.grid, shared)
    spilled = spilling()

    def match(atlas: Atlas) -> Outcome:
        return spilled(matched(fixed, atlas, Shapes.of(atlas), carried(in_template, atlas), label_count))

    outcomes = job.step("Warping atlases").in_threads(match, usable)
    for atlas, outcome in zip(usable, outcomes, strict=True):
        alignment.add(atlas.name, outcome)
    alignment.screen(label_count)
    return alignment
