"""Registering a prepared library: the scan once to the template, and from there on to every atlas."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..data.atlas import Atlas
from ..data.template import Template
from ..geometry.grid import Array, Box, Grid, Volume, is_empty, whole
from ..geometry.resample import resample
from ..geometry.warp import Warp
from ..options.pipeline import FusionOptions
from ..runtime.job import Job
from .alignment import Alignment, Match, Outcome, judged, limited_to, most_similar, spilling, turn_note
from .backends import RegistrationError, resolve_backend, runs_in_threads
from .pair import EFFORTS, footprint, touch_up
from .pose.find import find_part
from .template import deform_onto

_RANKING_VOXELS = 30_000


@dataclass(frozen=True, eq=False)
class Placement:
    """A scan's warp to the template, over the region that the template reaches."""

    region: Box
    warp: Warp


def place(
    template: Template, backend: str, effort: str, everything: bool, scan: tuple[Volume, Array | None]
) -> Placement | None:
    """None if the scan does not fit the template. Since all atlases would then err alike, it must not be used."""
    fixed, mask = scan
    focus = template.context.grid.box_around(template.image.grid.corners())
    matrix = find_part(fixed, template.context, focus).matrix
    region = whole(fixed.grid.shape) if everything else footprint(fixed.grid, template.image.grid, matrix)
    if is_empty(region):
        return None
    region = limited_to(region, mask, fixed)
    # In the same direction as the atlases: a blurred average biases a registration, and so the biases cancel.
    outcome = deform_onto(template.image, backend, effort, (fixed, np.linalg.inv(matrix)))
    if isinstance(outcome, str) or not template.fits(outcome[1]):
        return None
    return Placement(region, outcome[0].inverse(fixed.grid.crop(region)))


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
    alignment.notes += turn_note([template.warps[atlas.name].matrix @ placement.warp.matrix for atlas in usable])
    shared: Grid = template.warps[usable[0].name].grid

    def carried(on: Volume, in_template: Array, atlas: Atlas) -> Match:
        indices = template.warps[atlas.name].carry(in_template, atlas.image.grid)
        return judged(on.array, atlas.warped(indices, label_count), label_count)

    if len(usable) > options.max_atlases:
        coarse = resample(fixed, fixed.grid.with_spacing(fixed.grid.spacing_for(_RANKING_VOXELS)))
        rank = functools.partial(carried, coarse, placement.warp.indices(coarse.grid, shared))
        scores = job.step("Choosing atlases", 0.1).in_threads(lambda atlas: rank(atlas).similarity, usable)
        names = most_similar(dict(zip((atlas.name for atlas in usable), scores, strict=True)), options.max_atlases)
        usable = [atlas for atlas in usable if atlas.name in names]
    in_template = placement.warp.indices(fixed.grid, shared)
    job = job.step("Warping atlases")
    spilled = spilling()
    if options.prepared == "refined":
        backend = resolve_backend(options.registration)
        refine = functools.partial(_refined, fixed, in_template, label_count, backend, options.effort)
        outcomes = job.in_processes(
            refine, [(atlas, template.warps[atlas.name]) for atlas in usable], spilled, runs_in_threads(backend)
        )
    else:
        outcomes = job.in_threads(lambda atlas: spilled(carried(fixed, in_template, atlas)), usable)
    for atlas, outcome in zip(usable, outcomes, strict=True):
        alignment.add(atlas.name, outcome)
    alignment.screen(label_count)
    return alignment


def _refined(
    fixed: Volume, in_template: Array, label_count: int, backend: str, effort: str, task: tuple[Atlas, Warp]
) -> Outcome:
    """One atlas through the template, and then a few iterations against the scan itself."""
    atlas, warp = task
    try:
        indices = touch_up(
            fixed, atlas.image.channel(0), warp.carry(in_template, atlas.image.grid), backend, EFFORTS[effort]
        )
    except RegistrationError as error:
        return str(error)
    return judged(fixed.array, atlas.warped(indices, label_count), label_count)
