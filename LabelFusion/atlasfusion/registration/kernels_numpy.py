"""The kernels of the searches for poses and displacements, in numpy.

`features` are a scan's, as (z, y, x, 8): for local contrast and then for edge strength, the value and its slopes along
z, y and x. A matrix is 3 x 4, from the (3, n) `points` to indices of the scan. `own` are the pattern's (n, 2) values.
"""

from __future__ import annotations

import numpy as np

from ..geometry.grid import Array, transform_points
from ..geometry.resample import inside, sample

UNKNOWN = np.uint64(1 << 63)
"""The descriptor of a voxel that is blank or out of view."""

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


def normal_sums(features: Array, matrix: Array, points: Array, weights: Array, own: Array, pairs: Array) -> Array:
    """Sum each of nine terms, times each row of `pairs`, over the points. Gives (9, pairs).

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


def count_differing_bits(fixed: Array, padded: Array, cell: int, totals: Array) -> None:
    """Add up, by cell and shift, the bits in which descriptors differ, and from bit 20 up the number of pairs.

    Every other voxel counts, as on a chessboard. `padded` is the moving image, padded by the search radius.
    """
    z, y, x = np.nonzero((fixed != UNKNOWN) & (np.indices(fixed.shape).sum(axis=0) % 2 == 0))
    cells = np.ravel_multi_index((z // cell, y // cell, x // cell), totals.shape[:3])
    own, places = fixed[z, y, x], np.ravel_multi_index((z, y, x), padded.shape)
    ones = np.unpackbits(np.arange(1 << 16, dtype=np.uint16).view(np.uint8)).reshape(-1, 16).sum(axis=1, dtype=np.uint8)
    for shift in np.ndindex(totals.shape[3:]):
        other = padded.ravel()[places + np.ravel_multi_index(shift, padded.shape)]
        a, b, c, d = ones[(own ^ other).view(np.uint16)].reshape(-1, 4).T
        counted = np.where(other != UNKNOWN, (a + b + c + d) + float(1 << 20), 0)
        totals[(..., *shift)] = np.bincount(cells, counted, int(np.prod(totals.shape[:3]))).reshape(totals.shape[:3])


def window_costs(totals: Array, doubt: float, inertia: Array) -> Array:
    """Turn (z, y, x, shifts) totals into (cells, shifts) costs, over each cell and its neighbours.

    The cost is `(bits - pairs * usual) / (pairs + doubt) + inertia`, where `usual` is the cell's mean over all shifts.
    """
    for axis in range(3):
        rows = np.moveaxis(totals, axis, 0)
        rows = np.concatenate([rows[:1], rows, rows[-1:]])
        totals = np.moveaxis(rows[:-2] + rows[1:-1] + rows[2:], 0, axis)
    totals = totals.reshape(-1, len(inertia))
    bits, pairs = totals & 0xFFFFF, totals >> 20
    usual = (bits.sum(axis=1, keepdims=True) / (pairs.sum(axis=1, keepdims=True) + 1)).astype(np.float32)
    bits, pairs = bits.astype(np.float32), pairs.astype(np.float32)
    return np.asarray((bits - pairs * usual) / (pairs + doubt) + inertia)


def cheapest(costs: Array, shifts: Array, field: Array, coupling: float, chosen: Array) -> None:
    """Choose for each cell the index of the shift that minimises `cost + coupling |shift - field|^2`."""
    distances = sum(np.square(shifts[axis] - field[axis][:, None]) for axis in range(3))
    chosen[:] = ((costs + np.float32(coupling) * distances) * np.float32(1024)).astype(np.int32).argmin(axis=1)
