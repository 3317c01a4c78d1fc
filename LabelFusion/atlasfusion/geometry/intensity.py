"""One intensity scale for all scanners, and telling blank from anatomy."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .filters import maximum_filter, minimum_filter
from .grid import Array

_TAIL_PERCENT = 0.5
_MOST_TAIL_OF_ANATOMY = 2.0  # percent
_SAMPLE_SIZE = 300_000
_CHUNK_VOXELS = 100_000
_OUTLIER_LIMIT = 100.0
_LEAST_BORDER_SHARE = 0.1
_LEAST_GREY_LEVELS = 32
_PADDING_GAPS = (0.15, 0.3)
_GREY_FILL = 0.1
_FAR_ABOVE = 4.0
_RANKS = 33
_GREY_LEVELS = 16384
BLACK = 1e-4


def intensity_range(array: Array) -> tuple[float, float]:
    """Give the low and high end of the intensities, ignoring the extreme tails and any padding."""
    return _percentile_range(_without_padding(array))


def normalised(array: Array) -> Array:
    """Map `intensity_range` to 0..1 in float32. Padding, and values that are not finite, become black."""
    array = _without_padding(array)
    low, high = _percentile_range(array)
    scaled = np.empty(array.shape, np.float32)
    exact: type[np.floating] = np.float32 if array.dtype.kind != "f" and array.itemsize <= 2 else np.float64
    for rows in _chunks(array):
        values = (array[rows].astype(exact) - low) / ((high - low) or 1.0)
        if array.dtype.kind == "f":
            values[~np.isfinite(values)] = 0
        np.clip(values, -_OUTLIER_LIMIT, _OUTLIER_LIMIT, out=scaled[rows])
    return scaled


def half_equalised(image: Array) -> Array:
    """Give the mean of an image in 0..1 and its ranks among the voxels that are not black.

    It spreads the common intensities, so that soft tissue in a CT counts beside the bone.
    """
    some = image.ravel()[:: 1 + 2 * (image.size // 100_000)]
    shown = np.sort(some[some > BLACK])
    if not shown.size:
        return image
    ranks = np.linspace(0, 1, _RANKS)
    quantiles = shown[np.rint(ranks * (shown.size - 1)).astype(int)] + 1e-6 * ranks  # so that they rise strictly
    levels = np.linspace(0, 1, _GREY_LEVELS + 1)
    table = ((levels + np.interp(levels, quantiles, ranks)) / 2).astype(np.float32)
    equalised = np.empty(image.shape, np.float32)
    for rows in _chunks(image):
        table.take((image[rows] * _GREY_LEVELS + 0.5).astype(np.intp), out=equalised[rows], mode="clip")
    return equalised


def _chunks(array: Array) -> list[slice]:
    """Divide the first axis into parts that stay in the processor's cache."""
    rows = max(1, _CHUNK_VOXELS * len(array) // array.size)
    return [slice(start, start + rows) for start in range(0, len(array), rows)]


def blank(image: Array) -> Array:
    """Find where a normalised (z, y, x) image is black throughout 3 voxels each way, and open to the border.

    That is what skull stripping, a mask, defacing and padding leave. A black cavity within the anatomy is not blank.
    """
    black = image <= BLACK
    if not _border(black).mean() > _LEAST_BORDER_SHARE / 5:
        return np.zeros_like(black)
    pieces, count = ndimage.label(minimum_filter(black, 3))
    outer = np.zeros(count + 1, bool)
    outer[_border(pieces)] = True
    outer[0] = False
    return np.asarray(maximum_filter(outer[pieces], 3))


def _percentile_range(array: Array) -> tuple[float, float]:
    values = array.ravel()[:: 1 + 2 * (array.size // (2 * _SAMPLE_SIZE))]
    values = values[np.isfinite(values)].astype(np.float64)
    low = high = 0.0
    if values.size:
        low = float(np.percentile(values, _TAIL_PERCENT))
        # In an image that is nearly all blank, the usual tail would be much of the anatomy.
        tail = min(_TAIL_PERCENT, _MOST_TAIL_OF_ANATOMY * float(np.mean(values > low)))
        high = float(np.percentile(values, 100 - tail))
    if high <= low:  # nearly all of the image is padding
        finite = array[np.isfinite(array)]
        low, high = finite.min(), finite.max()
    return float(low), float(high)


def _border(array: Array) -> Array:
    """Give the values on the faces of an array. A single slice has only its rim."""
    faces = [array.take([0, -1], axis).ravel() for axis, length in enumerate(array.shape) if length > 1]
    return np.concatenate(faces) if faces else array.ravel()


def _without_padding(array: Array) -> Array:
    """Set padding to the darkest real value; the array itself if it has none.

    Padding is one value that fills much of the border, and is neither black nor white: it lies far beyond all real
    values, as outside a CT's reconstruction circle, or amid them, as around a masked and z-scored scan.
    """
    values, counts = np.unique(_border(array), return_counts=True)
    fill = values[counts.argmax()]
    if counts.max() < _LEAST_BORDER_SHARE * counts.sum() or not np.isfinite(fill):
        return array
    step = max(1, round((array.size / _SAMPLE_SIZE) ** (1 / array.ndim)))
    some = array[(slice(None, None, step),) * array.ndim]
    flat = minimum_filter(some == fill, 3)
    # Two voxels around it may be a blend of both, if the scan was resampled.
    real = some[~maximum_filter(flat, 7) & (some != fill) & np.isfinite(some)].astype(np.float64)
    if flat.mean() < _TAIL_PERCENT / 100 or len(np.unique(real[:: 1 + real.size // 20_000])) < _LEAST_GREY_LEVELS:
        return array
    darkest, low, high = np.percentile(real, [0.01, _TAIL_PERCENT, 100 - _TAIL_PERCENT])
    gap = (darkest - float(fill)) / ((high - low) or np.inf)
    if gap > _PADDING_GAPS[0]:
        # By degrees, so that two scans on either side of a threshold do not get different scales.
        floor = np.interp(gap, _PADDING_GAPS, [float(fill), darkest])
        return np.maximum(array, floor, dtype=np.result_type(array, np.float32))
    level = (float(fill) - low) / ((high - low) or np.inf)
    if _GREY_FILL < level < 1 - _GREY_FILL or level > _FAR_ABOVE:
        padding = maximum_filter(minimum_filter(array == fill, 3), 3)
        return np.where(padding, low, array)
    return array
