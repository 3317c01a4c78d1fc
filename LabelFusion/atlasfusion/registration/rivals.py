"""Rival poses, and the contest between them.

An affine fits a spine about as well one vertebra off, and a prostate no better than chance. So the distinct good poses
are each deformed, on a coarse grid, and compared by how well the labels and their surroundings match then.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..geometry.grid import Array, Grid, Volume, transform_points
from ..geometry.resample import index_matrix, inside, sample, smoothed
from ..runtime.job import Mapper
from .displacements import search_displacements, self_similarity
from .layouts import AGREEING, Layout, poses_on
from .patterns import Features, Outline, Pattern
from .pose_search import (
    Pose,
    any_poses,
    at_scales,
    degrees_between,
    displaced,
    distinct,
    likely_poses,
    odds,
    poses_at,
    refine_starts,
    resized_poses,
    score_poses,
)

FAR_DEGREES = 45
"""A pose that is turned by more than this from another is another way of lying, not a tilt."""
TILT_DEGREES = 25
"""Up to this, a pose lies as the headers say."""

_SEARCH_VOXELS = 3  # how far a trial deforms, each way
_NEAR_WEIGHT = 0.8  # from here on, a voxel is at the labels

# A pose's merit is the odds of its fit, lowered if it contradicts the headers, or lies far from where the whole
# images would put it.
_TURN_HANDICAP = ((30, 60, 180), (1.0, 0.9, 0.82))  # by degrees
_SHIFT_HANDICAP = ((0, 0.5), (1.0, 0.72))  # by the distance, over the labelled region's size
_SHRINK_HANDICAP = ((0.5, 0.75), (0.85, 1.0))  # by the scale: a much shrunken atlas fits some detail of any scan

_SCOUTS = 3  # the atlases that fit best upright, which search and judge on behalf of all
_WIDE_SCOUTS = 2
_MOST_JUDGES = 7
_MOST_POSES = 10
_MOST_PROPOSALS = 20
_MOST_LAYOUTS = 3
_CONVINCING_TURN = 1.4  # as a ratio of odds; see `_turn_lead`
_CLEAR_LEAD = 1.22  # as a ratio of merits or odds
_CHANCE_FIT = 0.24  # the best of many wrong poses seldom fits better
_TELLING_FIT = 0.3  # from which on a mirror image is believed
_SURE_SCORE = 0.6  # of an affine, from which on no other size is tried
_WEAK_SCORE = 0.35  # below it, an affine cannot be trusted to find the size
_GROWN_SCALES = (1.3, 1.7)
_TRIED_SHARE = 0.6  # of an atlas's best affine score
_POOR_SHARE = 0.8  # of the upper quartile of the atlases' affine odds
_APART = 0.3  # the agreement below which a layout is a rival
_OTHER_SIDES = 0.75  # the agreement below which a mirror image would change the labels

_MIRROR = np.diag([1.0, 1, -1, 1])
# With left and right swapped too, these reverse one axis each.
_HALF_TURNS = np.array([np.diag(signs) for signs in ([1.0, 1, 1], [1, -1, -1], [-1, 1, -1])])


class Standing(NamedTuple):
    """How the winner of a contest compares with its rivals."""

    fit: float
    """The winner's fit in its `trial`, as the median over the atlases that judged."""
    lead: float = np.inf
    """Its merit over that of the best rival that puts the labels elsewhere."""
    rival: str = ""
    """How that rival differs: by its "place", "size" or "turn"."""
    millimetres: float = 0.0
    """How far that rival moves the structures."""
    mirror_lead: float = np.inf
    """The odds of the best fit over the mirror image's. Infinite if that fits badly, or gives the same labels."""


def trial(pattern: Pattern, scan: Volume, pose: Pose) -> tuple[float, Pose]:
    """Deform the scan onto an atlas from a pose. Gives the fit, and the pose that is nearest to the deformation.

    The fit is `1 - d / d0`: 1 for a perfect match, and 0 for unrelated images. `d` is the weighted distance between
    the self-similarity descriptors, and `d0` that between mispaired voxels. It counts by the root of the share that is
    in view. All poses are compared on the same voxels, the atlas's.
    """
    descriptor, grid, weight = pattern.descriptor.array, pattern.descriptor.grid, pattern.weight
    scan = smoothed(scan, pose.scale(grid) * scan.grid.spacing)  # or a larger size would seem noisier
    to_scan = index_matrix(scan.grid, grid, np.linalg.inv(pose.matrix(pattern)))
    voxels = np.indices(grid.shape, np.float32)

    def described(indices: Array) -> tuple[Array, Array]:
        seen = inside(indices, scan.grid.shape)
        return self_similarity(sample(scan.array, indices), seen), seen

    shift = search_displacements(descriptor, described(transform_points(to_scan, voxels))[0], _SEARCH_VOXELS)
    moved, seen = described(transform_points(to_scan, voxels + shift))
    seen &= weight > 0
    places, weights = np.flatnonzero(seen), weight[seen]
    own, moved = (values.reshape(len(values), -1).take(places, axis=1).view(np.int8) for values in (descriptor, moved))

    def distance(other: Array) -> float:
        return float((np.abs(own - other).sum(axis=0, dtype=np.int8) * weights).sum(dtype=np.float64)) + 1e-9

    likeness = 1 - distance(moved) / distance(np.roll(moved, len(places) // 3, axis=1))
    fit = max(likeness * float(np.sqrt(weights.sum() / weight.sum())), 1e-3)

    near = weight > _NEAR_WEIGHT * weight.max()
    points = transform_points(grid.affine, voxels[:, near]) - pattern.centre[:, None]
    return fit, displaced(pose, points, grid.affine[:3, :3] @ shift[:, near], grid.planar)


class _Entry(NamedTuple):
    """An atlas's pose after its trial."""

    pose: Pose
    layout: Layout
    fit: float
    handicap: float
    """For turning and shrinking."""
    shift_handicap: float

    @property
    def merit(self) -> float:
        return odds(self.fit) * self.handicap * self.shift_handicap

    def support(self, layout: Layout) -> float:
        """Give the merit, lowered as far as the pose disagrees with a layout."""
        return self.merit * min(self.layout.agreement(layout) / AGREEING, 1)


class Contest:
    """The search for a library's poses in one scan. Atlases are known by their index."""

    def __init__(self, patterns: Sequence[Pattern], scan: Sequence[Features], grid: Grid, each: Mapper) -> None:
        """Search for every atlas at the headers' rotation. `grid` is the scan's own."""
        self._patterns, self._scan, self._grid, self._each = patterns, scan, grid, each
        self._outline = Outline.of(scan[0].grey)
        self._poses: list[list[Pose]] = each(lambda pattern: poses_at(np.eye(3), pattern, scan), patterns)
        self._ranked = sorted(range(len(patterns)), key=lambda k: -self._poses[k][0].score)
        self._entries: list[dict[Pose, _Entry]] = [{} for _ in patterns]

    def decide(self) -> tuple[list[Pose], Standing]:
        """Give each atlas's pose, and how the winning layout stands against its rivals.

        1. A few atlases, the scouts, gather rivals, and give each a trial.
        2. Unless one then wins clearly, two are searched at all rotations.
        3. The best layouts compete, each with a pose of every scout. If it is close, more atlases judge.
        4. Every atlas takes its best pose on the winning layout.
        """
        judges = self._ranked[:_SCOUTS]
        self._gather(judges)
        if self._is_lost(judges):
            self._enter(judges[:_WIDE_SCOUTS], lambda k: any_poses(self._patterns[k], self._scan, self._grid))
        layouts = self._compete(judges, self._layouts(judges))
        if self._lead(judges, layouts) < _CLEAR_LEAD and len(self._ranked) > len(judges):
            judges = self._ranked[:_MOST_JUDGES]
            self._enter(judges[_SCOUTS:], lambda k: [])
            layouts = self._compete(judges, layouts[:2])
        poses = self._follow(layouts[0])

        winners = [(k, self._best(k, layouts[0])) for k in judges]
        fit = float(np.median([entry.fit for _, entry in winners]))
        difference = _difference(*layouts[:2]) if len(layouts) > 1 else ("", 0.0)
        return poses, Standing(fit, self._lead(judges, layouts), *difference, self._mirror_lead(winners[:_SCOUTS]))

    def _gather(self, scouts: Sequence[int]) -> None:
        """Enter the scouts' poses at the likely rotations, at other sizes, and from aligning the whole images."""
        patterns, scan = self._patterns, self._scan

        def turned(k: int) -> list[Pose]:
            return likely_poses(patterns[k], scan, self._grid)

        self._enter(scouts[:1], turned)
        if self._affine_turn_lead(scouts[0]) < _CONVINCING_TURN:
            self._enter(scouts[1:], turned)
        first = max(self._entries[scouts[0]].values(), key=lambda entry: entry.merit).pose
        is_turned = degrees_between(first.rotation, np.eye(3)) > TILT_DEGREES
        rotation = first.rotation if is_turned else np.eye(3)

        def others(k: int) -> list[Pose]:
            found = poses_at(rotation, patterns[k], scan) if is_turned else []
            return found if first.score >= _SURE_SCORE else found + resized_poses(rotation, patterns[k], scan)

        self._enter(scouts, others)
        self._enter(scouts, lambda k: self._plain_poses(k, rotation), always=True)
        if first.score < _WEAK_SCORE:
            self._enter(scouts, lambda k: self._grown_poses(k, rotation), always=True)

    def _plain_poses(self, k: int, rotation: Array) -> list[Pose]:
        """Align the whole images by their outlines, with and without matching their sizes, and refine that."""
        pattern, scan = self._patterns[k], self._scan
        ratio = float(np.clip(self._outline.radius / pattern.outline.radius, 0.6, 1.7))
        linears = at_scales(rotation[None], [ratio, 1], self._grid.planar)
        starts = distinct([Pose(linear, self._plain_position(k, linear)) for linear in linears], scan[1], 2)
        refined = refine_starts(pattern, scan, [(len(scan) - 1, start) for start in starts], keep=2)
        return refined + score_poses(pattern, scan, starts[:1])

    def _grown_poses(self, k: int, rotation: Array) -> list[Pose]:
        """Enlarge the best pose and the plain one, and do not refine them: an organ grows without its surroundings."""
        best = max(self._entries[k].values(), key=lambda entry: entry.merit).pose
        places = [(best.rotation, best.position), (rotation, self._plain_position(k, rotation))]
        grown = [
            Pose(linear, position)
            for turn, position in places
            for linear in at_scales(turn[None], _GROWN_SCALES, self._grid.planar)
        ]
        return score_poses(self._patterns[k], self._scan, grown)

    def _plain_position(self, k: int, linear: Array) -> Array:
        """Give the place of an atlas's labels if its image is centred on the scan."""
        pattern = self._patterns[k]
        return np.asarray(self._outline.centre + linear @ (pattern.centre - pattern.outline.centre))

    def _enter(self, atlases: Sequence[int], search: Callable[[int], list[Pose]], always: bool = False) -> None:
        """Add what a search finds to these atlases' poses. The promising ones get a trial, or `always` all new ones."""

        def enter(k: int) -> None:
            found = search(k)
            self._poses[k] = poses = distinct([*self._poses[k], *found], self._scan[1], _MOST_POSES + len(found))
            for rank, pose in enumerate(poses):
                is_promising = not rank or pose.score >= _TRIED_SHARE * poses[0].score
                if is_promising or (always and pose in found):
                    self._try(k, pose)

        self._each(enter, atlases)

    def _try(self, k: int, pose: Pose) -> None:
        """Give a pose its trial, unless it has had one."""
        if pose in self._entries[k]:
            return
        pattern = self._patterns[k]
        fit, settled = trial(pattern, self._scan[0].grey, pose)
        shift = np.linalg.norm(settled.position - self._plain_position(k, pose.rotation)) / pattern.size
        turn_handicap = float(np.interp(degrees_between(pose.rotation, np.eye(3)), *_TURN_HANDICAP))
        shrink_handicap = float(np.interp(settled.scale(pattern.grid), *_SHRINK_HANDICAP))
        shift_handicap = float(np.interp(shift, *_SHIFT_HANDICAP))
        better = max(pose, *score_poses(pattern, self._scan, [settled]), key=lambda one: one.score)
        self._entries[k][pose] = _Entry(
            better, Layout.at(pattern, settled), fit, turn_handicap * shrink_handicap, shift_handicap
        )

    def _best(self, k: int, layout: Layout) -> _Entry:
        return max(self._entries[k].values(), key=lambda entry: entry.support(layout))

    def _layouts(self, judges: Sequence[int]) -> list[Layout]:
        """List the best supported layouts that differ from each other, best first, each at its supporters' median."""

        def support(layout: Layout) -> float:
            return sum(max(entry.support(layout) for entry in self._entries[k].values()) for k in judges)

        entries = sorted((entry for k in judges for entry in self._entries[k].values()), key=lambda e: -e.merit)
        kept: list[Layout] = []
        for proposed in sorted((entry.layout for entry in entries[:_MOST_PROPOSALS]), key=lambda one: -support(one)):
            supporters = (self._best(k, proposed).layout for k in judges)
            layout = Layout.median([one for one in supporters if one.agreement(proposed) >= AGREEING] or [proposed])
            if all(layout.agreement(better) < _APART for better in kept):
                kept.append(layout)
            if len(kept) == _MOST_LAYOUTS:
                break
        return kept

    def _lead(self, judges: Sequence[int], layouts: Sequence[Layout]) -> float:
        """Divide the first layout's support by the second's, which a pose has only if it is nearer to that.

        Only a fifth of the handicap for a shift counts, which is too little to settle a doubt: a scan may cover
        another stretch of the body than the atlases do.
        """
        if len(layouts) < 2:
            return np.inf
        supports = np.full((len(judges), 2), 1e-6)
        for own, k in zip(supports, judges, strict=True):
            for entry in self._entries[k].values():
                side = int(entry.layout.agreement(layouts[1]) > entry.layout.agreement(layouts[0]))
                own[side] = max(own[side], entry.support(layouts[side]) / entry.shift_handicap**0.8)
        return float(supports[:, 0].sum() / supports[:, 1].sum())

    def _compete(self, judges: Sequence[int], layouts: Sequence[Layout]) -> list[Layout]:
        """Let every judge try each of the layouts that it has no pose on yet, and rank all anew."""

        def missing(k: int) -> list[Pose]:
            tried = [entry.layout for entry in self._entries[k].values()]
            untried = [layout for layout in layouts if all(one.agreement(layout) < AGREEING for one in tried)]
            return [pose for one in untried for pose in poses_on(one, self._patterns[k], self._scan, self._grid)]

        self._enter(judges, missing, always=True)
        return self._layouts(judges)

    def _is_lost(self, scouts: Sequence[int]) -> bool:
        """Tell whether no rotation stands out, even after the trials. The others show what chance achieves."""
        fits = [{entry.pose: odds(entry.fit) for entry in self._entries[k].values()} for k in scouts]
        if np.median([self._affine_turn_lead(k) for k in scouts]) >= _CONVINCING_TURN:
            return False
        is_weak = np.median([max(own.values()) for own in fits]) < odds(_CHANCE_FIT)
        return bool(is_weak or np.median([_turn_lead(own) for own in fits]) < _CLEAR_LEAD)

    def _affine_turn_lead(self, k: int) -> float:
        return _turn_lead({pose: odds(pose.score) for pose in self._poses[k]})

    def _follow(self, layout: Layout) -> list[Pose]:
        """Give each atlas's best pose on a layout. One that disagrees or fits poorly is searched again there."""

        def agreement(k: int, pose: Pose) -> float:
            return min(Layout.at(self._patterns[k], pose).agreement(layout) / AGREEING, 1)

        best = [max(odds(pose.score) * agreement(k, pose) for pose in poses) for k, poses in enumerate(self._poses)]
        enough = _POOR_SHARE * np.percentile(best, 75)

        def follow(k: int) -> Pose:
            poses = self._poses[k]
            if best[k] < enough or all(agreement(k, pose) < 1 for pose in poses):
                poses = [*poses, *poses_on(layout, self._patterns[k], self._scan, self._grid)]
            support = {pose: odds(pose.score) * agreement(k, pose) for pose in poses}
            least = _TRIED_SHARE * max(support.values())
            good = distinct([pose for pose in poses if support[pose] >= least], self._scan[1], 3)
            if all(agreement(k, pose) < 1 for pose in good):
                good.append(max(poses, key=lambda pose: agreement(k, pose)))
            if len(good) == 1 and not self._entries[k]:
                return good[0]
            for pose in good:
                self._try(k, pose)
            return self._best(k, layout).pose

        return self._each(follow, range(len(self._patterns)))

    def _mirror_lead(self, winners: Sequence[tuple[int, _Entry]]) -> float:
        """Compare these atlases' poses with their mirror images, by the median. If the first leads clearly, stop."""
        mirrored = [_mirrored(features) for features in self._scan]
        flip = _MIRROR[:3, :3]

        def lead(winner: tuple[int, _Entry]) -> float:
            k, entry = winner
            pattern, pose = self._patterns[k], entry.pose
            rotations = _HALF_TURNS[: 2 if self._grid.planar else 3]
            if degrees_between(rotations, flip @ pose.rotation @ flip).min() > TILT_DEGREES:
                rotations = np.concatenate([rotations, [flip @ pose.rotation @ flip]])
            image = poses_at(rotations, pattern, mirrored, scales=[pose.scale(pattern.grid)], keep=1)[0]
            fit, settled = trial(pattern, mirrored[0].grey, image)
            layout = Layout.at(pattern, Pose(flip @ settled.linear, flip @ settled.position))
            if fit < _TELLING_FIT or layout.agreement(entry.layout, by_size=False) >= _OTHER_SIDES:
                return np.inf
            return odds(max(rival.fit for rival in self._entries[k].values())) / odds(fit)

        leads = self._each(lead, winners[:1])
        if leads[0] < _CLEAR_LEAD:
            leads += self._each(lead, winners[1:])
        return float(sorted(leads)[len(leads) // 2])


def _mirrored(features: Features) -> Features:
    """Swap left and right, by the grid alone."""
    grid = Grid(features.grid.shape, _MIRROR @ features.grid.affine)
    return replace(features, grey=Volume(features.grey.array, grid))


def _turn_lead(scores: Mapping[Pose, float]) -> float:
    """Divide the best pose's score by that of the best one that is turned far from it."""
    best = max(scores, key=lambda pose: scores[pose])
    turned = [score for pose, score in scores.items() if degrees_between(pose.rotation, best.rotation) > FAR_DEGREES]
    return scores[best] / max([*turned, 1e-3])


def _difference(winner: Layout, rival: Layout) -> tuple[str, float]:
    """Say how a rival differs from the winner, and how far it moves the structures."""
    own, theirs = winner.shared_with(rival)
    millimetres = float(np.linalg.norm(winner.centroids[:, own] - rival.centroids[:, theirs], axis=0).mean())
    if degrees_between(winner.rotation, rival.rotation) > FAR_DEGREES and len(own) > 1:
        return "turn", millimetres
    return "size" if winner.agreement(rival, by_size=False) >= AGREEING else "place", millimetres
