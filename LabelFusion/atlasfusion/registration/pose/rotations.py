"""The rotations that are tried. All are proper: a mirror image would swap left and right."""

from __future__ import annotations

import functools
import itertools

import numpy as np

from ...geometry.grid import Array, Grid

_IN_PLANE_STEPS = 24
_TILT_DEGREES = 30
_SLAB_RATIO = 2.0


def nearest_rotation(linear: Array) -> Array:
    """The orthogonal factor of a 3 x 3 matrix's polar decomposition."""
    left, _, right = np.linalg.svd(linear)
    return np.asarray(left @ right)


def degrees_between(first: Array, second: Array) -> Array:
    """The angle of the rotation that takes one rotation to another; leading axes broadcast."""
    cosine = ((first * second).sum(axis=(-2, -1)) - 1) / 2
    return np.asarray(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def about(vector: Array) -> Array:
    """The rotation about a vector, by its length in radians (Rodrigues' formula)."""
    angle = float(np.linalg.norm(vector))
    cross = np.cross(np.eye(3), vector / (angle or 1))
    return np.asarray(np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross)


def likely_rotations(atlas: Grid, scan: Grid) -> Array:
    """(n, 3, 3), from the atlas's millimetres to the scan's: how scans of one protocol usually differ.

    These are the 24 ways to lay the atlas's voxel axes along the scan's, and for slices and slabs the turns in their
    plane, every 15 degrees. They do not depend on the headers' directions, so a wrong header does no harm.
    """
    turns = [] if scan.planar else list(_cube_rotations())
    normals = _slab_axis(atlas), _slab_axis(scan)
    if normals[0] is not None and normals[1] is not None:
        steps = [about(np.eye(3)[normals[1]] * 2 * np.pi * k / _IN_PLANE_STEPS) for k in range(_IN_PLANE_STEPS)]
        for side in (1,) if scan.planar else (1, -1):
            laid = next(turn for turn in _cube_rotations() if turn[normals[1], normals[0]] == side)
            turns += [step @ laid for k, step in enumerate(steps) if scan.planar or k % (_IN_PLANE_STEPS // 4)]
    return _between(atlas, scan, np.array(turns))


def all_rotations(atlas: Grid, scan: Grid) -> Array:
    """648 rotations, one of which lies within about 25 degrees of any other. In 2D, the likely ones are all."""
    return likely_rotations(atlas, scan) if scan.planar else _between(atlas, scan, _tilted_cube_rotations())


def _between(atlas: Grid, scan: Grid, turns: Array) -> Array:
    """Rotations between voxel axes, as rotations between millimetres."""
    atlas_axes, scan_axes = (nearest_rotation(grid.affine[:3, :3] / grid.spacing) for grid in (atlas, scan))
    if np.linalg.det(atlas_axes) * np.linalg.det(scan_axes) < 0:
        atlas_axes = atlas_axes * [1, 1, -1]
    return np.asarray(scan_axes @ turns @ atlas_axes.T)


def _slab_axis(grid: Grid) -> int | None:
    """The axis across a single slice, thick slices or a thin stack, if there is one."""
    if grid.planar:
        return 0
    if grid.spacing.max() > _SLAB_RATIO * np.median(grid.spacing):
        return int(grid.spacing.argmax())
    return int(grid.extent.argmin()) if np.median(grid.extent) > _SLAB_RATIO * grid.extent.min() else None


@functools.cache
def _cube_rotations() -> Array:
    """The identity comes first."""
    orders, signs = itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
    turns = [np.eye(3)[list(order)] * sign for order, sign in itertools.product(orders, signs)]
    return np.array([turn for turn in turns if np.linalg.det(turn) > 0])


@functools.cache
def _tilted_cube_rotations() -> Array:
    """The least tilted come first."""
    lattice = sorted(itertools.product((0, -1, 1), repeat=3), key=np.count_nonzero)
    tilts = [about(np.radians(_TILT_DEGREES) * np.array(steps)) for steps in lattice]
    return np.array([turn @ tilt for tilt in tilts for turn in _cube_rotations()])
