"""Overlap and surface distance between label maps."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, spatial

from ..geometry.grid import Array, Grid, bounding_box, transform_points, union


def confusion(drawn: Array, truth: Array, label_count: int) -> Array:
    """Numbers of voxels by (label drawn, true label)."""
    pairs = drawn.ravel().astype(np.int32) * label_count + truth.ravel()
    return np.bincount(pairs, minlength=label_count**2).reshape(label_count, label_count)


def dice(counts: Array) -> Array:
    """Per label, `2 |A and B| / (|A| + |B|)` from a confusion matrix; NaN where both lack the label."""
    return ratio(2 * counts.diagonal(), counts.sum(axis=0) + counts.sum(axis=1))


def mean_dice(first: Array, second: Array, label_count: int) -> float:
    """Over the structures that either has; 0 if there are none."""
    scores = dice(confusion(first, second, label_count))[1:]
    return float(np.nanmean(scores)) if np.isfinite(scores).any() else 0.0


def sensitivity_and_specificity(counts: Array) -> tuple[Array, Array]:
    true, hits = counts.sum(axis=0), counts.diagonal()
    return ratio(hits, true), 1 - ratio(counts.sum(axis=1) - hits, counts.sum() - true)


def ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom > 0)


def surface_distances(first: Array, second: Array, grid: Grid) -> tuple[float, float]:
    """The 95% Hausdorff and the mean surface distance of two masks, in millimetres.

    A surface is the voxels with a face on the outside. The first figure is the larger of the two
    directions' 95th percentiles; the second is the mean over both surfaces' voxels.
    """
    if not (first.any() and second.any()):
        return np.nan, np.nan
    box = union([bounding_box(first), bounding_box(second)])
    faces = ndimage.generate_binary_structure(3, 1)[slice(1, 2) if grid.planar else slice(None)]
    a, b = (
        transform_points(grid.affine, np.array(np.nonzero(mask[box] & ~ndimage.binary_erosion(mask[box], faces)))).T
        for mask in (first, second)
    )
    both = [spatial.KDTree(b).query(a)[0], spatial.KDTree(a).query(b)[0]]
    return float(max(np.percentile(d, 95) for d in both)), float(np.concatenate(both).mean())
