"""The sums over a pattern's points, in numpy.

`features` are a scan's, as (z, y, x, 8): for local contrast and then for edge strength, the value and its slopes along
z, y and x. A matrix is 3 x 4, from the (3, n) `points` to indices of the scan. `own` are the pattern's (n, 2) values.
"""

from __future__ import annotations

import numpy as np

from ..geometry.grid import Array, transform_points
from ..geometry.resample import inside, sample

LEAST_TRUST = 0.1
LEAST_GAIN_TRUST = 0.4


def _gather(features: Array, indices: Array) -> Array:
    """Zero outside the field of view."""
    return np.asarray(sample(features, indices) * inside(indices, features.shape[1:]))


def correlations(features: Array, matrices: Array, points: Array, weights: Array, own: Array) -> Array:
    """(matrices, 2): each feature's `sum(w f m) / sqrt(sum(w f f) sum(w m m))`, where f is the scan's."""
    indices = np.moveaxis(matrices[..., :3] @ points + matrices[..., 3:], 1, 0)
    found = np.moveaxis(_gather(np.moveaxis(features[..., ::4], -1, 0), indices), 0, -1)
    energies = (weights @ found**2) * (weights @ own**2)
    return np.asarray(weights @ (found * own) / np.sqrt(energies + 1e-6), np.float64)


def normal_sums(features: Array, matrix: Array, points: Array, weights: Array, own: Array, pairs: Array) -> Array:
    """(9, pairs): the sums over the points of each of nine terms, times each row of `pairs`.

    The terms are the products of the scan's slopes (zz, zy, zx, yy, yx, xx), and the slopes times the residual. Each
    is a mean over the two features, which are trusted as far as they correlate.
    """
    found = _gather(np.moveaxis(features, -1, 0), transform_points(matrix, points)).reshape(2, 4, -1)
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
