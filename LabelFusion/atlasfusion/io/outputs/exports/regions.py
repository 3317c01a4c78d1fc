"""Taking a label map apart into its structures."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from ....data.structure import Structure
from ....geometry.frame import stored_grid
from ....geometry.grid import Array, Box, Volume
from ....geometry.labels import lookup
from ...formats.images import components


class Regions:
    """Where each structure lies. Masks are made one at a time, since there may be hundreds."""

    def __init__(self, labels: sitk.Image, structures: Mapping[int, Structure]) -> None:
        self.grid = stored_grid(labels)
        self._layers = components(labels)
        self._values = list(structures)
        self._places: dict[int, tuple[Array, Box]] = {}
        numbers = {value: number for number, value in enumerate(structures, 1)}
        for layer in self._layers:
            boxes = ndimage.find_objects(lookup(layer, numbers))
            self._places |= {value: (layer, box) for value, box in zip(structures, boxes, strict=False) if box}

    def whole(self, value: int) -> Array:
        """1 within the structure and 0 elsewhere, on the labels' grid."""
        mask = np.zeros(self.grid.shape, np.uint8)
        if value in self._places:
            layer, box = self._places[value]
            mask[box] = layer[box] == value
        return mask

    def cropped(self) -> Iterator[tuple[int, Volume]]:
        """The value and mask of each structure that has voxels, with one voxel of background all round."""
        for value in filter(self._places.__contains__, self._values):
            layer, box = self._places[value]
            mask = np.pad(layer[box] == value, 1).astype(np.uint8)
            padded = tuple(slice(side.start - 1, side.stop + 1) for side in box)
            yield value, Volume(mask, self.grid.crop(padded))
