"""Labels in memory, as one file gave them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import bad_input
from ..geometry.frame import Frame
from ..geometry.grid import Array, Box, Volume, transform_points
from ..geometry.labels import label_type, lookup
from ..geometry.resample import index_matrix, inside, resample_nearest
from ..limits import MOST_VOXELS
from .structure import Structure


@dataclass(frozen=True, eq=False)
class Segmentation:
    """Label values on their stored grid. Overlapping segments are in separate layers; no value is in two."""

    origin: str
    """How a message names the file."""
    frame: Frame
    layers: Array
    """(layers, z, y, x)."""
    values: list[int]
    """Those that have a voxel."""
    structures: dict[int, Structure]
    """Empty for a plain label map. A file that names its values may be cropped, and its values are arbitrary."""
    hash: str
    warnings: tuple[str, ...] = ()
    """What was doubtful in reading it."""
    drawn_on: Callable[[Frame], Segmentation] | None = None
    """For contours that were read without their scan, and so lie on a makeshift grid: draws them on another."""
    palette: Mapping[int, str] = field(default_factory=dict)
    """For a picture in colour: each value's colour in the file, such as "#ff0000"."""

    @classmethod
    def from_masks(
        cls, origin: str, frame: Frame, masks: Iterable[tuple[int, Structure, Box, Array]], hash: str
    ) -> Segmentation:
        """Put each structure into the first layer that has room for it.

        Each comes as its value, its description, a box of the stored grid, and its mask within that box.
        """
        shape = frame.stored.shape
        layers = [np.zeros(shape, np.uint8)]
        structures = {}
        values = []
        for value, structure, box, mask in masks:
            structures[value] = structure
            if not mask.any():
                continue
            values.append(value)
            free = next((k for k, layer in enumerate(layers) if not layer[box][mask].any()), len(layers))
            if free == len(layers):
                if (free + 1) * frame.stored.size > MOST_VOXELS:
                    cause = f"over {free} of its structures overlap, which is too many for a scan of this size"
                    raise bad_input(origin, cause, "Choose the structures to use, or export fewer")
                layers.append(np.zeros(shape, np.uint8))
            if value > np.iinfo(layers[free].dtype).max:
                layers[free] = layers[free].astype(label_type(value))
            layers[free][box][mask] = value
        return cls(origin, frame, np.stack(layers), sorted(values), structures, hash)

    @property
    def empty(self) -> dict[int, Structure]:
        """The structures that the file names, but gives no voxel."""
        return {value: structure for value, structure in self.structures.items() if value not in self.values}

    def renumbered(self, new: Mapping[int, int]) -> Segmentation:
        """Give the same labels under new values. `new` is by old value."""
        layers = lookup(self.layers, {value: new[value] for value in self.values})
        values = sorted({new[value] for value in self.values})
        structures = {new[value]: structure for value, structure in self.structures.items()}
        palette = {new[value]: colour for value, colour in self.palette.items() if new.get(value)}
        return replace(self, layers=layers, values=values, structures=structures, drawn_on=None, palette=palette)

    def overlaps(self) -> bool:
        """Tell whether any voxel belongs to two structures."""
        return len(self.layers) > 1 and bool((np.count_nonzero(self.layers, axis=0) > 1).any())

    def flat(self) -> Array:
        """Merge the layers into one. Where segments overlap the smaller one wins, so that none vanishes."""
        if len(self.layers) == 1:
            return np.asarray(self.layers[0])
        sizes = dict.fromkeys(self.values, 0)
        for layer in self.layers:
            values, counts = np.unique(layer[layer > 0], return_counts=True)
            sizes.update(zip(values.tolist(), counts.tolist(), strict=True))
        largest_first = sorted(sizes, key=lambda value: -sizes[value])
        ranks = lookup(self.layers, {value: rank for rank, value in enumerate(largest_first, 1)})
        return np.array([0, *largest_first], self.layers.dtype)[ranks.max(axis=0)]

    def over(self, frame: Frame, image: str) -> Array:
        """Put the flat labels on an image's grid, in its standard orientation. `image` is its name for messages."""
        if self.drawn_on:
            return self.drawn_on(frame).over(frame, image)
        flat = self.flat()
        own = self.frame.reconciled_with(frame)
        if own.grid.same_as(frame.grid):
            return own.standard(flat)
        is_picture = own.dimension == 2 or bool(self.palette)  # it has no origin, so it cannot have been cropped
        if self.structures and not is_picture:
            stored = own.stored
            points = transform_points(index_matrix(frame.stored, stored), np.array(np.nonzero(flat)))
            if not points.size or inside(points, frame.stored.shape).mean() > 0.99:
                return frame.standard(resample_nearest(Volume(flat, stored), frame.stored))
        raise bad_input(
            self.origin,
            f"it does not lie over {image}: {mismatch(self.frame, frame)}",
            "Check that the two belong together, and export the labels with the image as their reference geometry",
        )


def mismatch(first: Frame, second: Frame) -> str:
    """Say how two grids differ, with any doubt about their headers."""
    difference = _difference(first, second)
    if doubt := first.warning or second.warning:
        return f"{difference} (of one of them: {doubt.rstrip('.')})"
    return difference


def _difference(first: Frame, second: Frame) -> str:
    def text(values: Array | tuple[int, ...]) -> str:
        return " x ".join(f"{value:.4g}" for value in values[::-1])

    if first.grid.shape != second.grid.shape:
        return f"{text(first.stored.shape)} voxels against {text(second.stored.shape)}"
    if not np.allclose(first.grid.spacing, second.grid.spacing, rtol=1e-4):
        return f"voxels of {text(first.stored.spacing)} mm against {text(second.stored.spacing)} mm"
    distance = np.linalg.norm(first.grid.corners() - second.grid.corners(), axis=0).max()
    return f"their origins or orientations differ, by up to {distance:.3g} mm"
