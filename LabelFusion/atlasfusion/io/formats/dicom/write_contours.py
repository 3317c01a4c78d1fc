"""The outlines of a mask on one slice, as polygons that every reader fills in the same way."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ....geometry.grid import Array

# As (row, column) steps. Each is a left turn from the one before, with rows running down the page.
_DOWN, _RIGHT, _UP, _LEFT = range(4)
_STEPS = ((1, 0), (0, 1), (-1, 0), (0, -1))
_LEFT_STRAIGHT_RIGHT = (1, 0, 3)

Edge = tuple[int, int, int]
"""A row, a column and a heading: one pixel's side, from the corner at the top left of that row and column."""


def outlines(mask: Array) -> list[Array]:
    """One polygon for each piece of a 2D mask, as (corners, 2) of row and column, counted at the pixels' centres.

    A polygon runs along the pixels' sides, so it has the piece's exact area and passes through no centre.
    Readers disagree on whether a contour within another is a hole. So each hole is joined to the outside by a
    channel without width: the keyhole technique of DICOM PS3.3, section C.8.8.6.3.
    """
    padded = np.pad(mask > 0, 1)
    edges = {*_boundary(padded), *_channels(padded)}
    unused = set(edges)
    polygons = []
    for edge in sorted(edges):
        corners = []
        while edge in unused:
            unused.remove(edge)
            following = _following(edge, edges)
            if following[2] != edge[2]:
                corners.append(following[:2])
            edge = following
        if corners:
            polygons.append(np.array(corners) - 1.5)  # one for the padding, and a half from corner to centre
    return polygons


def _boundary(mask: Array) -> Iterator[Edge]:
    """The sides that have the mask on their left, and background on their right."""
    # The four pixels around each corner.
    south_east = mask
    south_west = np.roll(mask, 1, axis=1)
    north_east = np.roll(mask, 1, axis=0)
    north_west = np.roll(north_east, 1, axis=1)
    sides = {
        _DOWN: south_east & ~south_west,
        _RIGHT: north_east & ~south_east,
        _UP: north_west & ~north_east,
        _LEFT: south_west & ~north_west,
    }
    for heading, starts in sides.items():
        for row, column in np.argwhere(starts).tolist():
            yield row, column, heading


def _channels(mask: Array) -> Iterator[Edge]:
    """There and back, from each hole's first corner leftward to the next background.

    That background begins earlier in reading order, so the channels lead from hole to hole to the outside.
    """
    background, _ = ndimage.label(~mask, np.ones((3, 3)))
    for number, (rows, columns) in enumerate(ndimage.find_objects(background)[1:], 2):
        row = rows.start
        column = columns.start + int(np.argmax(background[row, columns] == number))
        while mask[row - 1, column - 1] and mask[row, column - 1]:
            yield row, column, _LEFT
            column -= 1
            yield row, column, _RIGHT


def _following(edge: Edge, edges: set[Edge]) -> Edge:
    """Turning left where it can keeps to one piece, where two touch at a corner, and enters every channel."""
    row, column, heading = edge
    down, right = _STEPS[heading]
    choices = ((row + down, column + right, (heading + turn) % 4) for turn in _LEFT_STRAIGHT_RIGHT)
    return next(choice for choice in choices if choice in edges)
