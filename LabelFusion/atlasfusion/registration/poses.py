"""Where a library's atlases lie in a scan.

The atlases check each other: a pose is believed if other atlases put the same structures in the same places.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.atlas import Atlas
from ..geometry.derived import derived
from ..geometry.grid import Array, Box, Volume, transform_points
from ..runtime.job import Job
from .layouts import Layout, poses_on, starts_on
from .patterns import Features, Pattern, feature_pyramid, labelled_size, make_pattern, view_spacings
from .pose_search import Pose, correlations, degrees_between, odds, refine_starts, score_poses
from .rivals import Contest, Standing, trial
from .steering import Hint, fitting_poses, reproduced

_HANDICAP = ((30, 60, 180), (1.0, 0.82, 0.7))  # of an affine's odds, by degrees from the headers' rotation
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
    standing: Standing
    """How the layout that it belongs to fared against its rivals. Where labels showed the way, there were none."""


def find_affines(fixed: Volume, atlases: Sequence[Atlas], job: Job | None = None) -> list[Affine]:
    """Find where each atlas's labelled part lies in a one-channel image, in any pose but a mirrored one."""
    spacings = _spacings(fixed, atlases)
    scan = feature_pyramid(fixed, spacings)

    def each(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return job.step(share=0.15).in_threads(function, items) if job else list(map(function, items))

    patterns = each(lambda atlas: _pattern(atlas.labels, atlas.image, spacings), atlases)
    poses, standing = Contest(patterns, scan, fixed.grid, each).decide()
    return [_affine(pattern, scan, pose, standing) for pattern, pose in zip(patterns, poses, strict=True)]


def steered_affines(
    fixed: Volume, atlases: Sequence[Atlas], found: Sequence[Affine], hints: Sequence[Hint], job: Job
) -> list[Affine]:
    """Search again for the poses that miss the drawn labels, starting with the atlas's structures on those.

    What is drawn settles any doubt between rivals.
    """
    drawn = [hint for hint in hints if hint.inside.any()]
    if not drawn:
        return list(found)
    spacings = _spacings(fixed, atlases)
    scan = feature_pyramid(fixed, spacings)

    def steered(task: tuple[Atlas, Affine]) -> Affine:
        atlas, affine = task
        affine = replace(affine, standing=Standing(affine.standing.fit))
        if reproduced(drawn, atlas.labels, affine.matrix) >= _REPRODUCING:
            return affine
        pattern = _pattern(atlas.labels, atlas.image, spacings)
        back = np.linalg.inv(affine.matrix)
        old = Pose(back[:3, :3], transform_points(back, pattern.centre), affine.similarity)
        centroids = np.array([hint.points[:, hint.inside].mean(axis=1) for hint in drawn]).T
        layout = Layout(np.array([hint.label for hint in drawn]), centroids, None, old.rotation)
        starts = starts_on(layout, pattern, scan, fixed.grid)
        starts += fitting_poses(drawn, atlas.labels, pattern, scan, fixed.grid)
        poses = [pose for start in starts for pose in refine_starts(pattern, scan, [(1, start)], keep=1)]
        poses += score_poses(pattern, scan, starts) if starts else []

        def merit(pose: Pose) -> float:
            handicap = float(np.interp(degrees_between(pose.rotation, np.eye(3)), *_HANDICAP))
            dice = reproduced(drawn, atlas.labels, pose.matrix(pattern))
            return odds(pose.score) * handicap * (_BENEFIT_OF_DOUBT + dice) ** 2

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
    pattern = _pattern(moving.labels, moving.image, spacings)
    poses = poses_on(Layout.of(fixed.labels), pattern, scan, fixed.image.grid)
    if not poses:
        return find_affines(fixed.image.channel(0), [moving])[0]
    return _affine(pattern, scan, poses[0])


def usual_fit(atlases: Sequence[Atlas]) -> float | None:
    """Give the median fit of a few atlases on another, which a scan of their kind should reach. None for one."""
    first, *others = sorted(atlases, key=lambda atlas: atlas.hash)[:4]
    fits = [_fit_on(other.labels, other.image, first.labels, first.image) for other in others]
    return float(np.median(fits)) if fits else None


@derived
def _fit_on(labels: Volume, image: Volume, moving_labels: Volume, moving: Volume) -> float:
    return affine_by_labels(Atlas("", image, labels), Atlas("", moving, moving_labels)).standing.fit


def _spacings(fixed: Volume, atlases: Sequence[Atlas]) -> tuple[float, ...]:
    sizes = [labelled_size(atlas.labels) for atlas in atlases]
    return view_spacings(fixed.grid, [atlas.image.grid for atlas in atlases], sizes)


@derived
def _pattern(labels: Volume, image: Volume, spacings: tuple[float, ...]) -> Pattern:
    return make_pattern(image.channel(0), labels, spacings)


def _affine(pattern: Pattern, scan: Sequence[Features], pose: Pose, standing: Standing | None = None) -> Affine:
    """Describe a pose. One that has no standing from a contest is given a trial of its own."""
    standing = standing or Standing(trial(pattern, scan[0].grey, pose)[0])
    contrast, edges = correlations(pattern.views[0], scan[0], pose.linear[None], pose.position[None])[0].tolist()
    return Affine(pose.matrix(pattern), pose.score, contrast, edges, standing)
