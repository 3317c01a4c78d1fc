"""The kernels of the searches for poses and displacements, in numpy.

`features` are a scan's, as (z, y, x, 8): for local contrast and then for edge strength, the value and its slopes along
z, y and x. A matrix is 3 x 4, from the (3, n) `points` to indices of the scan. `own` are the pattern's (n, 2) values.

The search for displacements works on flattened volumes. `steps` are the three axes' strides, and 0 across a slice.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..geometry.grid import Array, transform_points
from ..geometry.resample import inside, sample

LEVEL_LIMITS = tuple(-np.log(np.arange(0.1, 1, 0.2)))
"""The values of d at which `exp(-d)` is rounded to another fifth."""
COST_UNIT = 256
LEAST_COST = -64
"""Costs are kept as whole numbers: so many to a level of the descriptor, and counted from this one."""

LEAST_TRUST = 0.1
LEAST_GAIN_TRUST = 0.4


def _gather(features: Array, indices: Array) -> Array:
    """Interpolate the features. They are zero outside the field of view."""
    return np.asarray(sample(features, indices) * inside(indices, features.shape[1:]))


def correlations(features: Array, matrices: Array, points: Array, weights: Array, own: Array) -> Array:
    """Give each feature's `sum(w f m) / sqrt(sum(w f f) sum(w m m))` as (matrices, 2), where f is the scan's."""
    indices = np.moveaxis(matrices[..., :3] @ points + matrices[..., 3:], 1, 0)
    found = np.moveaxis(_gather(np.moveaxis(features[..., ::4], -1, 0), indices), 0, -1)
    energies = (weights @ found**2) * (weights @ own**2)
    return np.asarray(weights @ (found * own) / np.sqrt(energies + 1e-6), np.float64)


def normal_sums(features: Array, matrices: Array, points: Array, weights: Array, own: Array, pairs: Array) -> Array:
    """Sum each of nine terms, times each row of `pairs`, over the points. Gives (matrices, 9 x pairs).

    The terms are the products of the scan's slopes (zz, zy, zx, yy, yx, xx), and the slopes times the residual. Each
    is a mean over the two features, which are trusted as far as they correlate.
    """
    features = np.moveaxis(features, -1, 0)
    found = (_gather(features, transform_points(matrix, points)).reshape(2, 4, -1) for matrix in matrices)
    return np.array([_normal_sums(one, weights, own, pairs).ravel() for one in found])


def _normal_sums(found: Array, weights: Array, own: Array, pairs: Array) -> Array:
    values, slopes = found[:, 0], found[:, 1:]
    energy, own_energy = values**2 @ weights + 1e-6, weights @ own**2
    correlation = (values * own.T) @ weights / np.sqrt(energy * own_energy + 1e-9)
    trust = np.maximum(np.abs(correlation), LEAST_TRUST)
    # Local contrast may be inverted. Dividing by the correlation makes the step as long for a weak match.
    sign = np.where(correlation < [0, -np.inf], -1, 1)
    gain = sign * np.sqrt(energy / (own_energy + 1e-9)) / np.maximum(trust, LEAST_GAIN_TRUST)
    residual = gain[:, None] * own.T - values
    first, second = np.triu_indices(3)
    terms = np.concatenate([slopes[:, first] * slopes[:, second], slopes * residual[:, None]], axis=1)
    # Not a matrix product, whose last digits may depend on how many threads it gets.
    return np.asarray(np.einsum("kp,jp->kj", np.einsum("c,ckp->kp", trust / trust.sum(), terms), pairs))


def _sum_windows(values: Array, steps: Array) -> Array:
    """Sum over three places along each axis, with zeros beyond the ends."""
    for step in steps[steps > 0].tolist():
        sides = np.zeros_like(values)
        sides[..., step:] = values[..., :-step]
        sides[..., :-step] += values[..., step:]
        values = values + sides
    return values


def patch_distances(padded: Array, pairs: Array, steps: Array) -> tuple[Array, Array, Array]:
    """Compare the patches at each of (n, 2) pairs of offsets from a voxel, by the sum of their squared differences.

    Gives those sums, their least, and their mean excess over it. In the padding of two voxels they mean nothing.
    """
    squares = [np.square(np.roll(padded, -first) - np.roll(padded, -second)) for first, second in pairs.tolist()]
    distances = np.array([_sum_windows(own, steps) for own in squares])
    least = distances.min(axis=0)
    return distances, least, distances.sum(axis=0) / np.float32(len(pairs)) - least


def likeness_levels(distances: Array, least: Array, scales: Array) -> Array:
    """Give `1 + round(5 exp(-(distance - least) * scale))`."""
    ratios, levels = (distances - least) * scales, np.ones(distances.shape, np.uint8)
    for limit in LEVEL_LIMITS:
        levels += ratios <= np.float32(limit)
    return levels


def count_differences(fixed: Array, moving: Array, starts: Array, count: int) -> Array:
    """Give as (shifts, 2, count), for each cell, the sum of its descriptors' differences and the number of known pairs.

    Descriptors are (voxels of a cell, channels, cells). Their first channel is the sum of the others, since
    `|a - b| = a + b - 2 min(a, b)`. `starts` says, for each shift and each of the fixed image's voxels, where in all of
    `moving` the first cell's partner begins.
    """
    totals = np.zeros((len(starts), 2, count), np.uint8)
    for (differences, pairs), own_starts in zip(totals, starts, strict=True):
        for own, start in zip(fixed, own_starts, strict=True):
            voxel, _, first = np.unravel_index(start, moving.shape)
            other = moving[voxel, :, first : first + count]
            least = np.minimum(own, other)
            known = least[0] > 0
            differences += (own[0] + other[0] - 2 * least[1:].sum(axis=0, dtype=np.uint8)) * known
            pairs += known
    return totals


def window_costs(totals: Array, steps: Array, doubt: Any, inertia: Array) -> Array:
    """Turn those totals into (shifts, cells) costs, over each cell and its neighbours.

    A cost is `(differences - pairs * usual) / (pairs + doubt) + inertia`. `usual` is the cell's mean over all shifts.
    """
    margin = 2 * steps.max()
    sums = _sum_windows(np.pad(totals, [(0, 0), (0, 0), (margin, margin)]).astype(np.uint16), steps)
    sums = sums[..., margin:-margin]
    differences, pairs = sums.sum(axis=0, dtype=np.int32)
    usual = differences.astype(np.float32) / (pairs + 1).astype(np.float32)
    costs = (sums[:, 0] - sums[:, 1] * usual) / (sums[:, 1] + doubt) + (inertia - np.float32(LEAST_COST))[:, None]
    return np.asarray(costs * np.float32(COST_UNIT)).astype(np.uint16)


def cheapest(costs: Array, shifts: Array, field: Array, coupling: Any) -> Array:
    """Choose for each cell the index of the (3, n) shift with the least `cost + coupling |shift - field|^2`."""
    totals, radius = costs.astype(np.int32), shifts.max()
    for along, own in zip(shifts, field, strict=True):
        distances = np.arange(-radius, radius + 1, dtype=np.float32)[:, None] - own
        totals += (coupling * np.float32(COST_UNIT) * np.square(distances)).astype(np.int32)[along + radius]
    return np.asarray(totals.argmin(axis=0))
