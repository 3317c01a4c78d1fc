"""Registering a library to one target: which atlases, over which region, and which of them failed."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..data.atlas import AlignedAtlas, Atlas, with_margin
from ..data.soft_labels import warp_labels
from ..errors import AtlasFusionError
from ..geometry.filters import maximum_filter
from ..geometry.grid import (
    Array,
    Box,
    Grid,
    Volume,
    bounding_box,
    intersection,
    is_empty,
    transform_points,
    union,
    whole,
)
from ..geometry.resample import Warp, sample
from ..measures.field_of_view import Landing, Shapes
from ..options.pipeline import FusionOptions
from ..runtime.job import Job
from ..runtime.spill import Spill, streamed
from .fine_fit import Problem
from .pair import (
    FineView,
    RegistrationError,
    Removed,
    SearchLevel,
    fine_fit,
    footprint,
    for_fine_fit,
    search_levels,
    search_warp,
)
from .patterns import labelled_points
from .pose_search import degrees_between, nearest_rotation
from .poses import Affine, find_affines, steered_affines, usual_fit
from .rivals import FAR_DEGREES, TILT_DEGREES, Standing
from .similarity import GreyMap, other_contrast, similarity
from .steering import Hint, Pull, weights_by

_MOST_JUDGED_VOXELS = 2_000_000

# For judging poses.
_CLOSE_LEAD = 1.12  # below it, a rival is about as good
_MIRROR_MARGIN = 1.07  # as a ratio of odds: symmetric anatomy stays within it
_BEYOND_DOUBT = 0.45  # fits of poses
_CHANCE_FIT = 0.2
_USUAL_FIT = 0.39  # where a single atlas cannot tell
_CHANCE_SHARE = 0.6  # of the atlases' fit on each other
_OTHER_CONTRAST_SHARE = 0.4
_LEAST_EDGE_CORRELATION = 0.25

# For leaving atlases out: similarities, and shares of the median.
_NO_MATCH = 0.25
_NO_MATCH_ACROSS_CONTRASTS = 0.15  # pure noise reaches 0.1
_WORSE_THAN_OTHERS = 0.6
_LESS_OVERLAP_THAN_OTHERS = 0.4

_INVERSION_STEPS = 16
_FITTED_SIDE = 8  # points along each axis


class NoAtlasFits(AtlasFusionError):
    """Every atlas's registration failed."""


class Match(NamedTuple):
    """An atlas on the target's grid."""

    atlas: AlignedAtlas
    similarity: float
    other_contrast: bool = False
    """Whether its intensities were mapped to the target's contrast."""
    landing: Landing | None = None


Outcome = Match | str
"""A match, or the reason why there is none."""


@dataclass(eq=False)
class Alignment:
    """Atlases on one region of a target's grid, by name."""

    region: Box = (slice(0, 0),) * 3
    atlases: dict[str, AlignedAtlas] = field(default_factory=dict)
    similarity: dict[str, float] = field(default_factory=dict)
    landings: dict[str, Landing] = field(default_factory=dict)
    """Where each atlas's structures lie, within the region or beyond it."""
    failed: dict[str, str] = field(default_factory=dict)
    """The reason, for each atlas whose registration failed."""
    pose_fit: float = 1.0
    """How well the best pose fits after a coarse deformation: 1 is perfect, and the best wrong ones reach 0.2."""
    pose_share: float = 1.0
    """That fit as a share of the atlases' on each other. 1 if it is beyond doubt."""
    found_by_chance: bool = False
    """Whether the fit is so poor that the anatomy was probably not found."""
    mirrored: bool = False
    """Whether the scan's mirror image fits clearly better, and would get other labels."""
    other_contrast: set[str] = field(default_factory=set)
    """The atlases whose intensities were mapped to the target's contrast."""
    weights: dict[str, float] = field(default_factory=dict)
    """If drawn labels steered the atlases, a factor on each one's votes for how well it reproduces them."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def has_other_contrast(self) -> bool:
        """Whether the scan has another contrast than most of the atlases that vote."""
        return len(self.other_contrast & set(self.atlases)) > len(self.atlases) / 2

    def add(self, name: str, outcome: Outcome) -> None:
        if isinstance(outcome, str):
            self.failed[name] = outcome
        else:
            self.atlases[name] = outcome.atlas
            self.similarity[name] = outcome.similarity
            if outcome.landing:
                self.landings[name] = outcome.landing
            if outcome.other_contrast:
                self.other_contrast.add(name)

    def judge_poses(self, affines: Sequence[Affine], library: Sequence[Atlas]) -> None:
        """Record how convincing the poses of some of a library's atlases are, and how far they turn."""
        standing = affines[0].standing
        self.pose_fit = float(np.median([affine.standing.fit for affine in affines]))
        if self.pose_fit < _BEYOND_DOUBT:  # else the atlases need not be compared with each other
            self.pose_share = self.pose_fit / (usual_fit(library) or _USUAL_FIT)
        self.found_by_chance = self.pose_fit < _CHANCE_FIT or self.pose_share < _CHANCE_SHARE
        self.mirrored = standing.mirror_lead < 1 / _MIRROR_MARGIN
        turns = [degrees_between(nearest_rotation(affine.matrix[:3, :3]), np.eye(3)) for affine in affines]
        degrees = float(np.percentile(turns, 25))  # most turn at least so far
        if self.mirrored:
            self.warnings.append(
                "The scan's mirror image fits the atlases clearly better, so the scan or its header is probably "
                "mirrored. The sides were not swapped: check left and right, and convert the scan again."
            )
            return
        if degrees >= TILT_DEGREES:
            self.notes.append(
                f"The anatomy is turned by about {5 * round(float(np.median(turns)) / 5)} degrees from the atlases' "
                "pose, going by the headers' orientation. The labels follow the anatomy. If the patient did not lie "
                "that way, a header is wrong: check left and right."
            )
        if degrees > FAR_DEGREES and standing.mirror_lead < _MIRROR_MARGIN:
            self.warnings.append(
                "The scan is either turned or mirrored, and the anatomy does not tell which: check left and right."
            )
        if standing.lead < _CLOSE_LEAD and not self.found_by_chance:
            self.warnings.append(_doubt(standing))

    def screen(self, label_count: int) -> None:
        """Leave out the atlases that came to rest in the wrong place, and warn if the rest have another contrast."""
        for name, reason in failed_matches(self.atlases, self.similarity, label_count, self.other_contrast).items():
            self.failed[name] = reason
            del self.atlases[name]
        self.require_any(len(self.atlases))
        if self.has_other_contrast:
            self.warnings.append(
                "The scan has another contrast than the atlases. Their intensities were mapped to it, but the labels "
                "are less exact than usual: check them, or use atlases of this contrast."
            )

    def require_any(self, count: int) -> None:
        if not count:
            reasons = "; ".join(f"{name}: {reason}" for name, reason in list(self.failed.items())[:3])
            raise NoAtlasFits(
                f"No atlas could be registered ({reasons}). Check that the scan shows the same anatomy as the "
                "atlases, and that its voxel size is right."
            )


def most_similar(scores: dict[str, float], count: int) -> list[str]:
    """Name the `count` atlases with the highest scores, in their original order."""
    best = set(sorted(scores, key=lambda name: -scores[name])[:count])
    return [name for name in scores if name in best]


def limited_to(region: Box, mask: Array | None, target: Volume) -> Box:
    """Give the part of a region that lies near the user's mask, if there is one."""
    if mask is not None:
        region = intersection(region, with_margin(bounding_box(mask), target.grid))
    if is_empty(region):
        raise AtlasFusionError(
            "The atlases' labels all fall outside the mask or region of interest. Move or enlarge it."
        )
    return region


def judged(target: Array, aligned: AlignedAtlas, label_count: int) -> Match:
    """Score an aligned atlas by its similarity to the target near its labels."""
    some = (slice(None, None, 1 + (target.size > _MOST_JUDGED_VOXELS)),) * 3
    labels = aligned.labels.winner[some].copy()
    near = maximum_filter((labels > 0) & (labels != label_count), 7)
    return Match(aligned, similarity(target[some], aligned.image[0][some], near & (labels != label_count)))


def matched(target: Volume, atlas: Atlas, shapes: Shapes, indices: Array, label_count: int) -> Match:
    """Warp an atlas by an index field, and score it. It may be cropped, but `shapes` are those of all its labels."""
    match = judged(target.array, atlas.warped(indices, label_count), label_count)
    return match._replace(landing=landed(shapes, atlas.image.grid, indices, target.grid))


def spilling() -> Callable[[Outcome], Outcome]:
    """Make a function that moves one target's atlases to disk as they arrive, once they take up much memory."""
    spill = Spill()
    return lambda outcome: outcome if isinstance(outcome, str) else outcome._replace(atlas=outcome.atlas.spilled(spill))


def take_as_registered(
    target: Volume,
    atlases: Sequence[Atlas],
    mask: Array | None,
    label_count: int,
    options: FusionOptions,
    everything: bool,
) -> Alignment:
    """Take the most similar atlases as they lie on the target's grid, around their labels or on `everything`."""
    region = whole(target.grid.shape) if everything else union(atlas.focus() for atlas in atlases)
    alignment = Alignment(limited_to(region, mask, target))
    fixed, spilled = target.crop(alignment.region).array[0], spilling()
    for atlas in streamed(atlases):
        match = judged(fixed, atlas.unmoved(alignment.region), label_count)
        alignment.add(atlas.name, spilled(match._replace(landing=Landing.unmoved(atlas))))
    alignment.atlases = {
        name: alignment.atlases[name] for name in most_similar(alignment.similarity, options.max_atlases)
    }
    return alignment


def register(
    target: Volume,
    atlases: Sequence[Atlas],
    mask: Array | None,
    label_count: int,
    options: FusionOptions,
    everything: bool,
    job: Job,
    hints: Sequence[Hint] = (),
) -> Alignment:
    """Find every atlas's pose, then deform the most similar ones over the region that their labels reach.

    Any `hints` steer both.
    """
    fixed = target.channel(0)
    found = job.step("Aligning atlases", 0.3).resumed(find_affines, fixed, atlases)
    if hints:
        found = steered_affines(fixed, atlases, found, hints, job.step("Steering atlases", 0.1))
    scores = {atlas.name: affine.similarity for atlas, affine in zip(atlases, found, strict=True)}
    names = most_similar(scores, options.max_atlases)
    chosen = [(atlas, affine) for atlas, affine in zip(atlases, found, strict=True) if atlas.name in names]

    reached = [_reached(fixed.grid, atlas, affine) for atlas, affine in chosen]
    alignment = Alignment(limited_to(whole(fixed.grid.shape) if everything else union(reached), mask, target))
    alignment.judge_poses([affine for _, affine in chosen], atlases)

    fixed = fixed.crop(alignment.region)
    views = _Views(fixed, search_levels(fixed), for_fine_fit(fixed, options.effort))
    by_name, spilled = {atlas.name: atlas for atlas in atlases}, spilling()

    def carried(found: _Deformation | str) -> Outcome:
        return found if isinstance(found, str) else spilled(_carried(fixed, by_name[found.atlas], found, label_count))

    deform_one = functools.partial(_deform, views, everything, hints)
    outcomes = job.step("Deforming atlases").resumable(deform_one, chosen, carried)
    for name, outcome in zip(names, outcomes, strict=True):
        alignment.add(name, outcome)
    alignment.screen(label_count)
    if hints:
        alignment.weights = weights_by(hints, alignment.atlases, fixed.grid)
    return alignment


def _reached(scan: Grid, atlas: Atlas, affine: Affine) -> Box:
    """Give the box of the scan that an atlas's labels land on, with room to deform."""
    points, _ = labelled_points(atlas.labels)
    box = scan.box_around(transform_points(np.linalg.inv(affine.matrix), points))
    return box if is_empty(box) else with_margin(box, scan)


def _doubt(standing: Standing) -> str:
    """Say what a rival pose that fits about as well would mean."""
    if standing.rival == "turn":
        return "The scan fits the atlases almost as well another way round: check left and right, and top and bottom."
    if standing.rival == "size":
        return "The atlases fit almost as well at quite another size: check that the outlines follow the true edges."
    return (
        f"The atlases fit almost as well about {standing.millimetres:.0f} mm away: check that the labels lie on the "
        "right anatomy and, in a row such as the vertebrae, at the right level."
    )


class _Views(NamedTuple):
    """The scan's region as each stage sees it, made once for all atlases."""

    whole: Volume
    levels: list[SearchLevel]
    fine: FineView


class _Deformation(NamedTuple):
    """All that registration finds for an atlas. It is far smaller than the warped atlas, so it is what a run keeps."""

    atlas: str
    part: Box
    """Of the atlas, that reaches the scan's region."""
    warp: Warp
    grey_map: GreyMap | None


def _deform(scan: _Views, everything: bool, hints: Sequence[Hint], task: tuple[Atlas, Affine]) -> _Deformation | str:
    """Deform one atlas from its pose onto the target: finely near its labels, or in `everything`. Or say why not."""
    atlas, affine = task
    reached = footprint(atlas.image.grid, scan.whole.grid, np.linalg.inv(affine.matrix))
    if is_empty(reached):
        return "its field of view misses the region"
    part = with_margin(reached, atlas.image.grid)
    image, labels = atlas.image.channel(0).crop(part), atlas.labels.crop(part)
    image = Volume(np.ascontiguousarray(image.array), image.grid)
    removed = Removed.between(scan.whole, image, affine.matrix)
    coarse, aligned = search_warp(scan.levels, image, affine.matrix, removed)
    if grey_map := _map_to_scans_contrast(labels, affine, coarse, aligned):
        image = Volume(grey_map(image.array), image.grid)
    pull = Pull(hints, labels)
    try:
        warp = pull(fine_fit(scan.fine, image, pull(coarse), removed, None if everything else labels))
    except RegistrationError as error:
        return str(error)
    return _Deformation(atlas.name, part, warp, grey_map)


def _carried(target: Volume, atlas: Atlas, found: _Deformation, label_count: int) -> Match:
    """Carry an atlas onto the target's grid, in the target's contrast."""
    shapes, atlas = Shapes.of(atlas), atlas.crop(found.part)
    if found.grey_map:
        channels = np.concatenate([found.grey_map(atlas.image.array[:1]), atlas.image.array[1:]])
        atlas = replace(atlas, image=Volume(channels, atlas.image.grid))
    match = matched(target, atlas, shapes, found.warp.indices(target.grid, atlas.image.grid), label_count)
    return match._replace(other_contrast=found.grey_map is not None)


def _map_to_scans_contrast(labels: Volume, affine: Affine, coarse: Warp, aligned: Problem) -> GreyMap | None:
    """Fit a map of an atlas's first channel. Gives None if it has the scan's contrast already."""
    drawn = warp_labels(labels.array, coarse.indices(coarse.grid, labels.grid), 0).winner
    near = maximum_filter(drawn > 0, 7) & aligned.seen
    suspected = affine.edges > _LEAST_EDGE_CORRELATION and affine.contrast < _OTHER_CONTRAST_SHARE * affine.edges
    return other_contrast(aligned.fixed, aligned.moving, near, suspected)


def pairwise_overlap(atlases: Mapping[str, AlignedAtlas], label_count: int) -> dict[str, float]:
    """Give each atlas's median Dice with the others, over the structures and voxels that both see and have traced."""
    step = 1 + 2 * (next(iter(atlases.values())).image[0].size // 400_000)
    maps = {name: atlas.labels.packed.reshape(-1, 3)[::step, 0].copy() for name, atlas in streamed(atlases.items())}
    for name, atlas in atlases.items():
        if atlas.abstains is not None:
            maps[name][atlas.abstains.ravel()[::step]] = label_count

    def overlap(first: str, second: str) -> float | None:
        a, b = maps[first], maps[second]
        seen = (a != label_count) & (b != label_count)
        untraced = list(atlases[first].untraced | atlases[second].untraced)
        if untraced:
            seen &= ~np.isin(a, untraced) & ~np.isin(b, untraced)
        total = int(np.count_nonzero(seen & (a > 0)) + np.count_nonzero(seen & (b > 0)))
        if not total and (untraced or atlases[first].abstains is not None or atlases[second].abstains is not None):
            return None  # they have traced nothing in common
        return 2 * int(np.count_nonzero(seen & (a > 0) & (a == b))) / max(total, 1)

    def median_overlap(name: str) -> float:
        overlaps = [overlap(name, other) for other in list(atlases)[:21] if other != name]
        return float(np.median([value for value in overlaps if value is not None] or [1.0]))

    return {name: median_overlap(name) for name in atlases}


def failed_matches(
    atlases: Mapping[str, AlignedAtlas],
    similarity: Mapping[str, float],
    label_count: int,
    other_contrast: Collection[str] = (),
) -> dict[str, str]:
    """Name the atlases to leave out, with reasons. Each is judged against the rest, since organs differ."""
    if not atlases:
        return {}
    scores, overlaps = [similarity[name] for name in atlases], pairwise_overlap(atlases, label_count)
    # With two atlases, one of them possibly the scan itself, there is no telling which is typical.
    usual = float(np.median(scores)) if len(scores) > 2 else 0.0
    usual_overlap = float(np.median(list(overlaps.values())))
    failed = {}
    for name in streamed(atlases):
        least = _NO_MATCH_ACROSS_CONTRASTS if name in other_contrast else _NO_MATCH
        winner = atlases[name].labels.winner
        if not ((winner > 0) & (winner != label_count)).any():
            failed[name] = "none of its labels lie inside the scan"
        elif similarity[name] < max(least, _WORSE_THAN_OTHERS * usual):
            failed[name] = f"it does not match the scan (similarity {similarity[name]:.2f})"
        elif overlaps[name] < _LESS_OVERLAP_THAN_OTHERS * usual_overlap:
            failed[name] = (
                f"its labels land elsewhere than the others' (Dice {overlaps[name]:.2f}; usually {usual_overlap:.2f})"
            )
    return failed


def landed(shapes: Shapes, atlas: Grid, indices: Array, region: Grid) -> Landing:
    """Find where an atlas's structures land, given its `indices` at each voxel of a region of the scan.

    That field is inverted at each point, by half steps. Beyond the region it goes on as its affine part does.
    """
    wanted = transform_points(np.linalg.inv(atlas.affine), shapes.points.reshape(3, -1))
    affine = _affine_part(indices).astype(np.float32)
    forth, back = affine[:, :3], np.linalg.pinv(affine[:, :3])
    last = np.array(region.shape, np.float32)[:, None] - 1
    found = back @ (wanted - affine[:, 3:])
    for _ in range(_INVERSION_STEPS):
        nearest = found.clip(0, last)
        found += 0.5 * back @ (wanted - sample(indices, nearest) - forth @ (found - nearest))
    return Landing(shapes, transform_points(region.affine, found).reshape(shapes.points.shape))


def _affine_part(indices: Array) -> Array:
    """Fit a (3, 4) matrix to an index field, by least squares."""
    z, y, x = np.meshgrid(*(np.linspace(0, length - 1, _FITTED_SIDE).astype(int) for length in indices.shape[1:]))
    voxels = np.reshape([z, y, x, np.ones_like(z)], (4, -1))
    return np.linalg.lstsq(voxels.T, indices[:, z, y, x].reshape(3, -1).T, rcond=None)[0].T
