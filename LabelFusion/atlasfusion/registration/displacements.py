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

_NOISE_SHARE = 0.1
_THREE = np.full(2, 1 / 3)  # the taps of a mean over three
_INERTIA = 0.04  # levels per squared voxel: where the images say little, a cell stays
_DOUBT = 0.25  # the share of a full window's pairs that count as average in every cost
_COUPLINGS = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
_CELLS_AT_ONCE = 32  # the compiled search takes a whole number of these


def self_similarity(image: Array, known: Array) -> Array:
    """Describe each voxel by how alike the patches around its neighbours are, as (channels, z, y, x) bytes.

    Of the six neighbours, each pair that is not opposite gives `exp(-(D - min D) / mean(D - min D))`, where D is the
    mean squared difference of their patches. That is rounded to a level from 1 to 6. A voxel that is not `known` has
    zeros. In 2D the four neighbours give six pairs.
    """
    spans = np.array(image.shape) > 1
    padded = np.pad(image.astype(np.float32, copy=False), 2 * np.column_stack([spans, spans]), mode="edge")
    within = tuple(slice(2, -2) if own else slice(None) for own in spans)
    steps = _steps(padded.shape) * spans
    neighbours = [side * step for step in steps[spans].tolist() for side in (-1, 1)]
    pairs = np.array([(a, b) for a, b in itertools.combinations(neighbours, 2) if a != -b or not spans.all()])
    kernels = load_kernels("registration")
    distances, least, mean = kernels.patch_distances(frozen(padded.ravel()), pairs, steps)
    noise = _NOISE_SHARE * np.median(mean.reshape(padded.shape)[within][known][::5]) + 1e-8 if known.any() else 1
    levels = kernels.likeness_levels(distances, least, 1 / (np.abs(mean) + np.float32(noise)))
    return np.asarray(levels.reshape(-1, *padded.shape)[:, *within] * known.view(np.uint8))


def search_displacements(fixed: Array, moving: Array, radius: int) -> Array:
    """Find the smooth (3, z, y, x) shift, in voxels, that takes each voxel of `fixed` to its match in `moving`.

    Both are descriptors on one grid. Cells of 2 voxels each way try every whole shift within `radius`. Then, with a
    rising coupling `c`, each takes the shift `d` that minimises `cost(d) + c |d - u|^2`, where `u` is the smoothed
    field of the last choices. The cost is the mean difference of the descriptors over a cell and its neighbours, plus
    a little for the shift's own length. Pairs with an unknown voxel do not count, and a shift that has few others costs
    what the cell's shifts do on average.
    """
    grid = Grid(fixed.shape[1:], np.eye(4))
    cells, radii = grid.halved(), radius * grid.axes
    shifts = np.indices(2 * radii + 1).reshape(3, -1) - radii[:, None]
    shifts = frozen(shifts[:, np.linalg.norm(shifts, axis=0) <= radius + 0.5])
    # Rows and planes of cells are laid end to end, with unknown ones between them as far as a shift reaches.
    spaced = (cells.shape[0], *(np.add(cells.shape, (radius + 1) // 2)[1:].tolist()))
    places = np.arange(np.prod(spaced)).reshape(spaced)[:, : cells.shape[1], : cells.shape[2]]
    costs = _costs(fixed, moving, shifts, spaced)

    cheapest, vectors = load_kernels("registration").cheapest, shifts.astype(np.float32)
    field = np.zeros((3, costs.shape[-1]), np.float32)
    on_cells = field[:, : np.prod(spaced)].reshape(3, *spaced)[..., : cells.shape[1], : cells.shape[2]]
    for coupling in _COUPLINGS:
        chosen = cheapest(frozen(costs), shifts, frozen(field), np.float32(coupling))
        on_cells[...] = convolved(vectors.take(chosen.take(places), axis=1), [_THREE] * 3)
    return regridded(on_cells, cells, grid)


def _costs(fixed: Array, moving: Array, shifts: Array, spaced: tuple[int, ...]) -> Array:
    """Give the (shifts, cells) costs. Of each cell's voxels, two in opposite corners count."""
    is_deep = fixed.shape[1] > 1
    steps = _steps(spaced) * [is_deep, 1, 1]
    count = -(-int(np.prod(spaced)) // _CELLS_AT_ONCE) * _CELLS_AT_ONCE
    margin = int(steps.sum() * (shifts.max() + 1) // 2 + steps.sum())
    corners = np.array(list(np.ndindex(1 + is_deep, 2, 2)))
    counted = corners[[0, -1]]

    def by_cells(descriptor: Array, voxels: Array, margin: int) -> Array:
        descriptor = np.concatenate([descriptor.sum(axis=0, dtype=np.uint8)[None], descriptor])
        flat = np.zeros((len(voxels), len(descriptor), count + 2 * margin), np.uint8)
        for own, (z, y, x) in zip(flat, voxels.tolist(), strict=True):
            part = descriptor[:, z::2, y::2, x::2]
            own[:, margin : margin + np.prod(spaced)].reshape(-1, *spaced)[*map(slice, part.shape)] = part
        return frozen(flat)

    moving = by_cells(moving, corners, margin)
    cells_away, corner = np.divmod(shifts.T[:, None] + counted, 2)
    starts = corner @ [4, 2, 1] * moving[0].size + margin + cells_away @ steps
    kernels = load_kernels("registration")
    totals = kernels.count_differences(by_cells(fixed, counted, 0), moving, frozen(starts), count)
    doubt = np.float32(_DOUBT * 3 ** (2 + is_deep) * len(counted))
    inertia = (_INERTIA * np.square(shifts).sum(axis=0)).astype(np.float32)
    return np.asarray(kernels.window_costs(totals, steps, doubt, inertia))


def _steps(shape: tuple[int, ...]) -> Array:
    return np.array([shape[1] * shape[2], shape[2], 1])
