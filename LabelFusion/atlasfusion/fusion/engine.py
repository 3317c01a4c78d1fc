"""Patch matching and weights: the part of fusion that looks at intensities and not at labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from ..data.atlas import AlignedAtlas
from ..data.soft_labels import SoftLabels
from ..geometry.grid import Array
from ..runtime.job import Job
from .patches import NO_MATCH, POINT, Tile, Window, split_into_tiles
from .rules import Evidence, WeightRule, sum_to_one

_BATCH_VALUES = 1 << 17

# Bias fields and scanners move a patch's mean by up to this share of the intensity range; beyond it, each
# such share counts as an error of one standard deviation.
_BRIGHTNESS_TOLERANCE = 0.15


@dataclass(frozen=True, eq=False)
class Ballot:
    """For each active voxel and atlas, which patch votes and with what weight. It can be counted many times."""

    window: Window
    tiles: list[Tile]
    rows: Array
    """(z, y, x): the voxel's row in `matches` and `weights`, or -1 where it is not active."""
    matches: Array
    """Indices into the window's search offsets."""
    weights: Array

    @classmethod
    def blank(cls, active: Array, window: Window, atlases: int) -> Ballot:
        tiles, rows, count = split_into_tiles(active, window), np.full(active.shape, -1, np.int32), 0
        for tile in tiles:
            size = int(active[tile.box].sum())
            tile.write(rows, np.arange(count, count + size))
            count += size
        return cls(window, tiles, rows, np.zeros((count, atlases), np.int16), np.zeros((count, atlases), np.float32))


def fixed_ballot(labels: Sequence[SoftLabels], weights: Array, active: Array, label_count: int) -> Ballot:
    """Plain voting: each set of soft labels votes for its own voxel alone, with one weight everywhere."""
    ballot = Ballot.blank(active, POINT, len(labels))
    for tile in ballot.tiles:
        present = np.stack([tile.read(soft.winner) != label_count for soft in labels], axis=1)
        ballot.weights[tile.read(ballot.rows)] = sum_to_one(present * weights)
    return ballot


def weigh(
    target: Array,
    atlases: Sequence[AlignedAtlas],
    *,
    active: Array,
    label_count: int,
    window: Window,
    rule: WeightRule,
    brightness: float = 0.0,
    least_squares: bool = False,
    kernels: ModuleType,
    job: Job,
) -> Ballot:
    """Find each atlas's best patch at every active voxel, and let the rule weigh them.

    The best patch is the one that correlates best or, with `least_squares`, the one that differs least.
    """
    ballot = Ballot.blank(active, window, len(atlases))
    radius = np.array(window.patch)
    batch = max(1, _BATCH_VALUES // len(atlases) ** 2)
    # The images are the target, the atlases, and any other visits. `against` says what each is compared with.
    visits = {id(atlas.visit): atlas.visit for atlas in atlases if atlas.visit is not None}
    count, sources = len(atlases), [target, *(atlas.image for atlas in atlases), *visits.values()]
    row_of = {key: row for row, key in enumerate(visits, 1 + count)}
    against = np.array([row_of.get(id(atlas.visit), 0) for atlas in atlases] + [0] * len(visits))

    def weigh_tile(tile: Tile) -> None:
        images = np.array([[tile.block(channel) for channel in image] for image in sources])
        statistics = kernels.patch_statistics(images.reshape(-1, images.shape[2]), tile.steps, radius)
        mean, scale = (values.reshape(images.shape) for values in statistics)
        for atlas, means in zip(atlases, mean[1:], strict=False):
            np.copyto(means, np.nan, where=tile.block(atlas.labels.winner, label_count) == label_count)
        voxels, rows = tile.voxels(), tile.read(ballot.rows)
        matches = np.zeros((len(voxels), len(against)), np.int16)  # visits are compared where they lie
        searched = (images, *(_for_least_squares(mean, scale, len(tile.patch)) if least_squares else (mean, scale)))
        for row in np.unique(against[:count]):
            members = np.flatnonzero(against[:count] == row)
            group = [values[[row, *(members + 1)]] if visits else values for values in searched]
            matches[:, members] = kernels.search(*group, tile.steps, radius, tile.shifts, voxels)
        ballot.matches[rows] = matches[:, :count]
        for start in range(0, len(voxels), batch):
            at, found = voxels[start : start + batch], matches[start : start + batch]
            products = kernels.error_products(images, mean, scale, against, tile.patch, tile.shifts, at, found)
            if brightness:
                _add_brightness_errors(products, mean, against, at, tile.shifts[found], brightness)
            changes = products[:, against[:count] - 1, against[:count] - 1] * (against[:count] > 0) if visits else None
            evidence = Evidence(products[:, :count, :count], found[:, :count] != NO_MATCH, kernels.solve, changes)
            ballot.weights[rows[start : start + batch]] = rule(evidence)

    job.in_threads(weigh_tile, ballot.tiles)
    return ballot


def _for_least_squares(mean: Array, scale: Array, size: int) -> tuple[Array, Array]:
    """Means and scales with which the search's score is `target . atlas - atlas . atlas / 2`."""
    variance = np.divide(1, np.square(scale), out=np.zeros_like(scale), where=scale > 0)
    halves = ((size - 1) * variance + size * np.square(mean)) / 2
    halves[0] = 1 / size
    return halves, np.ones_like(scale)


def _add_brightness_errors(
    products: Array, mean: Array, against: Array, voxels: Array, shifts: Array, weight: float
) -> None:
    """z-scored patches cannot tell even lung from even liver, so a gross difference of means is an error too."""
    for means in mean.swapaxes(0, 1):
        matched = means[np.arange(1, len(means)), voxels[:, None] + shifts]
        excess = np.fmax(np.abs(matched - means[against, voxels[:, None]]) / _BRIGHTNESS_TOLERANCE - 1, 0)
        some = np.flatnonzero(excess.any(axis=1))
        products[some] += weight / mean.shape[1] * excess[some, :, None] * excess[some, None, :]
