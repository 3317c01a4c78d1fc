"""Judging a result without the truth: the Dice to expect, the volumes' ranges, the library's sizes, where to look.

The expected Dice is the product of two logistic functions: the chance that the anatomy was found at all, which is one
for the whole scan, and each structure's Dice if it was. `Testing/Benchmarks/accuracy.py --fit` fits the weights.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..data.atlas import Atlas
from ..geometry.derived import derived
from ..geometry.filters import gaussian_filter, maximum_filter, minimum_filter
from ..geometry.grid import Array, Box, Grid, Volume, bounding_box, grow, is_empty, transform_points
from ..geometry.labels import voxel_counts
from ..runtime.spill import streamed
from .field_of_view import CUT, share_on_edge

_MOST_VOXELS = 400_000
_AROUND_VOXELS = 5
_NOISE_SIGMA_VOXELS = 0.7
_DETAIL_SIGMA_VOXELS = 2.0
_SURE_POSE_FIT = 0.5
_ENOUGH_POSE_SHARE = 0.9
_UNRELATED = (0.1, 0.25)  # likenesses: under the first, the labels lie on other anatomy, however sure the pose seemed


class LabelledImage(NamedTuple):
    """An atlas on the result's grid, or the scan with its result."""

    labels: Array
    """With the label count where it does not see."""
    image: Array
    """From 0 to 1."""


@dataclass(frozen=True, eq=False)
class QualityEvidence:
    """Each array has one value for each structure, without the background."""

    present: Array
    """Whether the result has the structure, or most atlases put it within the scan."""
    best_overlap: Array
    """The highest Dice of an atlas with the result. If none has this shape, the vote has made it up."""
    agreement: Array
    """The mean Dice of each atlas with the next. 1 for a single atlas."""
    likeness: Array
    """The correlation of the scan with the atlases' mean image, in and around the structure."""
    edge_likeness: Array
    """The same for their fine detail, along the structure's outline."""
    boundary_share: Array
    """The share of the structure's voxels that touch another label. Thin structures lose Dice most easily."""
    atlas_count: int
    pose_fit: float
    """How well the best pose fits. A fine deformation can make unrelated anatomy look alike; a pose cannot."""
    pose_share: float
    """That fit, as a share of the atlases' on each other."""

    def mean(self, values: Array) -> float:
        """Average over the structures that are present."""
        return float(values[self.present].mean()) if self.present.any() else 0.0


def subsampling(grid: Grid) -> Box:
    """Make slices that take every few voxels, along the finest axes first, until few enough are left."""
    steps = np.ones(3, int)
    while grid.size / steps.prod() > _MOST_VOXELS:
        steps[np.where(grid.axes, grid.spacing * steps, np.inf).argmin()] += 1
    return tuple(slice(None, None, step) for step in steps.tolist())


def gather_evidence(
    result: LabelledImage, atlases: Sequence[LabelledImage], volumes: Array, pose_fit: float, pose_share: float
) -> QualityEvidence:
    """Compare a result with the atlases that voted on it.

    Args:
        result: The scan, with the label indices that it was given.
        atlases: On the same grid.
        volumes: The result's, for each label and the background, in cubic millimetres.
        pose_fit: As in `QualityEvidence`.
        pose_share: As in `QualityEvidence`.
    """
    count, labels = len(volumes), result.labels
    drawn = [atlas.labels for atlas in atlases]
    in_atlases = np.mean([_sums(own, count) > 0 for own in drawn], axis=0)
    with_next = [_dice(drawn[k - 1], own, count) for k, own in enumerate(drawn)]

    scan, usual = result.image, np.mean([atlas.image for atlas in atlases], axis=0)
    smooth = gaussian_filter(scan, _NOISE_SIGMA_VOXELS)
    detail = smooth - gaussian_filter(scan, _DETAIL_SIGMA_VOXELS)
    usual_detail = gaussian_filter(usual, _NOISE_SIGMA_VOXELS) - gaussian_filter(usual, _DETAIL_SIGMA_VOXELS)
    # The background near a structure counts as that structure's.
    around = np.where(labels > 0, labels, maximum_filter(labels, _AROUND_VOXELS))
    highest = maximum_filter(labels, 3)
    beside = np.where(labels > 0, labels, highest)
    on_outline = highest != minimum_filter(labels, 3)
    return QualityEvidence(
        present=((volumes > 0) | (in_atlases > 0.5))[1:],
        best_overlap=np.max([_dice(own, labels, count) for own in drawn], axis=0)[1:],
        agreement=np.mean(with_next, axis=0)[1:],
        likeness=_correlations(smooth, usual, around, count)[1:],
        edge_likeness=_correlations(detail, usual_detail, beside * on_outline, count)[1:],
        boundary_share=_share(_sums(labels[on_outline], count), _sums(labels, count))[1:],
        atlas_count=len(atlases),
        pose_fit=pose_fit,
        pose_share=pose_share,
    )


def _sums(labels: Array, count: int, values: Array | None = None) -> Array:
    """Count each label's voxels, or sum their values."""
    return np.bincount(labels.ravel(), values, count)[:count]


def _share(part: Array, total: Array) -> Array:
    return part / np.maximum(total, 1e-6)


def _dice(first: Array, second: Array, count: int) -> Array:
    """Give each label's Dice, over the voxels that both have in view."""
    compared = (first != count) & (second != count) & ((first > 0) | (second > 0))
    first = first[compared]
    second = second[compared]
    return _share(2 * _sums(first[first == second], count), _sums(first, count) + _sums(second, count))


def _correlations(first: Array, second: Array, labels: Array, count: int) -> Array:
    """Correlate two images over each label's voxels."""
    labelled = labels > 0
    labels = labels[labelled]
    first, second = (image[labelled].astype(np.float64) for image in (first, second))
    voxels = _sums(labels, count)

    def covariance(a: Array, b: Array) -> Array:
        product, mean_a, mean_b = (_share(_sums(labels, count, values), voxels) for values in (a * b, a, b))
        return np.asarray(product - mean_a * mean_b)

    variances = covariance(first, first) * covariance(second, second)
    return np.asarray(covariance(first, second) / np.sqrt(np.abs(variances) + 1e-12))


WEIGHTS = {
    "scan": -5.06,
    "pose_fit": 32.19,
    "pose_shortfall": -7.96,
    "edge_likeness": 11.08,
    "disagreement": -14.05,
    "single_atlas": -3.23,
    "structure": -5.72,
    "best_overlap": 6.85,
    "agreement": 0.46,
    "likeness": 1.49,
    "few_atlases": -0.26,
    "boundary_share": -0.17,
}
RANGE_WIDTH = 1.8


def terms(evidence: QualityEvidence) -> tuple[dict[str, Array | float], dict[str, Array | float]]:
    """Give the inputs of the two logistic functions by name: those of the whole scan, and those of each structure."""
    of_scan: dict[str, Array | float] = {
        "scan": 1.0,
        "pose_fit": min(evidence.pose_fit, _SURE_POSE_FIT),
        "pose_shortfall": max(_ENOUGH_POSE_SHARE - evidence.pose_share, 0),
        "edge_likeness": evidence.mean(evidence.edge_likeness),
        "disagreement": evidence.mean(1 - evidence.agreement),
        "single_atlas": evidence.atlas_count == 1,
    }
    of_structure: dict[str, Array | float] = {
        "structure": 1.0,
        "best_overlap": evidence.best_overlap,
        "agreement": evidence.agreement * (evidence.atlas_count > 1),
        "likeness": evidence.likeness,
        "few_atlases": 1 / evidence.atlas_count,
        "boundary_share": evidence.boundary_share,
    }
    return of_scan, of_structure


def expected_dice(evidence: QualityEvidence, weights: Mapping[str, float] = WEIGHTS) -> Array:
    """Estimate each structure's Dice, `expit(w . scan terms) expit(w . structure terms)`; NaN if it is not in view."""
    found, quality = (
        special.expit(sum(weights[name] * term for name, term in part.items())) for part in terms(evidence)
    )
    found *= np.interp(evidence.mean(evidence.likeness), _UNRELATED, (0, 1))
    # A structure that the atlases have and the result lacks overlaps with nothing.
    dice = np.where(evidence.best_overlap > 0, found * quality, 0.0)
    return np.where(evidence.present, dice, np.nan)


def least_good_dice(evidence: QualityEvidence) -> float:
    """Give the mean Dice below which a result deserves a look: `0.87 - 0.25 boundary share`.

    The same error in millimetres costs a thin structure more Dice than a bulky one.
    """
    return 0.87 - 0.25 * evidence.mean(evidence.boundary_share)


def volume_range(volume: float, dice: float) -> tuple[float, float]:
    """Give the range that holds the true volume nine times in ten: `volume exp(± width (1 - expected Dice))`."""
    factor = float(np.exp(RANGE_WIDTH * (1 - dice)))
    return volume / factor, volume * factor


@dataclass(frozen=True, eq=False)
class Norms:
    """Each array is (atlases, labels), with the background first."""

    atlases: list[str]
    volumes: Array
    """In cubic millimetres."""
    cut: Array
    """Whether the atlas's own edge cuts the structure."""

    @classmethod
    def of(cls, atlases: Sequence[Atlas], label_count: int) -> Norms:
        facts = [_volumes_and_cuts(atlas.labels, label_count) for atlas in streamed(atlases)]
        volumes, cut = (np.array([own[k] for own in facts]) for k in range(2))
        return cls([atlas.name for atlas in atlases], volumes, cut)

    def without(self, atlas: str | None) -> Norms:
        kept = [number for number, name in enumerate(self.atlases) if name != atlas]
        return Norms([self.atlases[number] for number in kept], self.volumes[kept], self.cut[kept])

    @property
    def in_every_atlas(self) -> Array:
        return np.asarray((self.volumes > 0).all(axis=0))

    def size_excess(self, volumes: Array) -> Array:
        """Give for each label the factor by which its volume lies outside the atlases' range; else 1."""
        smallest = np.where(self.volumes > 0, self.volumes, self.volumes.max(axis=0)).min(axis=0)
        nearest = np.clip(volumes, smallest, self.volumes.max(axis=0))
        ratio = np.divide(volumes, nearest, out=np.ones(len(volumes)), where=(volumes > 0) & (nearest > 0))
        return np.asarray(np.maximum(ratio, 1 / ratio))


@derived
def _volumes_and_cuts(labels: Volume, label_count: int) -> tuple[Array, Array]:
    return label_volumes_of(labels, label_count), share_on_edge(labels.array, label_count) >= CUT


def label_volumes_of(labels: Volume, label_count: int) -> Array:
    """Measure each label in cubic millimetres. The background gets 0."""
    voxels = voxel_counts(labels.array, label_count)
    voxels[0] = 0
    return voxels * np.prod(labels.grid.spacing)


_DOUBTFUL_BELOW = 0.9
_BLUR_VOXELS = 1.5
_APART_VOXELS = 8


def least_certain_places(confidence: Array, grid: Grid, count: int = 12) -> list[list[float]]:
    """Find the centres of the most doubtful neighbourhoods, worst first and well apart, in RAS millimetres.

    They are the peaks of the blurred `1 - confidence`, among the voxels that are doubtful themselves.
    """
    doubtful = confidence < _DOUBTFUL_BELOW
    box = bounding_box(doubtful)
    if is_empty(box):
        return []
    box = grow(box, 2, grid.shape)
    doubt = gaussian_filter(1 - confidence[box], _BLUR_VOXELS)
    doubt[~doubtful[box]] = 0
    places: list[list[float]] = []
    while len(places) < count and doubt.max() > 0:
        peak = np.array(np.unravel_index(doubt.argmax(), doubt.shape))
        superior, posterior, left = transform_points(grid.crop(box).affine, peak).tolist()
        places.append([round(-left, 3), round(-posterior, 3), round(superior, 3)])
        peak_box = tuple(slice(index, index + 1) for index in peak.tolist())
        doubt[grow(peak_box, _APART_VOXELS, doubt.shape)] = 0
    return places
