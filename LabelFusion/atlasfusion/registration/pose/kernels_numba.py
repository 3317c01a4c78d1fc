"""The sums over a pattern's points, in numba. `kernels_numpy` documents them."""

from __future__ import annotations

import numpy as np
from numpy import float32 as f
from numpy import uint64 as u

from ...geometry.grid import Array
from ...geometry.kernels_numba import between, blend
from ...runtime.jit import IN_ORDER, inner, kernel
from ...runtime.lanes import filled, load, store
from .kernels_numpy import LEAST_GAIN_TRUST, LEAST_TRUST


@inner(fastmath=IN_ORDER)
def _gather(features: Array, matrix: Array, points: Array, found: Array) -> None:
    """The eight features at each point, as (n, 8). Zero outside the field of view."""
    nz, ny, nx, _ = features.shape
    plane, row, one = 8 * ny * nx * (nz > 1), 8 * nx * (ny > 1), 8 * (nx > 1)
    for i in range(len(found)):
        a, b, c = points[0, u(i)], points[1, u(i)], points[2, u(i)]
        pz = matrix[0, 0] * a + matrix[0, 1] * b + matrix[0, 2] * c + matrix[0, 3]
        py = matrix[1, 0] * a + matrix[1, 1] * b + matrix[1, 2] * c + matrix[1, 3]
        px = matrix[2, 0] * a + matrix[2, 1] * b + matrix[2, 2] * c + matrix[2, 3]
        if not (-0.5 <= pz <= nz - 0.5 and -0.5 <= py <= ny - 0.5 and -0.5 <= px <= nx - 0.5):
            store(found, 8 * i, filled(0))
            continue
        (z, fz), (y, fy), (x, fx) = between(pz, nz), between(py, ny), between(px, nx)
        low = 8 * ((z * ny + y) * nx + x)
        high = low + plane
        front = blend(load(features, low), load(features, low + one), fx)
        back = blend(load(features, low + row), load(features, low + row + one), fx)
        below = blend(front, back, fy)
        front = blend(load(features, high), load(features, high + one), fx)
        back = blend(load(features, high + row), load(features, high + row + one), fx)
        store(found, 8 * i, blend(below, blend(front, back, fy), fz))


@inner(fastmath=IN_ORDER)
def _energies(found: Array, weights: Array, own: Array, feature: int) -> tuple[float, float, float]:
    """The weighted sums of `f m`, `f f` and `m m`."""
    product = energy = own_energy = f(0)
    for i in range(u(len(found))):
        scan, pattern = found[i, u(4 * feature)], own[i, u(feature)]
        product += weights[i] * scan * pattern
        energy += weights[i] * scan * scan
        own_energy += weights[i] * pattern * pattern
    return product, energy, own_energy  # type: ignore[return-value]


@kernel(fastmath=IN_ORDER)
def correlations(features: Array, matrices: Array, points: Array, weights: Array, own: Array) -> Array:
    found = np.empty((len(weights), 8), np.float32)
    result = np.empty((len(matrices), 2))
    for k in range(len(matrices)):
        _gather(features, matrices[k], points, found)
        for feature in range(2):
            product, energy, own_energy = _energies(found, weights, own, feature)
            result[k, feature] = product / np.sqrt(energy * own_energy + 1e-6)
    return result


@kernel(fastmath=True)
def normal_sums(features: Array, matrix: Array, points: Array, weights: Array, own: Array, pairs: Array) -> Array:
    count = len(weights)
    found = np.empty((count, 8), np.float32)
    _gather(features, matrix, points, found)
    terms = np.zeros((9, count), np.float32)
    total_trust = f(0)
    for feature in range(2):
        product, energy, own_energy = _energies(found, weights, own, feature)
        correlation = product / np.sqrt((energy + 1e-6) * own_energy + 1e-9)
        trust = f(max(abs(correlation), LEAST_TRUST))
        gain = np.sqrt((energy + 1e-6) / (own_energy + 1e-9)) / max(trust, LEAST_GAIN_TRUST)
        signed_gain = f(-gain if feature == 0 and correlation < 0 else gain)
        total_trust += trust
        first = u(4 * feature)
        for i in range(u(count)):
            residual = signed_gain * own[i, u(feature)] - found[i, first]
            z, y, x = found[i, first + u(1)], found[i, first + u(2)], found[i, first + u(3)]
            for k, term in enumerate(
                (z * z, z * y, z * x, y * y, y * x, x * x, z * residual, y * residual, x * residual)
            ):
                terms[k, i] += trust * term
    sums = np.empty((9, len(pairs)))
    for k in range(9):
        for j in range(len(pairs)):
            one = f(0)
            for i in range(u(count)):
                one += terms[k, i] * pairs[j, i]
            sums[k, j] = one / total_trust
    return sums
