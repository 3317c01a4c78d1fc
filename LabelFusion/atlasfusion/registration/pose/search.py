"""The search of one pattern in one scan: every shift at once by FFT, for each rotation and scale."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft

from ...geometry.grid import Array, Grid, transform_points
from ...geometry.resample import inside, sample
from .features import Features
from .fit import Pose, combined, refined, scored
from .pattern import Pattern
from .rotations import all_rotations, degrees_between, likely_rotations

_HEADER_SCALES = (1.0, 0.8, 1.25)
_FAR_SCALES = (0.55, 0.67, 1.5, 1.8)
_MOST_TURNED_VOXELS = 100_000
_MOST_WORK = 100_000_000  # rotations times voxels
_SAME_DEGREES = 20
_HOPEFUL_SHARE = 0.7


def upright_poses(pattern: Pattern, scan: Sequence[Features]) -> list[Pose]:
    """The best few poses that start from the headers' rotation, best first."""
    return poses_at(np.eye(3), pattern, scan)


def poses_at(rotation: Array, pattern: Pattern, scan: Sequence[Features]) -> list[Pose]:
    """The best few poses that start from one rotation, anywhere in the scan, best first."""
    linears = scaled(rotation[None], _HEADER_SCALES, scan[0].grid.planar)
    starts = []
    for level in range(1, len(scan)):
        peaks = correlation_peaks(pattern, scan[level], level, linears, count=3)
        starts += [(level, pose) for pose in _promising(distinct(peaks, scan[level], 3 if level == 1 else 2))]
    return polished(pattern, scan, starts, keep=3)


def likely_poses(pattern: Pattern, scan: Sequence[Features], grid: Grid) -> list[Pose]:
    """The best few poses that start from the likely rotations. `grid` is the scan's own."""
    return _turned_poses(pattern, scan, likely_rotations(pattern.grid, grid), tried=4)


def any_poses(pattern: Pattern, scan: Sequence[Features], grid: Grid) -> list[Pose]:
    """The best few poses that start from any rotation, or from a far larger or smaller size."""
    turned = all_rotations(pattern.grid, grid)
    if grid.planar:
        turned = scaled(turned, _HEADER_SCALES[1:], planar=True)
    # In a scan that is far larger than the pattern, only as many as can be afforded.
    turned = turned[: _MOST_WORK // scan[_turning_level(scan)].grid.size]
    resized = scaled(np.eye(3)[None], _FAR_SCALES, grid.planar)
    return _turned_poses(pattern, scan, np.concatenate([turned, resized]), tried=16)


def _turned_poses(pattern: Pattern, scan: Sequence[Features], linears: Array, tried: int) -> list[Pose]:
    """The best few poses that start from any of (k, 3, 3) matrices. The `tried` best starts are refined."""
    level = _turning_level(scan)
    peaks = distinct(correlation_peaks(pattern, scan[level], level, linears, count=1), scan[level], tried)
    return polished(pattern, scan, [(level, pose) for pose in peaks], keep=3)


def _turning_level(scan: Sequence[Features]) -> int:
    """The finest level but one on which many rotations can be afforded, or else the coarsest."""
    levels = [level for level in range(1, len(scan)) if scan[level].grid.size <= _MOST_TURNED_VOXELS]
    return levels[0] if levels else len(scan) - 1


def _promising(peaks: Sequence[Pose]) -> list[Pose]:
    """The first peak, and those that are at least half as high."""
    return [peaks[0], *(peak for peak in peaks[1:] if peak.score > peaks[0].score / 2)]


def scaled(rotations: Array, scales: Sequence[float], planar: bool) -> Array:
    """Each rotation at each scale."""
    return np.concatenate([rotations * [1 if planar else scale, scale, scale] for scale in scales])


def polished(pattern: Pattern, scan: Sequence[Features], starts: Sequence[tuple[int, Pose]], keep: int) -> list[Pose]:
    """Refine each start from its level down as a similarity, and then the best few as affines."""
    rough = []
    for first, pose in starts:
        for level in range(first, 0, -1):
            pose = refined(pattern.views[level], scan[level], pose, "similarity", 8)
        rough.append(scored(pattern, scan, pose, first=1))
    best = distinct(rough, scan[1], keep)
    hopeful = [best[0], *(pose for pose in best[1:] if pose.score > _HOPEFUL_SHARE * best[0].score)]
    fine = [refined(pattern.views[0], scan[0], pose, "affine", 10) for pose in hopeful]
    # The best of the hopeless is kept as it is, to show what chance achieves.
    fine += best[len(hopeful) :][:1]
    return distinct([scored(pattern, scan, pose) for pose in fine], scan[1], keep)


def distinct(poses: Sequence[Pose], scan: Features, count: int) -> list[Pose]:
    """The best few, without those that are nearly a better one."""
    near = 1.5 * scan.voxel
    kept: list[Pose] = []
    for pose in sorted(poses, key=lambda pose: -pose.score):
        twins = (other for other in kept if np.linalg.norm(other.position - pose.position) < near)
        if all(degrees_between(other.rotation, pose.rotation) > _SAME_DEGREES for other in twins):
            kept.append(pose)
        if len(kept) == count:
            break
    return kept


def correlation_peaks(pattern: Pattern, scan: Features, level: int, linears: Array, count: int) -> list[Pose]:
    """For each matrix, the `count` shifts at which the pattern's weighted features correlate best with the scan's.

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
        score = combined(*products) / (np.square(turned).sum(dtype=np.float64) + 1e-9).astype(np.float32)
        for _ in range(count):
            peak = np.array(np.unravel_index(score.argmax(), shape))
            margin = (np.array(shape) - grid.shape) // 2
            centre = (peak - low + margin) % shape - margin
            peaks.append(Pose(linear, transform_points(grid.affine, centre), float(score[tuple(peak)])))
            score[np.ix_(*[np.arange(p - 2, p + 3) % n for p, n in zip(peak, shape, strict=True)])] = -np.inf
    return [pose for pose in peaks if np.isfinite(pose.score)]


def _padded_spectrum(values: Array, shape: Sequence[int]) -> Array:
    """As `rfftn` over the last three axes, but each is padded only when its turn comes, which spares rows of zeros."""
    along_x = fft.rfft(values, shape[2], axis=3)
    return np.asarray(fft.fft(fft.fft(along_x, shape[1], axis=2), shape[0], axis=1))
