"""Step 3, fuse: letting the aligned atlases vote, each with a weight for how well its patches match."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.atlas import AlignedAtlas
from ..fusion.decide import Decision, Voters, contested
from ..fusion.engine import Ballot, fixed_ballot, weigh
from ..fusion.patches import Window
from ..fusion.rules import JointRule, LocalRule, WeightRule
from ..geometry.grid import Array, Grid, Volume
from ..options.pipeline import FusionOptions, SegmentOptions
from ..registration.alignment import Alignment
from ..runtime.job import Job
from ..runtime.kernels import load_kernels
from ..runtime.spill import streamed
from .read import Target


@dataclass(frozen=True, eq=False)
class Fused:
    """The labels that the atlases gave a scan, over the alignment's region."""

    alignment: Alignment
    decision: Decision
    ballot: Ballot | None = None
    """The weights, where the method has any."""
    warnings: Sequence[str] = ()
    most_dice: Array | None = None
    """For each structure, a ceiling on the expected Dice, if a network has looked at the scan."""


def fuse(target: Target, alignment: Alignment, label_count: int, options: SegmentOptions, job: Job) -> Fused:
    """By the method in the options. Patches are compared only where the atlases disagree."""
    image = target.image.crop(alignment.region)
    atlases = list(alignment.atlases.values())
    voters = Voters([atlas.labels for atlas in atlases], label_count, image.grid, options.kernels)
    equal_weights = np.ones(len(atlases))
    if options.method in ("staple", "shape"):
        return Fused(alignment, voters.by_labels(options.method, equal_weights, job))

    active, agreed = contested(voters.labels, label_count, image.grid.axes.astype(int).tolist())
    exclusions = target.exclusions_in(alignment.region)
    for label, excluded in exclusions.items():
        active |= excluded & (agreed == label)
    if options.everywhere or options.fused_image:
        active = covered(alignment, label_count)
    if target.mask is not None:
        active &= target.mask[alignment.region]

    weighing = job.step(share=0.75)
    if options.method == "vote":
        ballot = fixed_ballot(voters.labels, equal_weights, active, label_count)
    else:
        ballot = weigh_with(_weight_rule(options), image, atlases, active, label_count, options, weighing)
    decision = voters.by_ballot(ballot, agreed, job, exclusions, options.posteriors)
    return Fused(alignment, decision, ballot)


def _weight_rule(options: SegmentOptions) -> WeightRule:
    if options.method == "joint":
        return JointRule(options.alpha, options.beta, options.nonnegative)
    return LocalRule(options.beta)


def weigh_with(
    rule: WeightRule,
    image: Volume,
    atlases: Sequence[AlignedAtlas],
    active: Array,
    label_count: int,
    options: FusionOptions,
    job: Job,
) -> Ballot:
    """Each atlas's best patch and its weight at every active voxel, with the options' patch and search sizes."""
    return weigh(
        image.array,
        atlases,
        active=active,
        label_count=label_count,
        window=_window(image.grid, options),
        rule=rule,
        brightness=options.brightness,
        kernels=load_kernels("fusion", options.kernels),
        job=job,
    )


def _window(grid: Grid, options: FusionOptions) -> Window:
    """Where thick slices have doubled the patch's radius within the slice, the window takes steps of two voxels."""
    patch = grid.radii(options.patch_radius)
    steps = tuple(2 if radius >= 2 * options.patch_radius else 1 for radius in patch)
    return Window(patch, grid.radii(options.search_radius), steps)


def covered(alignment: Alignment, label_count: int) -> Array:
    """The voxels of the region that lie in some atlas's field of view."""
    in_view = (atlas.labels.winner != label_count for atlas in streamed(alignment.atlases.values()))
    return functools.reduce(np.logical_or, in_view)
