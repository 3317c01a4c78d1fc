"""A first guess that needs neither origins nor fields of view to agree."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ..geometry.grid import Array, Grid, Volume, translation
from ..geometry.resample import index_field, inside, resample

_SMALLER_VOXELS = 16**3
_LARGER_VOXELS = 64**3
_LEAST_OVERLAP = 0.3


def starting_points(fixed: Volume, moving: Volume) -> list[Array]:
    """Translations worth trying: the best of all shifts, and centre on centre if that is another."""
    grids = (fixed.grid, moving.grid)
    spacing = max(
        min(grid.spacing_for(_SMALLER_VOXELS) for grid in grids),
        max(grid.spacing_for(_LARGER_VOXELS) for grid in grids),
    )
    searched, centred = _best_shift(fixed, moving, spacing), moving.grid.centre - fixed.grid.centre
    alike = np.linalg.norm(searched - centred) < 2 * spacing
    return [translation(shift) for shift in ([searched] if alike else [searched, centred])]


def _best_shift(fixed: Volume, moving: Volume, spacing: float) -> Array:
    """Masked normalised cross-correlation of every shift at once, in the Fourier domain."""
    (f, f_mask, f_origin), (m, m_mask, m_origin) = _upright(fixed, spacing), _upright(moving, spacing)
    shape = [fft.next_fast_len(a + b - 1, real=True) for a, b in zip(f.shape, m.shape, strict=True)]
    fs = [fft.rfftn(f_mask * f**power, shape).conj() for power in range(3)]
    ms = [fft.rfftn(m_mask * m**power, shape) for power in range(3)]

    def moment(f_power: int, m_power: int) -> Array:
        return np.asarray(fft.irfftn(fs[f_power] * ms[m_power], shape))

    count, f_sum, m_sum = np.maximum(moment(0, 0), 1), moment(1, 0), moment(0, 1)
    floor = 1e-4 * count
    variances = np.maximum(moment(2, 0) - f_sum**2 / count, floor) * np.maximum(moment(0, 2) - m_sum**2 / count, floor)
    overlap = count / count.max()
    # A small overlap correlates well by chance, so it counts for less.
    score = (moment(1, 1) - f_sum * m_sum / count) / np.sqrt(variances) * np.sqrt(overlap) * (overlap > _LEAST_OVERLAP)
    peak = np.array(np.unravel_index(score.argmax(), score.shape))
    return np.asarray(m_origin - f_origin + spacing * np.where(peak < m.shape, peak, peak - shape))


def _upright(volume: Volume, spacing: float) -> tuple[Array, Array, Array]:
    """The volume on a coarse grid along the patient's axes, its field of view there, and the origin."""
    extent = np.ptp(volume.grid.corners(), axis=1)
    shape = (extent / spacing + 1e-6).astype(int) + 1
    origin = volume.grid.centre - (shape - 1) * spacing / 2
    grid = Grid(tuple(shape.tolist()), translation(origin) @ np.diag([spacing, spacing, spacing, 1]))
    mask = inside(index_field(volume.grid, grid), volume.grid.shape)
    return resample(volume, grid).array.astype(np.float64), mask.astype(np.float64), origin
