"""How alike the scans of a cohort are, at one affine registration each."""

from __future__ import annotations

import numpy as np

from ..data.atlas import Atlas
from ..geometry.grid import Array, Grid, Volume
from ..geometry.resample import index_field, inside, resample
from .similarity import local_contrast

_THUMBNAIL_VOXELS = 20_000


def thumbnail_grid(reference: Atlas) -> Grid:
    """A coarse grid around the reference's labels."""
    focus = reference.labels.grid.crop(reference.focus())
    return focus.with_spacing(focus.spacing_for(_THUMBNAIL_VOXELS))


def thumbnail(image: Volume, to_reference: Array, grid: Grid) -> Array:
    """A unit vector of the image's local contrast on the grid. The product of two is their correlation."""
    matrix = np.linalg.inv(to_reference)
    contrast = local_contrast(resample(image, grid, matrix).array.clip(0, 1), 3)
    contrast *= inside(index_field(image.grid, grid, matrix), image.grid.shape)
    return contrast.ravel() / max(float(np.linalg.norm(contrast.astype(np.float64))), 1e-9)


def likeness(thumbnails: list[Array]) -> Array:
    """The correlation of each thumbnail with each."""
    vectors = np.array(thumbnails, np.float64)
    return (vectors @ vectors.T).round(8)  # the last digits depend on how the product is threaded


def worth_tracing(alike: Array, served: Array) -> list[tuple[int, float, int]]:
    """Greedy facility location: each scan in turn, its gain, and how many others it would serve best.

    A scan is served as well as its most similar traced scan is like it. A candidate's gain is how much
    better it would serve the others, on average. Its service to itself counts only as much as a typical
    neighbour's, or an odd scan that resembles nothing would come first.
    """
    alike, served = alike.copy(), served.copy()
    np.fill_diagonal(alike, 0)
    np.fill_diagonal(alike, alike.max(axis=1))
    waiting, ranking = np.ones(len(alike), bool), []
    while waiting.any():
        gains = np.maximum(alike - served, 0) * waiting
        best = int(np.argmax(np.where(waiting, gains.sum(axis=1) - 1e-6 * served, -np.inf)))
        waiting[best] = False
        ranking.append((best, float(gains[best].mean()), int(np.count_nonzero(gains[best] * waiting))))
        served = np.maximum(served, alike[best])
    return ranking
