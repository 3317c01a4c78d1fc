"""One intensity scale for all scanners."""

from __future__ import annotations

import numpy as np

from .grid import Array

_TAIL_PERCENT = 0.5
_SAMPLE_SIZE = 1_000_000
_OUTLIER_LIMIT = 100.0


def intensity_range(array: Array) -> tuple[float, float]:
    """The low and high end of the intensities, ignoring the extreme tails."""
    values = array.ravel()[:: 1 + 2 * (array.size // (2 * _SAMPLE_SIZE))]
    values = values[np.isfinite(values)].astype(np.float64)
    low, high = np.percentile(values, [_TAIL_PERCENT, 100 - _TAIL_PERCENT]) if values.size else (0, 0)
    if high <= low:  # nearly all of the image is padding
        finite = array[np.isfinite(array)]
        low, high = finite.min(), finite.max()
    return float(low), float(high)


def normalised(array: Array) -> Array:
    """Map `intensity_range` to 0..1 in float32. Values that are not finite become 0."""
    low, high = intensity_range(array)
    scaled = np.where(np.isfinite(array), (array.astype(np.float64) - low) / ((high - low) or 1.0), 0)
    return np.clip(scaled, -_OUTLIER_LIMIT, _OUTLIER_LIMIT).astype(np.float32)
