"""Overlap and surface distance between label maps."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..geometry.grid import Array, Grid, bounding_box, grow, transform_points, union


def confusion(drawn: Array, truth: Array, label_count: int) -> Array:
    """The confusion matrix: numbers of voxels by (label drawn, true label)."""
    pairs = drawn.ravel().astype(np.int32) * label_count + truth.ravel()
    return np.bincount(pairs, minlength=label_count**2).reshape(label_count, label_count)


def dice(counts: Array) -> Array:
    """Per label, `2 |A and B| / (|A| + |B|)` from a confusion matrix; NaN where both lack the label."""
    return ratio(2 * counts.diagonal(), counts.sum(axis=0) + counts.sum(axis=1))


def mean_dice(first: Array, second: Array, label_count: int) -> float:
    """The mean Dice of two label maps, over the structures that either has; 0 if there are none."""
    scores = dice(confusion(first, second, label_count))[1:]
    return float(np.nanmean(scores)) if np.isfinite(scores).any() else 0.0


def sensitivity_and_specificity(counts: Array) -> tuple[Array, Array]:
    """Per label, `TP / (TP + FN)` and `1 - FP / (FP + TN)` from a confusion matrix; NaN where undefined."""
    positives = counts.sum(axis=0)
    negatives = counts.sum() - positives
    true_positives = counts.diagonal()
    false_positives = counts.sum(axis=1) - true_positives
    return ratio(true_positives, positives), 1 - ratio(false_positives, negatives)


def ratio(numerator: Array, denominator: Array) -> Array:
    """NaN where the denominator is not positive."""
    return np.divide(numerator, denominator, out=np.full(len(numerator), np.nan), where=denominator > 0)


def surface_distances(first: Array, second: Array, grid: Grid, ignored: Array | None = None) -> tuple[float, float]:
    """The 95% Hausdorff and the mean surface distance of two masks, in millimetres.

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
    """(n, 3) millimetres. A single slice has no faces above and below."""
    faces = ndimage.generate_binary_structure(3, 1)
    if grid.planar:
        faces = faces[1:2]
    surface = mask & ~ignored & ~ndimage.binary_erosion(mask | ignored, faces)
    return transform_points(grid.affine, np.array(np.nonzero(surface))).T
