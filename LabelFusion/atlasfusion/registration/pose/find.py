"""From images to affines: what the rest of registration asks of this package."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.atlas import Atlas
from ...geometry.grid import Array, Box, Volume
from ...runtime.job import Job
from .consensus import Layout, agreed_poses, poses_on
from .features import Features, feature_pyramid
from .fit import Pose, correlations
from .pattern import Pattern, labelled_size, make_pattern, view_spacings

_patterns: weakref.WeakKeyDictionary[Atlas, tuple[tuple[float, ...], Pattern]] = weakref.WeakKeyDictionary()
"""Each atlas's last pattern, which serves the next scan too."""
_scores: weakref.WeakKeyDictionary[Atlas, weakref.WeakKeyDictionary[Atlas, float]] = weakref.WeakKeyDictionary()
"""Of one atlas's pose in another."""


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
    """Where each atlas's labelled part lies in a one-channel image, in any pose but a mirrored one."""
    spacings = _spacings(fixed, atlases)
    scan = feature_pyramid(fixed, spacings)

    def each(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return job.step(share=0.3).in_threads(function, items) if job else list(map(function, items))

    patterns = each(lambda atlas: _pattern(atlas, spacings), atlases)
    poses, lead = agreed_poses(patterns, scan, fixed.grid, each)
    return [_affine(pattern, scan, pose, lead) for pattern, pose in zip(patterns, poses, strict=True)]


def find_part(fixed: Volume, moving: Volume, part: Box) -> Affine:
    """Where a box of an image without labels lies in another image."""
    labels = np.zeros(moving.grid.shape, np.uint8)
    labels[part] = 1
    atlas = Atlas("", Volume(moving.array[None], moving.grid), Volume(labels, moving.grid))
    return find_affines(fixed, [atlas])[0]


def affine_by_labels(fixed: Atlas, moving: Atlas) -> Affine:
    """Between two images that both have labels, which say where to start."""
    spacings = _spacings(fixed.image, [moving])
    scan = feature_pyramid(fixed.image.channel(0), spacings)
    pattern = _pattern(moving, spacings)
    poses = poses_on(Layout.of(fixed.labels), pattern, scan, fixed.image.grid)
    if not poses:
        return find_affines(fixed.image.channel(0), [moving])[0]
    return _affine(pattern, scan, poses[0])


def usual_score(atlases: Sequence[Atlas]) -> float | None:
    """The median score of a few atlases on another, which a scan of their kind should reach. None for one atlas."""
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
