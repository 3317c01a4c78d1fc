"""The search for one pattern in one scan: the rotations to try, every shift at once by FFT, and refining to an affine.

No pose is ever mirrored, since that would swap left and right.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft

from ..geometry.grid import Array, Grid, transform_points, translation
from ..geometry.resample import inside, sample
from ..runtime.kernels import frozen, load_kernels
from .patterns import Features, Pattern, View

_IN_PLANE_STEPS = 24
_TILT_DEGREES = 30
_SLAB_RATIO = 2.0

Freedom = Literal["similarity", "affine"]

_STIFFNESS = {"similarity": 3.0, "affine": 0.05}
_SCALE_STIFFNESS = 0.02
_SCALES = (0.5, 2.0)
_MOST_STRETCH = 1.3  # along one axis, against the mean of all
_INVERTED_SHARE = 0.5
_LONGEST_STEP_VOXELS = 1.0
_CONVERGED_VOXELS = 0.04

# Where the entries of the Hessian and the gradient lie among the kernels' (9, 10) sums.
_SLOPE_PAIR = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
_BASIS_PAIR = np.array([[0, 1, 2, 3], [1, 4, 5, 6], [2, 5, 7, 8], [3, 6, 8, 9]])
_HESSIAN = (10 * _SLOPE_PAIR[:, None, :, None] + _BASIS_PAIR[:, None, :]).reshape(12, 12)
_GRADIENT = (10 * np.arange(6, 9)[:, None] + _BASIS_PAIR[3]).ravel()

_HEADER_SCALES = (1.0, 0.8, 1.25)
_FAR_SCALES = ((0.55, 0.67), (1.5, 1.8))
_MOST_TURNED_VOXELS = 100_000
_MOST_WORK = 100_000_000  # rotations times voxels
_SAME_DEGREES = 20
_SAME_VOLUME = 1.7  # as a ratio
_PROMISING_SHARE = 0.7


def nearest_rotation(linear: Array) -> Array:
    """Give the orthogonal factor of a 3 x 3 matrix's polar decomposition."""
    left, _, right = np.linalg.svd(linear)
    return np.asarray(left @ right)


def degrees_between(first: Array, second: Array) -> Array:
    """Give the angle of the rotation that takes one rotation to another; leading axes broadcast."""
    cosine = ((first * second).sum(axis=(-2, -1)) - 1) / 2
    return np.asarray(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def rotation_about(vector: Array) -> Array:
    """Give the rotation about a vector, by its length in radians (Rodrigues' formula)."""
    angle = float(np.linalg.norm(vector))
    cross = np.cross(np.eye(3), vector / (angle or 1))
    return np.asarray(np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross)


def likely_rotations(atlas: Grid, scan: Grid) -> Array:
    """List the (n, 3, 3) rotations from the atlas's millimetres to the scan's by which one protocol's scans differ.

    These are the 24 ways to lay the atlas's voxel axes along the scan's, and for slices and slabs the turns in their
    plane, every 15 degrees. They do not depend on the headers' directions, so a wrong header does no harm.
    """
    turns = [] if scan.planar else list(_cube_rotations())
    normals = _slab_axis(atlas), _slab_axis(scan)
    if normals[0] is not None and normals[1] is not None:
        steps = [
            rotation_about(np.eye(3)[normals[1]] * 2 * np.pi * k / _IN_PLANE_STEPS) for k in range(_IN_PLANE_STEPS)
        ]
        for side in (1,) if scan.planar else (1, -1):
            laid = next(turn for turn in _cube_rotations() if turn[normals[1], normals[0]] == side)
            turns += [step @ laid for k, step in enumerate(steps) if scan.planar or k % (_IN_PLANE_STEPS // 4)]
    return _between(atlas, scan, np.array(turns))


def all_rotations(atlas: Grid, scan: Grid) -> Array:
    """List 648 rotations, one of which lies within about 25 degrees of any other. In 2D, the likely ones are all."""
    return likely_rotations(atlas, scan) if scan.planar else _between(atlas, scan, _tilted_cube_rotations())


def _between(atlas: Grid, scan: Grid, turns: Array) -> Array:
    """Convert rotations between voxel axes to rotations between millimetres."""
    atlas_axes, scan_axes = (nearest_rotation(grid.affine[:3, :3] / grid.spacing) for grid in (atlas, scan))
    if np.linalg.det(atlas_axes) * np.linalg.det(scan_axes) < 0:
        atlas_axes = atlas_axes * [1, 1, -1]
    return np.asarray(scan_axes @ turns @ atlas_axes.T)


def _slab_axis(grid: Grid) -> int | None:
    """Give the axis across a single slice, thick slices or a thin stack, if there is one."""
    if grid.planar:
        return 0
    if grid.spacing.max() > _SLAB_RATIO * np.median(grid.spacing):
        return int(grid.spacing.argmax())
    return int(grid.extent.argmin()) if np.median(grid.extent) > _SLAB_RATIO * grid.extent.min() else None


@functools.cache
def _cube_rotations() -> Array:
    """List the 24 rotations of a cube, the identity first."""
    orders, signs = itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
    turns = [np.eye(3)[list(order)] * sign for order, sign in itertools.product(orders, signs)]
    return np.array([turn for turn in turns if np.linalg.det(turn) > 0])


@functools.cache
def _tilted_cube_rotations() -> Array:
    """List the cube's rotations at each of 27 tilts, the least tilted first."""
    lattice = sorted(itertools.product((0, -1, 1), repeat=3), key=np.count_nonzero)
    tilts = [rotation_about(np.radians(_TILT_DEGREES) * np.array(steps)) for steps in lattice]
    return np.array([turn @ tilt for tilt in tilts for turn in _cube_rotations()])


@dataclass(frozen=True, eq=False)
class Pose:
    """The point at `p` millimetres from a pattern's centre lies at `linear @ p + position` in the scan."""

    linear: Array
    position: Array
    score: float = 0.0

    @functools.cached_property
    def rotation(self) -> Array:
        return nearest_rotation(self.linear)

    @functools.cached_property
    def volume(self) -> float:
        """The factor by which volumes grow."""
        return abs(float(np.linalg.det(self.linear)))

    def scale(self, grid: Grid) -> float:
        """Give the mean factor by which lengths grow along a grid's axes."""
        return float(self.volume ** (1 / grid.axes.sum()))

    def carry(self, points: Array) -> Array:
        """Take (3, n) millimetres from the pattern's centre into the scan."""
        return np.asarray(self.linear @ points + self.position[:, None])

    def matrix(self, pattern: Pattern) -> Array:
        """Give the 4 x 4 matrix from the scan's millimetres to the atlas's."""
        back = np.eye(4)
        back[:3, :3] = np.linalg.inv(self.linear)
        return translation(pattern.centre) @ back @ translation(-self.position)


def odds(score: float) -> float:
    """Divide a score by what it lacks to 1. Unlike scores, odds compare by their ratio, for good and weak matches."""
    score = min(max(score, 1e-3), 0.95)
    return score / (1 - score)


def combined_score(contrast: Array, edges: Array) -> Array:
    """Average the two features' correlations. Inverted contrast is evidence too, though weaker."""
    return np.asarray((np.maximum(contrast, -_INVERTED_SHARE * contrast) + edges) / 2)


def correlations(view: View, scan: Features, linears: Array, positions: Array, stride: int = 1) -> Array:
    """Correlate both features at (k, 3, 3) and (k, 3) poses, on every `stride`-th point. Gives (k, 2).

    Each feature's correlation is `sum(w f m) / sqrt(sum(w f f) sum(w m m))`. The scan's `f` is zero where it is
    unknown, so a correlation counts by the root of the overlap, as its significance does.
    """
    points, weights, values = (
        frozen(view.points[:, ::stride]),
        frozen(view.weights[::stride]),
        frozen(view.values[::stride]),
    )
    matrices = _to_indices(scan, np.concatenate([linears, positions[..., None]], axis=-1))
    return np.asarray(load_kernels("registration").correlations(scan.channels, matrices, points, weights, values))


def _to_indices(scan: Features, placements: Array) -> Array:
    """Convert matrices [linear | position] that lead to the scan's millimetres into ones that lead to its indices."""
    matrices = scan.to_index[:, :3] @ placements
    matrices[..., 3] += scan.to_index[:, 3]
    return matrices.astype(np.float32)


def score_poses(pattern: Pattern, scan: Sequence[Features], poses: Sequence[Pose], first: int = 0) -> list[Pose]:
    """Give each pose its mean score over the views from the `first` on."""
    linears, positions = np.array([pose.linear for pose in poses]), np.array([pose.position for pose in poses])
    pairs = list(zip(pattern.views, scan, strict=True))[first:]
    each = [combined_score(*correlations(view, features, linears, positions).T) for view, features in pairs]
    return list(map(Pose, linears, positions, np.mean(each, axis=0).tolist()))


def refine_poses(view: View, scan: Features, poses: Sequence[Pose], freedom: Freedom, steps: int) -> list[Pose]:
    """Maximise the correlations by Gauss-Newton (Evangelidis and Psarakis, IEEE TPAMI 2008), with a prior on shape.

    The prior pulls a matrix toward the nearest rotation times a scale, and that scale weakly toward one. It settles
    what the images leave open, such as the stretch across a thin stack. Hard limits on the singular values follow.
    The poses step together, since numpy takes hardly longer over several small matrices than over one.
    """
    if not poses:
        return []
    first = int(scan.grid.planar)  # the first axis along which anything may move
    n = 3 - first
    # From the voxel slopes and the whole basis, to the millimetre slopes and the basis along those axes.
    conversion = scan.to_index[:, first:3].T[:, None, :, None] * np.eye(4)[first:, None]
    conversion = conversion.reshape(n * (n + 1), 12)
    damping = 0.01 * np.eye(n * (n + 1))
    placements = np.array([np.column_stack([pose.linear, pose.position]) for pose in poses])
    rotations = nearest_rotation(placements[:, first:, first:3])
    normal_sums = load_kernels("registration").normal_sums

    moving = np.arange(len(poses))
    for _ in range(steps):
        own = placements[moving]
        linears = own[:, first:, first:3]
        sums = normal_sums(scan.channels, _to_indices(scan, own), view.points, view.weights, view.values, view.pairs)
        hessians = conversion @ sums.take(_HESSIAN, axis=1) @ conversion.T
        gradients = conversion @ sums.take(_GRADIENT, axis=1)[..., None]
        strengths = hessians.trace(axis1=1, axis2=2)[:, None, None] / len(damping) + 1e-12

        priors, wanted = _shape_priors(linears, rotations, _STIFFNESS[freedom])
        step = np.linalg.solve(hessians + strengths * (priors + damping), gradients + strengths * view.radius * wanted)
        lengths = np.sqrt(np.square(step).sum(axis=(1, 2))) / scan.voxel
        step = step.reshape(-1, n, n + 1) / np.maximum(lengths / _LONGEST_STEP_VOXELS, 1)[:, None, None]
        linears[...], rotations = _plausible(linears + step[..., :n] / view.radius)
        own[:, first:, 3] += step[..., n]
        placements[moving] = own
        moving, rotations = moving[lengths >= _CONVERGED_VOXELS], rotations[lengths >= _CONVERGED_VOXELS]
        if not len(moving):
            break
    return [Pose(placement[:, :3], placement[:, 3]) for placement in placements]


def _shape_priors(linears: Array, rotations: Array, stiffness: float) -> tuple[Array, Array]:
    """Give the priors' Hessians and pulls, on the rows of [linear | position] laid end to end. Turning is free."""
    count, n, _ = linears.shape
    turn, excess = np.zeros((2, count, n, n + 1))
    turn[..., :n] = rotations
    excess[..., :n] = rotations - linears
    along = turn.reshape(count, -1, 1)
    scaling = along * along.swapaxes(1, 2) / n
    # The change D is a strain to the extent that R' D is symmetric: the projection is (D + R D' R) / 2.
    strain = (
        _linear_part(n) + (turn[:, :, None, None] * turn.swapaxes(1, 2)[:, None, :, :, None]).reshape(scaling.shape)
    ) / 2
    penalties = stiffness * strain + (_SCALE_STIFFNESS - stiffness) * scaling
    return penalties, penalties @ excess.reshape(along.shape)


@functools.cache
def _linear_part(n: int) -> Array:
    """Give the projection of a pose's parameters that leaves out its position."""
    return np.diag(np.tile([1.0] * n + [0.0], n))


def _plausible(linears: Array) -> tuple[Array, Array]:
    """Give the nearest matrices that do not mirror and keep the limits on scale and stretch, and their rotations."""
    left, stretches, right = np.linalg.svd(linears)
    left[..., -1] *= np.where(np.linalg.det(linears) < 0, -1, 1)[..., None]
    mean = stretches.sum(axis=-1, keepdims=True) / stretches.shape[-1]
    allowed = mean.clip(*_SCALES) * (stretches / mean).clip(1 / _MOST_STRETCH, _MOST_STRETCH)
    return left * allowed[..., None, :] @ right, left @ right


def displaced(pose: Pose, points: Array, shifts: Array, planar: bool) -> Pose:
    """Fit a plausible pose, by least squares, to shifting (3, n) points and then carrying them by this one."""
    first = int(planar)
    basis = np.vstack([points[first:], np.ones(points.shape[1])])
    change = np.einsum("in,jn->ij", shifts, basis) @ np.linalg.pinv(np.einsum("in,jn->ij", basis, basis))
    linear = pose.linear.copy()
    linear[first:, first:] = _plausible((linear[:, first:] + linear @ change[:, :-1])[first:])[0]
    return Pose(linear, pose.position + pose.linear @ change[:, -1])


def poses_at(
    rotations: Array,
    pattern: Pattern,
    scan: Sequence[Features],
    scales: Sequence[float] = _HEADER_SCALES,
    keep: int = 3,
) -> list[Pose]:
    """Find the best few poses that start from one rotation or a few, anywhere in the scan, best first."""
    linears = at_scales(rotations.reshape(-1, 3, 3), scales, scan[0].grid.planar)
    starts = []
    for level in range(1, len(scan)):
        peaks = correlation_peaks(pattern, scan[level], level, linears, count=3)
        starts += [(level, pose) for pose in _high_peaks(distinct(peaks, scan[level], 3 if level == 1 else 2))]
    return refine_starts(pattern, scan, starts, keep)


def resized_poses(rotation: Array, pattern: Pattern, scan: Sequence[Features]) -> list[Pose]:
    """Find the best poses that start far smaller than the atlas, and the best that start far larger."""
    linears = (at_scales(rotation[None], scales, scan[0].grid.planar) for scales in _FAR_SCALES)
    return [pose for some in linears for pose in _turned_poses(pattern, scan, some, tried=2)]


def likely_poses(pattern: Pattern, scan: Sequence[Features], grid: Grid) -> list[Pose]:
    """Find the best few poses that start from the likely rotations. `grid` is the scan's own."""
    return _turned_poses(pattern, scan, likely_rotations(pattern.grid, grid), tried=4)


def any_poses(pattern: Pattern, scan: Sequence[Features], grid: Grid) -> list[Pose]:
    """Find the best few poses that start from any rotation."""
    turned = all_rotations(pattern.grid, grid)
    if grid.planar:
        turned = at_scales(turned, _HEADER_SCALES[1:], planar=True)
    # In a scan that is far larger than the pattern, only as many as can be afforded.
    turned = turned[: _MOST_WORK // scan[_turning_level(scan)].grid.size]
    return _turned_poses(pattern, scan, turned, tried=16)


def _turned_poses(pattern: Pattern, scan: Sequence[Features], linears: Array, tried: int) -> list[Pose]:
    """Find the best few poses that start from any of (k, 3, 3) matrices. The `tried` best starts are refined."""
    level = _turning_level(scan)
    peaks = distinct(correlation_peaks(pattern, scan[level], level, linears, count=1), scan[level], tried)
    return refine_starts(pattern, scan, [(level, pose) for pose in peaks], keep=3)


def _turning_level(scan: Sequence[Features]) -> int:
    """Give the finest level but one on which many rotations can be afforded, or else the coarsest."""
    levels = [level for level in range(1, len(scan)) if scan[level].grid.size <= _MOST_TURNED_VOXELS]
    return levels[0] if levels else len(scan) - 1


def _high_peaks(peaks: Sequence[Pose]) -> list[Pose]:
    """Give the first peak, and those that are at least half as high."""
    return [peaks[0], *(peak for peak in peaks[1:] if peak.score > peaks[0].score / 2)]


def at_scales(rotations: Array, scales: Sequence[float], planar: bool) -> Array:
    """Give each rotation at each scale."""
    return np.concatenate([rotations * [1 if planar else scale, scale, scale] for scale in scales])


def refine_starts(
    pattern: Pattern, scan: Sequence[Features], starts: Sequence[tuple[int, Pose]], keep: int
) -> list[Pose]:
    """Refine each start from its level down as a similarity, and then the best few as affines."""
    rough: list[Pose] = []
    for level in range(len(scan) - 1, 0, -1):
        rough += [pose for first, pose in starts if first == level]
        rough = refine_poses(pattern.views[level], scan[level], rough, "similarity", 8)
    best = distinct(score_poses(pattern, scan, rough, first=1), scan[1], keep)
    promising = [best[0], *(pose for pose in best[1:] if pose.score > _PROMISING_SHARE * best[0].score)]
    fine = refine_poses(pattern.views[0], scan[0], promising, "affine", 10)
    # Keep the best rejected pose, unrefined, as a baseline for what chance achieves.
    fine += best[len(promising) :][:1]
    return distinct(score_poses(pattern, scan, fine), scan[1], keep)


def distinct(poses: Sequence[Pose], scan: Features, count: int) -> list[Pose]:
    """Keep the best `count` poses, leaving out any that nearly repeats a better one."""
    near = 1.5 * scan.voxel
    kept: list[Pose] = []
    for pose in sorted(poses, key=lambda pose: -pose.score):
        twins = (other for other in kept if np.linalg.norm(other.position - pose.position) < near)
        twins = (other for other in twins if 1 / _SAME_VOLUME < other.volume / pose.volume < _SAME_VOLUME)
        if all(degrees_between(other.rotation, pose.rotation) > _SAME_DEGREES for other in twins):
            kept.append(pose)
        if len(kept) == count:
            break
    return kept


def correlation_peaks(pattern: Pattern, scan: Features, level: int, linears: Array, count: int) -> list[Pose]:
    """Find, for each matrix, the `count` shifts at which the pattern's features correlate best with the scan's.

    The score is `sum(w f m) / sum((w m)^2)`, so that scales compare. What is blank or out of view adds nothing.
    """
    view, grid = pattern.views[level], scan.grid
    to_index = scan.to_index[:, :3]
    reached = (to_index @ linears).astype(np.float32) @ view.points[:, ::3]
    lows, highs = np.floor(reached.min(axis=2)).astype(int), np.ceil(reached.max(axis=2)).astype(int)
    widths = (highs - lows + 1).max(axis=0)
    # Less padding than the pattern is wide: only the faint rim wraps round, and only when it is far off the scan.
    lengths = np.maximum(np.array(grid.shape) + (0.6 * widths).astype(int), widths)
    shape = [fft.next_fast_len(int(n), real=True) if spans else 1 for n, spans in zip(lengths, grid.axes, strict=True)]
    spectrum = fft.rfftn(np.moveaxis(scan.values[..., 0], -1, 0), shape, axes=(1, 2, 3))
    to_template = np.linalg.inv(view.template.grid.affine)

    peaks = []
    for linear, low, high in zip(linears, lows * grid.axes, highs * grid.axes, strict=True):
        placing = np.eye(4)
        placing[:3, :3] = np.linalg.inv(to_index @ linear)
        placing[:3, 3] = pattern.centre + placing[:3, :3] @ low
        indices = transform_points(to_template @ placing, np.indices(tuple(high - low + 1), np.float32, sparse=True))
        turned = sample(view.template.array, indices) * inside(indices, view.template.grid.shape)
        products = fft.irfftn(spectrum * _padded_spectrum(turned, shape).conj(), shape, axes=(1, 2, 3))
        score = combined_score(*products) / (np.square(turned).sum(dtype=np.float64) + 1e-9).astype(np.float32)
        for _ in range(count):
            peak = np.array(np.unravel_index(score.argmax(), shape))
            margin = (np.array(shape) - grid.shape) // 2
            centre = (peak - low + margin) % shape - margin
            peaks.append(Pose(linear, transform_points(grid.affine, centre), float(score[tuple(peak)])))
            score[np.ix_(*[np.arange(p - 2, p + 3) % n for p, n in zip(peak, shape, strict=True)])] = -np.inf
    return [pose for pose in peaks if np.isfinite(pose.score)]


def _padded_spectrum(values: Array, shape: Sequence[int]) -> Array:
    """Do `rfftn` over the last three axes, padding each only when its turn comes, which spares rows of zeros."""
    along_x = fft.rfft(values, shape[2], axis=3)
    return np.asarray(fft.fft(fft.fft(along_x, shape[1], axis=2), shape[0], axis=1))
