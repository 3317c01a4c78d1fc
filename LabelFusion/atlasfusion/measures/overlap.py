"""Comparing two label maps: their overlap, their surface distance, and evident reasons why they disagree."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..data.structure import Structure
from ..data.table import listed
from ..geometry.grid import Array, Grid, bounding_box, grow, transform_points, union


def confusion(drawn: Array, truth: Array, label_count: int) -> Array:
    """Count the voxels by (label drawn, true label)."""
    pairs = drawn.ravel().astype(np.int32) * label_count + truth.ravel()
    return np.bincount(pairs, minlength=label_count**2).reshape(label_count, label_count)


def dice(counts: Array) -> Array:
    """Compute each label's `2 |A and B| / (|A| + |B|)` from a confusion matrix; NaN where both lack the label."""
    return ratio(2 * counts.diagonal(), counts.sum(axis=0) + counts.sum(axis=1))


def mean_dice(first: Array, second: Array, label_count: int) -> float:
    """Average the Dice of two label maps over the structures that either has; 0 if there are none."""
    scores = dice(confusion(first, second, label_count))[1:]
    return float(np.nanmean(scores)) if np.isfinite(scores).any() else 0.0


def sensitivity_and_specificity(counts: Array) -> tuple[Array, Array]:
    """Compute each label's `TP / (TP + FN)` and `1 - FP / (FP + TN)` from a confusion matrix; NaN if undefined."""
    positives = counts.sum(axis=0)
    negatives = counts.sum() - positives
    true_positives = counts.diagonal()
    false_positives = counts.sum(axis=1) - true_positives
    return ratio(true_positives, positives), 1 - ratio(false_positives, negatives)


def ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, giving NaN where the denominator is not positive."""
    return np.divide(numerator, denominator, out=np.full(len(numerator), np.nan), where=denominator > 0)


def surface_distances(first: Array, second: Array, grid: Grid, ignored: Array | None = None) -> tuple[float, float]:
    """Measure the 95% Hausdorff and the mean surface distance of two masks, in millimetres.

    A surface is the voxels with a face on the outside. The first figure is the larger of the two
    directions' 95th percentiles; the second is the mean over both surfaces' voxels. Both are NaN if a
    mask has no surface. `ignored` voxels are neither inside nor outside, so no surface runs along them.
    """
    from scipy import spatial  # slow to import, and `segment` has no use for it

    if not (first.any() and second.any()):
        return np.nan, np.nan
    box = grow(union([bounding_box(first), bounding_box(second)]), 1, first.shape)
    unknown = np.zeros_like(first[box]) if ignored is None else ignored[box]
    first_surface = _surface_points(first[box], unknown, grid)
    second_surface = _surface_points(second[box], unknown, grid)
    if not (len(first_surface) and len(second_surface)):
        return np.nan, np.nan
    forward, _ = spatial.KDTree(second_surface).query(first_surface)
    backward, _ = spatial.KDTree(first_surface).query(second_surface)
    hausdorff95 = max(np.percentile(forward, 95), np.percentile(backward, 95))
    return float(hausdorff95), float(np.concatenate([forward, backward]).mean())


def _surface_points(mask: Array, ignored: Array, grid: Grid) -> Array:
    """Give a mask's surface as (n, 3) millimetres. A single slice has no faces above and below."""
    faces = ndimage.generate_binary_structure(3, 1)
    if grid.planar:
        faces = faces[1:2]
    surface = mask & ~ignored & ~ndimage.binary_erosion(mask | ignored, faces)
    return transform_points(grid.affine, np.array(np.nonzero(surface))).T


_POOR_DICE = 0.2
_GOOD_DICE = 0.5
_DIRECTIONS = ("top to bottom", "front to back", "left to right")


@dataclass(frozen=True, eq=False)
class Named:
    name: str
    """As it stands within a sentence."""
    labels: Array
    """In the standard orientation. They count from 1 through the structures."""
    is_plain: bool = False
    """Whether its file gives values alone, so that any names are the other's."""


def why_apart(first: Named, second: Named, grid: Grid, structures: Mapping[int, Structure]) -> str:
    """Explain in whole sentences why two label maps hardly agree; empty if they agree or no reason is evident."""
    counts = confusion(first.labels, second.labels, len(structures) + 1)
    sizes = counts.sum(axis=1)[1:], counts.sum(axis=0)[1:]
    if not (sizes[0].any() and sizes[1].any()):
        return ""
    dice = 2 * counts[1:, 1:] / np.maximum(sizes[0][:, None] + sizes[1], 1)
    poor = (np.diag(dice) < _POOR_DICE) & (sizes[0] > 0)
    partners = dice.argmax(axis=1)
    moved = {k: int(partners[k]) for k in np.flatnonzero(poor & (dice.max(axis=1) > _GOOD_DICE)).tolist()}
    a, b = first.labels > 0, second.labels > 0
    as_one = _dice(a, b)
    if as_one > max(dice.max() + _POOR_DICE, _GOOD_DICE):
        for whole, divided, own_sizes in ((first, second, sizes[0]), (second, first, sizes[1])):
            if np.count_nonzero(own_sizes) == 1:
                return f"One label in {whole.name} covers what {divided.name} divides into several."
    if moved:
        return _relabelled(first, second, grid, structures, moved)
    return _misplaced(first, second, grid) if max(as_one, np.diag(dice).max()) < _POOR_DICE else ""


def _dice(a: Array, b: Array) -> float:
    return 2 * int(np.count_nonzero(a & b)) / max(int(np.count_nonzero(a) + np.count_nonzero(b)), 1)


def _centre(mask: Array, grid: Grid) -> Array:
    return transform_points(grid.affine, np.mean(np.nonzero(mask), axis=1))


def _relabelled(
    first: Named, second: Named, grid: Grid, structures: Mapping[int, Structure], moved: dict[int, int]
) -> str:
    """Explain labels that seem exchanged. `moved` gives for structures of the first the second's that each lies on."""

    def title(side: Named, k: int) -> str:
        value, structure = list(structures.items())[k]
        return f"Label {value}" if side.is_plain else structure.name

    own, other = next(iter(moved.items()))
    example = f"{title(first, own)} in {first.name} lies on {title(second, other)} in {second.name}"
    if len(moved) > 1:
        example += f", and likewise for {listed([title(first, k) for k in moved if k != own])}"
    if all(moved.get(partner) == k for k, partner in moved.items()) and not grid.planar:
        between = _centre(first.labels == own + 1, grid) - _centre(first.labels == other + 1, grid)
        if abs(between[2]) > 2 * np.linalg.norm(between[:2]):
            return f"Left and right seem to be swapped: {example}. Check the labels and the orientation."
    return f"The labels seem to be numbered or named differently: {example}. Give each structure one value or name."


def _misplaced(first: Named, second: Named, grid: Grid) -> str:
    a, b = first.labels > 0, second.labels > 0
    for one, own, other in ((first, a, b), (second, b, a)):
        if own.mean() > 0.5 and _dice(~own, other) > _GOOD_DICE:
            return f"The labels of {one.name} seem to be inverted: its background is not 0."
    distance = np.linalg.norm(_centre(a, grid) - _centre(b, grid))
    apart = f"The labels of {first.name} and {second.name}"
    if (a & b).any():
        apart += f" hardly overlap: they have {a.sum()} and {b.sum()} voxels, and lie {distance:.3g} mm apart."
    else:
        apart += f" do not overlap at all: they lie {distance:.3g} mm apart."
    for axis in np.flatnonzero(grid.axes)[::-1].tolist():
        if _dice(np.flip(a, axis), b) > _GOOD_DICE:
            return f"{apart} Mirrored from {_DIRECTIONS[axis]} they would agree: check the side and the orientation."
    return f"{apart} Check that they are of the same scan and the same structures."
