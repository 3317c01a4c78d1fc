"""Before assessing, clean: removing the specks, and filling the holes, that no atlas has."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..data.atlas import Atlas
from ..geometry.grid import Array, Volume
from ..measures.pieces import cleaned
from .read import Target


def clean(target: Target, labels: Array, confidence: Array, atlases: Sequence[Atlas]) -> None:
    """In place, on the scan's whole grid. The mask and the exclusion maps still hold afterward.

    A voxel that changes gets the confidence that its old label lacked.
    """
    new = cleaned(Volume(labels, target.scan.grid), [atlas.labels for atlas in atlases], _cut_off(target))
    changed = new != labels
    if target.mask is not None:
        changed &= target.mask
    for label, excluded in target.exclusions.items():
        changed &= ~(excluded & (new == label))
    labels[changed] = new[changed]
    confidence[changed] = np.minimum(confidence[changed], 1 - confidence[changed])


def _cut_off(target: Target) -> Array:
    """Where the view of a structure ends: on the scan's faces, and outside the mask."""
    grid = target.scan.grid
    cut = np.zeros(grid.shape, bool) if target.mask is None else ~target.mask
    for axis in np.flatnonzero(grid.axes):
        np.moveaxis(cut, axis, 0)[[0, -1]] = True
    return cut
