"""What else a ballot can give: each atlas's weight map, and the fused intensity image."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..data.atlas import AlignedAtlas
from ..geometry.grid import Array
from ..runtime.job import Job
from .engine import Ballot
from .patches import Tile


def weight_map(ballot: Ballot, atlas: int) -> Array:
    """An atlas's mean weight over the patches that cover a voxel; zero where nothing was fused.

    The maps of all atlases sum to one.
    """
    active = ballot.rows >= 0
    patch_size = [2 * radius + 1 for radius in ballot.window.patch]

    def spread(values: Array) -> Array:
        volume = np.zeros(active.shape)
        volume[active] = values[ballot.rows[active]]
        return np.asarray(ndimage.uniform_filter(volume, patch_size, mode="constant"))

    total = spread(ballot.weights.sum(axis=1))
    voted = active & (total > 1e-6)
    return np.divide(spread(ballot.weights[:, atlas]), total, out=np.zeros(active.shape), where=voted)


def fused_intensity(ballot: Ballot, atlases: Sequence[AlignedAtlas], label_count: int, job: Job) -> Array:
    """The atlases' matched patches, averaged with their weights: (channels, z, y, x), on the atlases' scale.

    `I(x) = sum w_i(c) I_i(x + s_i(c)) / sum w_i(c)`, over the atlases i and the patch centres c that cover x, where
    `s_i(c)` is the shift to the atlas's best patch. Voxels outside an atlas's field of view do not count.
    """
    fused = np.zeros(atlases[0].image.shape, np.float32)

    def fuse_tile(tile: Tile) -> None:
        voxels = tile.voxels()
        rows = tile.block(ballot.rows, -1)
        total = np.zeros((len(fused), len(voxels)))
        weight_sum = np.zeros(len(voxels))
        for k, atlas in enumerate(atlases):
            image = np.stack([tile.block(channel) for channel in atlas.image])
            seen = tile.block(atlas.labels.winner, label_count) != label_count
            for offset in tile.patch:
                row = rows[voxels + offset]
                source = voxels + tile.shifts[ballot.matches[row, k]]
                weight = np.where((row >= 0) & seen[source], ballot.weights[row, k], 0)
                total += weight * image[:, source]
                weight_sum += weight
        np.divide(total, weight_sum, out=total, where=weight_sum > 1e-6)
        for channel, values in zip(fused, total, strict=True):
            tile.write(channel, values)

    job.in_threads(fuse_tile, ballot.tiles)
    return fused
