"""The pieces and holes of structures, and making a result's like those of a library."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..geometry.derived import derived
from ..geometry.grid import Array, Box, Volume, bounding_box, grow, is_empty

_TOUCHING = np.ones((3, 3, 3), bool)
_MAIN_SHARE = 0.05
_SPECK_SHARE = 0.25
_CUT_SPECK_SHARE = 0.02


@derived
def _pieces(labels: Volume) -> dict[int, Array]:
    """Measure each structure's pieces in cubic millimetres, largest first. Voxels that share a corner are joined."""
    boxes = {label: box for label, box in enumerate(ndimage.find_objects(labels.array), 1) if box}
    sizes = {label: _numbered_pieces(labels.array[box] == label)[1] for label, box in boxes.items()}
    return {label: np.sort(own)[::-1] * np.prod(labels.grid.spacing) for label, own in sizes.items()}


@derived
def _hollow(labels: Volume) -> set[int]:
    """Give the structures that wall a hole, alone or with others."""
    return {label for _, _, walls in _holes(labels.array) for label in walls.tolist()}


def cleaned(found: Volume, examples: Sequence[Volume], cut_off: Array) -> Array:
    """Remove the specks and fill the holes that none of the examples has.

    A speck is a piece beyond the largest number that any example has, which is also under a quarter of the size of
    the smallest main piece, in the examples and in the result. It goes to the label that surrounds it most. A piece
    that touches `cut_off` may be joined to the rest out of view, so it must be far smaller still.

    A hole is enclosed background within one structure. It is filled if no example has a hole in that structure, and
    it is under a quarter of the structure's size.
    """
    labels = found.array.copy()
    voxel = float(np.prod(found.grid.spacing))
    for label, box in enumerate(ndimage.find_objects(found.array), 1):
        if box:
            around = grow(box, 1, labels.shape)
            _remove_specks(labels[around], label, voxel, examples, cut_off[around])
    sizes = np.bincount(labels[labels > 0])
    for box, hole, walls in _holes(labels):
        label = int(walls[0])
        small = hole.sum() < _SPECK_SHARE * sizes[label]
        if len(walls) == 1 and small and not any(label in _hollow(example) for example in examples):
            labels[box][hole] = label
    return labels


def _remove_specks(labels: Array, label: int, voxel: float, examples: Sequence[Volume], cut_off: Array) -> None:
    """Give one label's specks to their surroundings, in place. `voxel` is in cubic millimetres."""
    numbers, sizes = _numbered_pieces(labels == label)
    if len(sizes) < 2 or any(len(_pieces(example).get(label, ())) >= len(sizes) for example in examples):
        return
    known = [pieces[label] for pieces in map(_pieces, examples) if label in pieces]
    if not known:
        return
    smallest_main = min(pieces[pieces >= _MAIN_SHARE * pieces[0]][-1] for pieces in known)
    usual = min(smallest_main / voxel, sizes.max())
    boxes = ndimage.find_objects(numbers)
    for piece in np.argsort(-sizes, kind="stable")[max(map(len, known)) :]:
        box = grow(boxes[piece], 1, labels.shape)
        speck = numbers[box] == piece + 1
        rim = ndimage.binary_dilation(speck) & ~speck
        is_cut = cut_off[box][speck | rim].any()
        if sizes[piece] < usual * (_CUT_SPECK_SHARE if is_cut else _SPECK_SHARE):
            labels[box][speck] = np.bincount(labels[box][rim]).argmax()


def _numbered_pieces(mask: Array) -> tuple[Array, Array]:
    """Number a mask's pieces from 1, and count their voxels."""
    numbers, _ = ndimage.label(mask, _TOUCHING)
    return numbers, np.bincount(numbers[mask])[1:]


def _enclosed(labels: Array) -> tuple[Box, Array]:
    """Give the box around the labels, and in it a number for each enclosed piece of background; elsewhere 0."""
    outer = bounding_box(labels)
    if is_empty(outer):
        return outer, labels[outer]
    numbers, count = ndimage.label(labels[outer] == 0)
    kept = np.arange(count + 1, dtype=numbers.dtype)
    for axis in np.flatnonzero(np.array(labels.shape) > 1):
        kept[numbers.take([0, -1], axis)] = 0
    return outer, kept[numbers]


def _holes(labels: Array) -> list[tuple[Box, Array, Array]]:
    """List each enclosed piece of background: a box, its voxels in that box, and the labels that wall it."""
    outer, numbers = _enclosed(labels)
    holes = []
    for number, inner in enumerate(ndimage.find_objects(numbers) if numbers.any() else (), 1):
        if inner is None:
            continue
        inner = grow(inner, 1, numbers.shape)
        hole = numbers[inner] == number
        box = tuple(slice(o.start + i.start, o.start + i.stop) for o, i in zip(outer, inner, strict=True))
        holes.append((box, hole, np.unique(labels[box][ndimage.binary_dilation(hole) & ~hole])))
    return holes
