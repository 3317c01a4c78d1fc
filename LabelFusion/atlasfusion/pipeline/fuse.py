"""Letting the aligned atlases vote, each with a weight for how well its patches match; and the maps of that vote."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk

from ..data.atlas import AlignedAtlas, Library
from ..data.case import Maps
from ..fusion.balance import Contest
from ..fusion.decide import Decision, Voters, contested
from ..fusion.engine import Ballot, fixed_ballot, fused_intensity, weigh, weight_map
from ..fusion.outlines import refine
from ..fusion.patches import Window
from ..fusion.rules import JointRule, LocalRule, WeightRule
from ..geometry.grid import Array, Grid, Volume, pasted
from ..geometry.intensity import intensity_range
from ..geometry.labels import voxel_counts
from ..measures.field_of_view import cut_by_mask, share_beyond
from ..options.pipeline import FusionOptions, SegmentOptions
from ..registration.alignment import Alignment
from ..runtime.job import Job
from ..runtime.spill import streamed
from .read import Target

_LEAST_SPARSE_PATCH = 50  # voxels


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
    voters = Voters([atlas.labels for atlas in atlases], label_count, image.grid)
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
    if alignment.weights:
        ballot.weights[:] *= [alignment.weights[name] for name in alignment.atlases]
    decision = voters.by_ballot(ballot, agreed, job, exclusions, options.posteriors)
    if options.method != "vote":
        decision = refined(decision, image, alignment, label_count, job, target)
    return Fused(alignment, decision, ballot)


def refined(
    decision: Decision, image: Volume, alignment: Alignment, label_count: int, job: Job, target: Target | None = None
) -> Decision:
    """Mend a vote's outlines and volumes. `image` is the scan's region; `target` gives any mask and exclusion maps."""
    landings = [alignment.landings[name] for name in alignment.atlases if name in alignment.landings]
    sizes = np.full((len(landings), label_count), np.nan)
    for own, landing in zip(sizes, landings, strict=True):
        own[landing.shapes.labels] = landing.shapes.sizes
    grid = image.grid
    usual = np.exp(np.ma.masked_invalid(np.log(sizes)).mean(axis=0).filled(np.nan))
    usual *= (1 - share_beyond(grid, label_count, landings)) / np.prod(grid.spacing[grid.axes])
    if target:
        usual[list(target.exclusions)] = np.nan
    if target and target.mask is not None:
        mask = target.mask[alignment.region]
        usual += voxel_counts(decision.labels * ~mask, label_count)  # there, any atlas's label counts as agreed
        usual[cut_by_mask(Volume(mask, grid), label_count, landings)] = np.nan
    return refine(decision, image.channel(0), usual, job)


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
        job=job,
    )


def _window(grid: Grid, options: FusionOptions) -> Window:
    """Large patches overlap so much that they need lie only about a radius apart, unless all voxels are to be fused.

    Where thick slices have doubled the patch's radius within the slice, the search takes every other row. Along a row
    it takes each voxel, since the compiled search tries seven of them at once.
    """
    patch, search = grid.radii(options.patch_radius), grid.radii(options.search_radius)
    steps = [2 if radius >= 2 * options.patch_radius else 1 for radius in patch]
    if steps[2] > 1:
        steps[2], search = 1, (*search[:2], max(search[2] - 1, 0))
    is_dense = isinstance(options, SegmentOptions) and (options.everywhere or options.fused_image)
    is_dense = is_dense or np.prod(2 * np.array(patch) + 1) < _LEAST_SPARSE_PATCH
    return Window(patch, search, tuple(steps), tuple(1 if is_dense else 1 + radius // 2 for radius in patch))


def covered(alignment: Alignment, label_count: int) -> Array:
    """The voxels of the region that lie in some atlas's field of view."""
    in_view = (atlas.labels.winner != label_count for atlas in streamed(alignment.atlases.values()))
    return functools.reduce(np.logical_or, in_view)


@dataclass(frozen=True, eq=False)
class MapMaker:
    target: Target
    alignment: Alignment
    ballot: Ballot
    label_count: int

    def posteriors(self, decision: Decision, label_values: Iterable[int]) -> Maps:
        posterior = functools.partial(self._posterior, decision)
        return {"posteriors": {str(v): functools.partial(posterior, k) for k, v in enumerate([0, *label_values])}}

    def _posterior(self, decision: Decision, index: int) -> sitk.Image:
        assert decision.posteriors is not None
        rows = self.ballot.rows
        values = (decision.labels == index).astype(np.float32)  # where nothing was fused, it is certain
        values[rows >= 0] = decision.posteriors[:, [index]].toarray()[rows[rows >= 0], 0]
        # The two leading labels have divided their votes anew since the count.
        contest = Contest.of(decision)
        won, lost = contest.voxels[contest.winner == index], contest.voxels[contest.runner_up == index]
        values.flat[won] = decision.confidence.flat[won]
        if len(lost):
            counted = decision.posteriors[rows.flat[lost], decision.labels.flat[lost]]
            values.flat[lost] = np.maximum(values.flat[lost] + counted - decision.confidence.flat[lost], 0)
        return self._on_scan(values, index == 0)

    def weights(self) -> Maps:
        return {"weights": {name: functools.partial(self._weights, k) for k, name in enumerate(self.alignment.atlases)}}

    def _weights(self, atlas: int) -> sitk.Image:
        return self._on_scan(weight_map(self.ballot, atlas))

    def fused_image(self, ranges: Sequence[tuple[float, float]], job: Job) -> Maps:
        """`ranges` are, for each channel, what the atlases' 0 and 1 become."""
        rebuilt = fused_intensity(self.ballot, list(self.alignment.atlases.values()), self.label_count, job)
        channels = [self._on_scan(low + (high - low) * v, low) for v, (low, high) in zip(rebuilt, ranges, strict=True)]
        image = sitk.Compose(channels) if len(channels) > 1 else channels[0]
        return {"fused": {"image": functools.partial(sitk.Image, image)}}

    def _on_scan(self, values: Array, fill: float = 0) -> sitk.Image:
        frame, mask = self.target.scan.frame, self.target.mask
        full = pasted(values.astype(np.float32), self.alignment.region, frame.grid.shape, fill)
        return frame.image(full if mask is None else np.where(mask, full, np.float32(fill)))


def asked_maps(target: Target, fused: Fused, library: Library, options: SegmentOptions, job: Job) -> Maps:
    """Those that the options ask for."""
    if not fused.ballot:
        return {}
    maker = MapMaker(target, fused.alignment, fused.ballot, library.label_count)
    maps: Maps = {}
    if options.posteriors:
        maps |= maker.posteriors(fused.decision, library.structures)
    if options.weight_maps:
        maps |= maker.weights()
    if options.fused_image:
        maps |= maker.fused_image([intensity_range(channel) for channel in target.scan.values], job)
    return maps
