"""The shapes of patches and search windows, and the tiles that the engine works in."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.filters import maximum_filter
from ..geometry.grid import Array, Box, bounding_box, grow, is_empty

FLAT = 1e-3
"""A patch whose standard deviation is below this share of the intensity range has no pattern."""

NO_MATCH = -1
"""In place of a match, where all of an atlas's candidates lie outside its field of view."""

SLACK = 8
"""Values that follow a tile's images in memory, since the kernels read whole vectors."""

_TILE = (32, 28, 28)
_PLANAR_TILE = (1, 64, 64)
_LEAST_HALOS = 6  # in a side of a tile


def box_offsets(radius: Sequence[int]) -> Array:
    """Give the (n, 3) offsets, in voxels, of a box with this radius along each axis. The last axis runs fastest."""
    return np.array(list(itertools.product(*(range(-r, r + 1) for r in radius))))


@dataclass(frozen=True)
class Window:
    """Patch and search radii in voxels along (z, y, x)."""

    patch: tuple[int, ...]
    search: tuple[int, ...]
    steps: tuple[int, ...] = (1, 1, 1)
    """Along each axis, only every so many of the offsets are tried."""
    lattice: tuple[int, ...] = (1, 1, 1)
    """Along each axis, only every so many of the voxels are the centre of a patch."""

    @functools.cached_property
    def patch_offsets(self) -> Array:
        """(n, 3): from a patch's centre to each of its voxels."""
        return box_offsets(self.patch)

    @functools.cached_property
    def search_offsets(self) -> Array:
        """(n, 3): to each candidate patch. Nearest first, so that of equally good matches the nearest is taken."""
        offsets = box_offsets(self.search)
        offsets = offsets[(offsets % self.steps == 0).all(axis=1)]
        return offsets[np.argsort((offsets**2).sum(axis=1), kind="stable")]

    def centres(self, active: Array) -> Array:
        """Mark the active voxels whose patches vote: those on the lattice, and any that none of those would cover."""
        if max(self.lattice) == 1:
            return active
        on_lattice = np.zeros_like(active)
        some = tuple(slice(None, None, step) for step in self.lattice)
        on_lattice[some] = active[some]
        return np.asarray(on_lattice | (active & ~maximum_filter(on_lattice, 2 * np.array(self.patch) + 1)))


POINT = Window((0, 0, 0), (0, 0, 0))
"""No patch and no search: plain voting."""


class Tile:
    """The active voxels of one box, addressed within a flattened block that includes their surroundings.

    Attributes:
        box: Where the tile lies in the volume.
        window: The patch and the search.
        shape: The block's: the box, and a halo as wide as the patch and search radii together.
        steps: The block's strides along (z, y, x), in voxels.
        patch: The window's patch offsets, in the flattened block.
        shifts: Its search offsets, likewise.
    """

    def __init__(self, box: Box, active: Array, window: Window) -> None:
        self.box = box
        self._halo = np.add(window.patch, window.search)
        self._active = active[box]
        self.window = window
        self.shape = tuple((np.array(self._active.shape) + 2 * self._halo).tolist())
        self._in_volume = grow(box, self._halo, active.shape)
        corner = [side.start - halo for side, halo in zip(box, self._halo.tolist(), strict=True)]
        self._in_block = tuple(
            slice(side.start - start, side.stop - start) for side, start in zip(self._in_volume, corner, strict=True)
        )
        self.steps = np.array([self.shape[1] * self.shape[2], self.shape[2], 1])
        self.patch = window.patch_offsets @ self.steps
        self.shifts = window.search_offsets @ self.steps

    def voxels(self) -> Array:
        """Give the active voxels' positions in the block, ascending."""
        return (np.argwhere(self._active) + self._halo) @ self.steps

    def read(self, volume: Array) -> Array:
        """Give a volume's values at the active voxels."""
        return volume[self.box][self._active]

    def write(self, volume: Array, values: Array) -> None:
        """Set a volume's values at the active voxels."""
        volume[self.box][self._active] = values

    def blocks(self, images: Sequence[Array]) -> Array:
        """Give the blocks of (channels, z, y, x) images, as (images, channels, voxels), followed by `SLACK` zeros."""
        shape = (len(images), len(images[0]), math.prod(self.shape))
        blocks = np.zeros(math.prod(shape) + SLACK, np.float32)[:-SLACK].reshape(shape)
        for image, channels in zip(images, blocks, strict=True):
            channels[...] = [self.block(channel) for channel in image]
        return blocks

    def block(self, volume: Array, fill: object = None) -> Array:
        """Give the flattened block. Beyond the volume's edge it holds `fill`, or else the edge's values."""
        block = np.empty(self.shape + volume.shape[3:], volume.dtype)
        if fill is not None:
            block[:] = np.full(block.shape[2:], fill, volume.dtype)  # by whole rows, which is several times as fast
        block[self._in_block] = volume[self._in_volume]
        if fill is None:
            for axis, side in enumerate(self._in_block):
                view = block.swapaxes(0, axis)
                view[: side.start] = view[side.start]
                view[side.stop :] = view[side.stop - 1]
        return block.reshape(-1, *volume.shape[3:])


def split_into_tiles(active: Array, window: Window) -> list[Tile]:
    """Split a mask into cache-sized tiles, each shrunk to its active voxels. The thread count plays no part."""
    extent = bounding_box(active)
    if is_empty(extent):
        return []
    halos = np.minimum(_LEAST_HALOS * np.add(window.patch, window.search), _PLANAR_TILE[1])
    largest_tile = np.maximum(_PLANAR_TILE if active.shape[0] == 1 else _TILE, halos).tolist()
    sides = []
    for side, longest in zip(extent, largest_tile, strict=True):
        pieces = math.ceil((side.stop - side.start) / longest)
        edges = np.linspace(side.start, side.stop, pieces + 1).round().astype(int).tolist()
        sides.append([slice(start, stop) for start, stop in itertools.pairwise(edges)])
    tiles = []
    for box in itertools.product(*sides):
        tight = bounding_box(active[box])
        if not is_empty(tight):
            shrunk = tuple(
                slice(outer.start + inner.start, outer.start + inner.stop)
                for outer, inner in zip(box, tight, strict=True)
            )
            tiles.append(Tile(shrunk, active, window))
    return tiles
