"""Where a library's atlases lie in a scan.

The atlases check each other: a pose is believed if other atlases put the same structures in the same places.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.atlas import Atlas
from ..geometry.grid import Array, Box, Grid, Volume, transform_points
from ..runtime.job import Job, Mapper
from .patterns import (
    Features,
    Pattern,
    feature_pyramid,
    labelled_points,
    labelled_size,
    make_pattern,
    moments,
    view_spacings,
)
from .pose_search import (
    Pose,
    all_rotations,
    any_poses,
    combined_score,
    correlations,
    degrees_between,
    distinct,
    likely_poses,
    likely_rotations,
    poses_at,
    refine_starts,
    score_pose,
)
from .steering import Hint, reproduced

_patterns: weakref.WeakKeyDictionary[Atlas, tuple[tuple[float, ...], Pattern]] = weakref.WeakKeyDictionary()
"""Each atlas's last pattern, which serves the next scan too."""
_scores: weakref.WeakKeyDictionary[Atlas, weakref.WeakKeyDictionary[Atlas, float]] = weakref.WeakKeyDictionary()
"""Of one atlas's pose in another."""

FAR_DEGREES = 45
"""A pose that is turned by more than this from the headers' is another way of lying, not a tilt."""


_TILT_DEGREES = 25
_SCOUTS = 3  # the atlases that fit best upright, which try other rotations on behalf of all
_WIDE_SCOUTS = 2
_MOST_POSES = 8
_CONVINCING = 1.4  # as a lead; see `_lead`
_HANDICAP = ((30, 60, 180), (1.0, 0.82, 0.7))  # by degrees from the headers' rotation
_AGREEING = 0.5  # see `agreement`
_POOR_SHARE = 0.8  # of the upper quartile of the atlases' support
_REPRODUCING = 0.6  # Dice on the drawn labels, from which on a pose is not searched again
_BENEFIT_OF_DOUBT = 0.5  # added to that Dice, so that a stray dab does not outweigh a far better match of the images


@dataclass(frozen=True, eq=False)
class Affine:
    """A pose that was found, and how well it fits."""

    matrix: Array
    """From the fixed image's millimetres to the moving image's."""
    similarity: float
    """The pose's score: 1 for a perfect match, and about 0.2 for the best that chance finds."""
    contrast: float
    """The correlation of local contrast near the labels. It is low or negative for another contrast."""
    edges: float
    """The correlation of edge strength near the labels, which holds for another contrast too."""
    lead: float
    """The odds of the best rotation over those of the best that is far from it. Near 1, either may be true."""


def find_affines(fixed: Volume, atlases: Sequence[Atlas], job: Job | None = None) -> list[Affine]:
    """Find where each atlas's labelled part lies in a one-channel image, in any pose but a mirrored one."""
    spacings = _spacings(fixed, atlases)
    scan = feature_pyramid(fixed, spacings)

    def each(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return job.step(share=0.3).in_threads(function, items) if job else list(map(function, items))

    patterns = each(lambda atlas: _pattern(atlas, spacings), atlases)
    poses, lead = agreed_poses(patterns, scan, fixed.grid, each)
    return [_affine(pattern, scan, pose, lead) for pattern, pose in zip(patterns, poses, strict=True)]


def steered_affines(
    fixed: Volume, atlases: Sequence[Atlas], found: Sequence[Affine], hints: Sequence[Hint], job: Job
) -> list[Affine]:
    """Search again for the poses that miss the drawn labels, starting with the atlas's structures on those."""
    drawn = [hint for hint in hints if hint.inside.any()]
    spacings = _spacings(fixed, atlases)
    scan = feature_pyramid(fixed, spacings)

    def steered(task: tuple[Atlas, Affine]) -> Affine:
        atlas, affine = task
        if reproduced(drawn, atlas.labels, affine.matrix) >= _REPRODUCING:
            return affine
        pattern = _pattern(atlas, spacings)
        back = np.linalg.inv(affine.matrix)
        old = Pose(back[:3, :3], transform_points(back, pattern.centre), affine.similarity)
        centroids = np.array([hint.points[:, hint.inside].mean(axis=1) for hint in drawn]).T
        layout = Layout(np.array([hint.label for hint in drawn]), centroids, old.rotation)
        starts = _starts_on(layout, pattern, scan, fixed.grid)
        poses = [pose for start in starts for pose in refine_starts(pattern, scan, [(1, start)], keep=1)]
        poses += [score_pose(pattern, scan, start) for start in starts]

        def merit(pose: Pose) -> float:
            return _merit(pose) * (_BENEFIT_OF_DOUBT + reproduced(drawn, atlas.labels, pose.matrix(pattern))) ** 2

        best = max([old, *poses], key=merit)
        return affine if best is old else _affine(pattern, scan, best)

    return job.in_threads(steered, list(zip(atlases, found, strict=True)))


def find_part(fixed: Volume, moving: Volume, part: Box) -> Affine:
    """Find where a box of an image without labels lies in another image."""
    labels = np.zeros(moving.grid.shape, np.uint8)
    labels[part] = 1
    atlas = Atlas("", Volume(moving.array[None], moving.grid), Volume(labels, moving.grid))
    return find_affines(fixed, [atlas])[0]


def affine_by_labels(fixed: Atlas, moving: Atlas) -> Affine:
    """Find the pose between two images that both have labels, which say where to start."""
    spacings = _spacings(fixed.image, [moving])
    scan = feature_pyramid(fixed.image.channel(0), spacings)
    pattern = _pattern(moving, spacings)
    poses = poses_on(Layout.of(fixed.labels), pattern, scan, fixed.image.grid)
    if not poses:
        return find_affines(fixed.image.channel(0), [moving])[0]
    return _affine(pattern, scan, poses[0])


def usual_score(atlases: Sequence[Atlas]) -> float | None:
    """Give the median score of a few atlases on another, which a scan of their kind should reach. None for one."""
    first, *others = sorted(atlases, key=lambda atlas: atlas.hash)[:4]
    scores = _scores.setdefault(first, weakref.WeakKeyDictionary())
    for other in others:
        if other not in scores:
            scores[other] = affine_by_labels(other, first).similarity
    return float(np.median([scores[other] for other in others])) if others else None


def _spacings(fixed: Volume, atlases: Sequence[Atlas]) -> tuple[float, ...]:
    sizes = [labelled_size(atlas.labels) for atlas in atlases]
    return view_spacings(fixed.grid, [atlas.image.grid for atlas in atlases], sizes)


def _pattern(atlas: Atlas, spacings: tuple[float, ...]) -> Pattern:
    kept = _patterns.get(atlas)
    if kept is None or kept[0] != spacings:
        kept = _patterns[atlas] = spacings, make_pattern(atlas.image.channel(0), atlas.labels, spacings)
    return kept[1]


def _affine(pattern: Pattern, scan: Sequence[Features], pose: Pose, lead: float = np.inf) -> Affine:
    contrast, edges = correlations(pattern.views[0], scan[0], pose.linear[None], pose.position[None])[0].tolist()
    return Affine(pose.matrix(pattern), pose.score, contrast, edges, lead)


@dataclass(frozen=True, eq=False)
class Layout:
    """Where structures lie in the scan."""

    structures: Array
    centroids: Array
    """(3, structures) in the scan's millimetres."""
    rotation: Array
    """The pose of the atlas that led to it."""

    @classmethod
    def of(cls, labels: Volume) -> Layout:
        structures, centroids, _ = moments(*labelled_points(labels))
        return cls(structures, centroids, np.eye(3))


def agreement(pattern: Pattern, centroids: Array, layout: Layout) -> Array:
    """Compare (..., 3, structures) centroids of a pattern with a layout: the mean of `exp(-(distance / radius)^2)`.

    An atlas that shares no structure with the layout cannot disagree with it.
    """
    _, own, theirs = np.intersect1d(pattern.structures, layout.structures, assume_unique=True, return_indices=True)
    if not len(own):
        return np.ones(centroids.shape[:-2])
    distances = np.square(centroids[..., own] - layout.centroids[:, theirs]).sum(axis=-2)
    return np.asarray(np.exp(-distances / pattern.radii[own] ** 2).mean(axis=-1))


def agreed_poses(
    patterns: Sequence[Pattern], scan: Sequence[Features], grid: Grid, each: Mapper
) -> tuple[list[Pose], float]:
    """Find each pattern's pose in a scan, and the lead of the best rotation. `grid` is the scan's own.

    1. Every atlas is searched at the headers' rotation.
    2. A few, the scouts, are searched at the likely rotations. Unless one rotation then fits clearly better than
       the others, which show what chance achieves, two are searched at all rotations.
    3. If the scouts find the scan turned, every atlas is searched at that rotation too.
    4. The layout wins that the most and the best poses support.
    5. An atlas that does not agree with it, or fits poorly, is searched again, with its labels on that layout.
    """
    found = each(lambda pattern: poses_at(np.eye(3), pattern, scan), patterns)
    scouts = sorted(range(len(patterns)), key=lambda k: -found[k][0].score)[:_SCOUTS]

    def widen(search: Callable[..., list[Pose]], chosen: Sequence[int]) -> None:
        more = each(functools.partial(search, scan=scan, grid=grid), [patterns[k] for k in chosen])
        for k, poses in zip(chosen, more, strict=True):
            found[k] = distinct([*found[k], *poses], scan[1], _MOST_POSES)

    widen(likely_poses, scouts)
    if np.median([_lead(found[k]) for k in scouts]) < _CONVINCING:
        widen(any_poses, scouts[:_WIDE_SCOUTS])
    lead = float(np.median([_lead(found[k]) for k in scouts]))

    of_scouts = _best_layout([patterns[k] for k in scouts], [found[k] for k in scouts])
    if _is_shared_turn(of_scouts.rotation, [_chosen(patterns[k], found[k], of_scouts) for k in scouts]):
        # Atlases that only follow the scouts repeat their mistakes, such as counting a spine one vertebra off.
        anywhere = each(lambda pattern: poses_at(of_scouts.rotation, pattern, scan), patterns)
        found = [distinct([*old, *new], scan[1], _MOST_POSES) for old, new in zip(found, anywhere, strict=True)]
    layout = _best_layout(patterns, found)
    if degrees_between(of_scouts.rotation, layout.rotation) > FAR_DEGREES:
        # The others have not looked there yet, and would outvote the scouts for that reason alone.
        found = _with_poses_on(of_scouts, patterns, found, scan, grid, each)
        layout = _best_layout(patterns, found)
    if len(patterns) > 1:
        found = _with_poses_on(layout, patterns, found, scan, grid, each)
    return [_chosen(pattern, poses, layout) for pattern, poses in zip(patterns, found, strict=True)], lead


def _is_shared_turn(rotation: Array, poses: Sequence[Pose]) -> bool:
    """Tell whether all these poses are turned from the headers' in about this way, as when a patient lay prone."""
    alike = all(degrees_between(pose.rotation, rotation) <= _TILT_DEGREES for pose in poses)
    turned = bool(degrees_between(rotation, np.eye(3)) > _TILT_DEGREES)
    return alike and turned


def _lead(poses: Sequence[Pose]) -> float:
    """Divide the best pose's odds by those of the best one that is turned far from it."""
    rivals = [pose.odds for pose in poses if degrees_between(pose.rotation, poses[0].rotation) > FAR_DEGREES]
    return poses[0].odds / max([*rivals, 1e-3])


def _merit(pose: Pose) -> float:
    """Give the odds, less a handicap for contradicting the headers, which are usually right."""
    return pose.odds * float(np.interp(degrees_between(pose.rotation, np.eye(3)), *_HANDICAP))


def _support(pattern: Pattern, poses: Sequence[Pose], layout: Layout) -> Array:
    """Give each pose's merit, lowered as far as it disagrees with the layout."""
    agreeing = agreement(pattern, np.array([pose.carry(pattern.centroids) for pose in poses]), layout)
    return np.asarray(np.array([_merit(pose) for pose in poses]) * np.minimum(agreeing / _AGREEING, 1))


def _chosen(pattern: Pattern, poses: Sequence[Pose], layout: Layout) -> Pose:
    return poses[int(_support(pattern, poses, layout).argmax())]


def _best_layout(patterns: Sequence[Pattern], found: Sequence[Sequence[Pose]]) -> Layout:
    """Choose the best supported of the layouts that the best poses propose, and move it to its supporters' median."""
    pairs = list(zip(patterns, found, strict=True))
    proposals = sorted(((pose, pattern) for pattern, poses in pairs for pose in poses), key=lambda p: -_merit(p[0]))
    layouts = [Layout(p.structures, pose.carry(p.centroids), pose.rotation) for pose, p in proposals[:20]]
    layout = max(layouts, key=lambda layout: sum(_support(p, poses, layout).max() for p, poses in pairs))
    places: dict[int, list[Array]] = {}
    for pattern, poses in pairs:
        centroids = _chosen(pattern, poses, layout).carry(pattern.centroids)
        if agreement(pattern, centroids, layout) >= _AGREEING:
            for structure, centroid in zip(pattern.structures.tolist(), centroids.T, strict=True):
                places.setdefault(structure, []).append(centroid)
    structures = sorted(places)
    centroids = np.array([np.median(places[structure], axis=0) for structure in structures]).T
    return Layout(np.array(structures), centroids, layout.rotation)


def _with_poses_on(
    layout: Layout,
    patterns: Sequence[Pattern],
    found: Sequence[list[Pose]],
    scan: Sequence[Features],
    grid: Grid,
    each: Mapper,
) -> list[list[Pose]]:
    """Add poses that start on the layout, for the patterns that support it poorly so far."""
    supports = [float(_support(p, poses, layout).max()) for p, poses in zip(patterns, found, strict=True)]
    enough = _POOR_SHARE * np.percentile(supports, 75)

    def more(k: int) -> list[Pose]:
        return found[k] if supports[k] >= enough else [*found[k], *poses_on(layout, patterns[k], scan, grid)]

    return each(more, range(len(patterns)))


def poses_on(layout: Layout, pattern: Pattern, scan: Sequence[Features], grid: Grid) -> list[Pose]:
    """Give the best poses that start with the pattern's structures centred on the layout's, at any rotation."""
    starts = _starts_on(layout, pattern, scan, grid)
    return refine_starts(pattern, scan, [(1, pose) for pose in starts], keep=2) if starts else []


def _starts_on(layout: Layout, pattern: Pattern, scan: Sequence[Features], grid: Grid) -> list[Pose]:
    """Centre the pattern's structures on the layout's: at its rotation, and at the few others that fit best."""
    _, own, theirs = np.intersect1d(pattern.structures, layout.structures, assume_unique=True, return_indices=True)
    if not len(own):
        return []
    rotations = np.concatenate(
        [[layout.rotation], likely_rotations(pattern.grid, grid), all_rotations(pattern.grid, grid)]
    )
    positions = layout.centroids[:, theirs].mean(axis=1) - rotations @ pattern.centroids[:, own].mean(axis=1)
    agreeing = agreement(pattern, rotations @ pattern.centroids + positions[..., None], layout)
    near = np.flatnonzero(agreeing >= 0.6 * agreeing.max())
    matches = correlations(pattern.views[1], scan[1], rotations[near], positions[near], stride=3)
    merits = combined_score(*matches.T) * agreeing[near]
    starts = [Pose(rotations[k], positions[k], float(merit)) for k, merit in zip(near, merits, strict=True)]
    return distinct([Pose(rotations[0], positions[0], np.inf), *starts], scan[1], 4)
