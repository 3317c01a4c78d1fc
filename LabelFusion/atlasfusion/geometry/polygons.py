"""Filling the closed contours of one plane. Points are (2, n): rows, then columns, counted at the pixels' centres."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .grid import Array

_EDGES_AT_ONCE = 4096
_WITHIN = 0.9
"""A contour is a hole if this share of it lies in what larger contours have filled."""
_ON_CENTRE = 0.02


def filled(polygons: Sequence[Array], shape: tuple[int, ...], exclusive: bool = False) -> Array:
    """Mark the pixels whose centres are inside (DICOM PS3.3, section C.8.8.6.3).

    A contour within another is a hole, and one within a hole is an island. Contours that merely overlap are joined,
    unless they are `exclusive`: then a pixel is inside if an odd number of them hold it.
    """
    mask = np.zeros(shape, bool)
    distinct = polygons if exclusive else {polygon.tobytes(): polygon for polygon in polygons}.values()
    for polygon in sorted(distinct, key=_area, reverse=True):
        low = np.clip(np.ceil(polygon.min(axis=1)), 0, shape).astype(int)
        high = np.clip(np.ceil(polygon.max(axis=1)), 0, shape).astype(int)
        own = _even_odd(polygon - low[:, None], *(high - low).tolist())
        part = mask[low[0] : high[0], low[1] : high[1]]
        if exclusive:
            part ^= own
        elif own.any():
            part[own] = part[own].mean() < _WITHIN
    return mask


def _area(polygon: Array) -> float:
    """Compute |sum(r[i] c[i-1] - c[i] r[i-1])| / 2, the shoelace formula."""
    rows, columns = polygon
    return float(abs(rows @ np.roll(columns, 1) - columns @ np.roll(rows, 1)) / 2)


def _even_odd(polygon: Array, rows: int, columns: int) -> Array:
    """Mark the centres to whose left the polygon crosses their row an odd number of times.

    A centre on an edge counts for one side only, so touching polygons share no pixel, and a keyhole leaves no trace.
    """
    crossings = np.zeros((rows, columns + 1), np.uint8)
    following = np.roll(polygon, -1, axis=1)
    downward = polygon[0] <= following[0]
    tops = np.where(downward, polygon, following)
    bottoms = np.where(downward, following, polygon)
    for start in range(0, polygon.shape[1], _EDGES_AT_ONCE):
        top = tops[:, start : start + _EDGES_AT_ONCE]
        bottom = bottoms[:, start : start + _EDGES_AT_ONCE]
        first, stop = np.clip(np.ceil([top[0], bottom[0]]), 0, rows).astype(int)
        edge, step = _edges_and_steps(stop - first)
        row = first[edge] + step
        along = (row - top[0, edge]) / (bottom[0, edge] - top[0, edge])
        column = top[1, edge] + along * (bottom[1, edge] - top[1, edge])
        np.add.at(crossings, (row, np.clip(np.ceil(column), 0, columns).astype(int)), 1)
    return np.cumsum(crossings[:, :-1], axis=1, dtype=np.uint8) % 2 == 1


def _edges_and_steps(counts: Array) -> tuple[Array, Array]:
    """Number the steps along all edges. Counts (2, 3) give the edges (0, 0, 1, 1, 1) and the steps (0, 1, 0, 1, 2)."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def are_pixel_chains(polygons: Sequence[Array]) -> bool:
    """Tell whether they run from centre to centre of a mask's outermost pixels, as OpenCV's contours do.

    Those pixels belong to the mask, though half of each lies outside the polygon. Such a chain moves only along rows,
    columns and diagonals. Without any diagonal it could as well be a rectangle that is meant as it is drawn.
    """
    has_diagonal = False
    for polygon in polygons:
        centres = np.round(polygon)
        down, across = np.abs(np.roll(centres, -1, axis=1) - centres)
        diagonal = (down > 0) & (across > 0)
        if np.abs(polygon - centres).max() > _ON_CENTRE or (down != across)[diagonal].any():
            return False
        has_diagonal |= bool(diagonal.any())
    return has_diagonal


def filled_chains(polygons: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """As `filled`, with the pixels on the chains themselves."""
    chains = [np.round(polygon) for polygon in polygons]
    mask = filled(chains, shape, exclusive=True)
    for chain in chains:
        moves = np.roll(chain, -1, axis=1) - chain
        edge, step = _edges_and_steps(np.clip(np.abs(moves).max(axis=0), 1, 2 * max(shape)).astype(int))
        rows, columns = (chain[:, edge] + np.sign(moves[:, edge]) * step).astype(int)
        seen = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
        mask[rows[seen], columns[seen]] = True
    return mask
