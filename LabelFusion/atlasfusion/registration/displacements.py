"""Large deformations, by trying every displacement rather than climbing a gradient.

The descriptor is the self-similarity context (Heinrich et al., MICCAI 2013), which does not depend on contrast. The
smooth field comes from coupled convex optimisation (Heinrich et al., WBIR 2014; Siebert et al., ConvexAdam, 2021).
"""

from __future__ import annotations

import itertools

import numpy as np

from ..geometry.filters import convolved
from ..geometry.grid import Array, Grid
from ..geometry.resample import regridded
from ..runtime.kernels import frozen, load_kernels
from .kernels_numpy import UNKNOWN

_BITS = 5
_NOISE_SHARE = 0.1
_CELL = 2
_THREE = np.full(2, 1 / 3)  # the taps of a mean over three
_INERTIA = 0.04  # bits per squared voxel: where the images say little, a cell stays
_DOUBT = 0.25  # the share of a full window's pairs that count as average in every cost
_COUPLINGS = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)


def self_similarity(image: Array, known: Array) -> Array:
    """Describe each voxel in 60 bits, by how alike the patches around its neighbours are.

    Of the six neighbours, each pair that is not opposite gives `exp(-(D - min D) / mean(D - min D))`, where D is the
    mean squared difference of their patches. Each value is a run of 0 to 5 ones, so the number of differing bits is
    the L1 distance. In 2D the four neighbours give six pairs.
    """
    axes = [axis for axis, length in enumerate(image.shape) if length > 1]
    padded = np.pad(image, 1, mode="edge")
    neighbours = []
    for axis, side in itertools.product(axes, (-1, 1)):
        box = [slice(1, -1)] * 3
        box[axis] = slice(1 + side, image.shape[axis] + 1 + side)
        neighbours.append((axis, np.ascontiguousarray(padded[tuple(box)])))
    pairs = [(a, b) for (i, a), (j, b) in itertools.combinations(neighbours, 2) if i != j or len(axes) < 3]
    distances = np.empty((len(pairs), *image.shape), np.float32)
    for (a, b), distance in zip(pairs, distances, strict=True):
        convolved(np.square(a - b), [_THREE] * 3, out=distance)
    distances -= distances.min(axis=0)
    variance = distances.mean(axis=0)
    distances *= -1 / (
        variance + np.float32(_NOISE_SHARE * np.median(variance[known][::5]) + 1e-9 if known.any() else 1)
    )
    np.exp(distances, out=distances)
    halves = np.zeros((2, *image.shape), np.uint32)
    for number, likeness in enumerate(distances):
        level = (likeness * _BITS + 0.5).astype(np.int32)
        halves[number % 2] |= (((1 << level) - 1) << (number // 2 * _BITS)).view(np.uint32)
    return np.where(known, halves[0] | (halves[1].astype(np.uint64) << np.uint64(32)), UNKNOWN)


def search_displacements(fixed: Array, moving: Array, radius: int) -> Array:
    """Find the smooth (3, z, y, x) shift, in voxels, that takes each voxel of `fixed` to its match in `moving`.

    Both are descriptors on one grid. Cells of 2 voxels each way try every whole shift up to `radius`. Then, with a
    rising coupling `c`, each takes the shift `d` that minimises `cost(d) + c |d - u|^2`, where `u` is the smoothed
    field of the last choices. The cost is in differing bits, plus a little for the shift's own length.
    """
    radii = [radius if length > 1 else 0 for length in fixed.shape]
    shifts = np.indices([2 * r + 1 for r in radii], np.float32).reshape(3, -1) - np.array(radii, np.float32)[:, None]
    grid = Grid(fixed.shape, np.eye(4))
    cells = grid.halved()
    costs = _costs(fixed, moving, radii, np.float32(_INERTIA) * np.square(shifts).sum(axis=0))

    field = np.zeros((3, *cells.shape), np.float32)
    chosen = np.empty(len(costs), np.int64)
    cheapest = load_kernels("registration").cheapest
    for coupling in _COUPLINGS:
        cheapest(frozen(costs), frozen(shifts), frozen(field.reshape(3, -1)), coupling, chosen)
        for along, smoothed in zip(shifts[:, chosen], field, strict=True):
            convolved(along.reshape(cells.shape), [_THREE] * 3, out=smoothed)
    return regridded(field, cells, grid)


def _costs(fixed: Array, moving: Array, radii: list[int], inertia: Array) -> Array:
    """Give (cells, shifts) costs: the mean of the differing bits over a cell and its neighbours, plus the inertia.

    Pairs with an unknown voxel do not count. A shift that has few others costs what the cell's shifts do on average.
    """
    padded = np.pad(moving, [(r, r) for r in radii], constant_values=UNKNOWN)
    cells = [-(-length // _CELL) for length in fixed.shape]
    totals = np.zeros((*cells, *[2 * r + 1 for r in radii]), np.uint32)
    doubt = np.float32(_DOUBT * 27 * _CELL ** np.count_nonzero(radii) / 2)
    kernels = load_kernels("registration")
    kernels.count_differing_bits(frozen(fixed), frozen(padded), _CELL, totals)
    return np.asarray(kernels.window_costs(totals.reshape(*cells, -1), doubt, inertia))
