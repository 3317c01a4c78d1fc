"""A picture of one result: outlines on three views, and beneath them its doubtful voxels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ....geometry.grid import Array, Grid, bounding_box, grow, is_empty, whole

_SIDE = 280
_DOUBT = np.array([1.0, 0.45, 0.0])


def snapshot(grey: Array, layers: Array, confidence: Array, grid: Grid, colors: Sequence[Sequence[float]]) -> Array:
    """An RGB picture in radiological orientation. `layers` count from 1 through `colors`; `grey` is in 0..1."""
    labelled = layers.max(axis=0) > 0
    box = bounding_box(labelled)
    box = whole(grid.shape) if is_empty(box) else grow(box, max(s.stop - s.start for s in box) // 10 + 6, grid.shape)
    pixel = float(grid.crop(box).extent[grid.axes].max()) / _SIDE
    palette = np.array([(0, 0, 0), *colors])
    views = []
    for axis in range(1 if grid.planar else 3):
        plane = [other for other in range(3) if other != axis]
        cut = list(box)
        fullest = box[axis].start + int(labelled[box].sum(axis=tuple(plane)).argmax())
        cut[axis] = slice(fullest, fullest + 1)
        centred = (np.indices((_SIDE, _SIDE)) - (_SIDE - 1) / 2) * pixel
        centred[0] *= 1 if axis == 0 else -1  # superior is up
        at = [c / grid.spacing[a] + (box[a].stop - box[a].start - 1) / 2 for c, a in zip(centred, plane, strict=True)]

        def shown(volume: Array, order: int, cut: list[slice] = cut, axis: int = axis, at: list[Array] = at) -> Array:
            picture = volume[tuple(cut)].squeeze(axis)
            return np.asarray(ndimage.map_coordinates(picture, at, order=order, mode="grid-constant"))

        plain = np.repeat(shown(grey, 1).clip(0, 1)[..., None], 3, axis=2)
        outlined = plain.copy()
        for layer in layers:
            labels = shown(layer, 0)
            edge = (ndimage.maximum_filter(labels, 5) != ndimage.minimum_filter(labels, 5)) & (labels > 0)
            outlined[edge] = palette[labels[edge]]
        doubt = (2 * shown(1 - confidence, 0)).clip(0, 1)[..., None]
        views.append(np.pad(np.vstack([outlined, plain * (1 - doubt) + _DOUBT * doubt]), ((0, 0), (2, 2), (0, 0))))
    return (np.hstack(views) * 255).round().astype(np.uint8)
