"""Patch matching and weights: the part of fusion that looks at intensities and not at labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..data.atlas import AlignedAtlas
from ..data.soft_labels import SoftLabels
from ..geometry.grid import Array
from ..runtime.job import Job
from ..runtime.kernels import load_kernels
from .patches import NO_MATCH, POINT, Tile, Window, split_into_tiles
from .rules import Evidence, WeightRule, sum_to_one

_BATCH_VALUES = 1 << 17
_TARGET = 0
"""The target's row in a tile's images. The atlases follow it, and then any other visits."""

# Bias fields and scanners move a patch's mean by up to this share of the intensity range; beyond it, each
# such share counts as an error of one standard deviation.
_BRIGHTNESS_TOLERANCE = 0.15


@dataclass(frozen=True, eq=False)
class Ballot:
    """For each of the scan's patches, each atlas's match and its weight. It can be counted many times."""

    window: Window
    tiles: list[Tile]
    rows: Array
    """(z, y, x): the number of each active voxel, tile by tile; elsewhere -1."""
    patches: Array
    """(z, y, x): the row in `matches` and `weights` of the patch that is centred on a voxel, or -1 if there is none."""
    matches: Array
    """(patches, atlases): the best patch, as an index into the window's search offsets."""
    weights: Array
    """(patches, atlases): each row sums to one, unless no atlas reaches the voxel."""

    @classmethod
    def blank(cls, active: Array, window: Window, atlases: int) -> Ballot:
        """Make a ballot with a row of zeros for each patch."""
        tiles = split_into_tiles(active, window)
        rows, centres = np.full(active.shape, -1, np.int32), window.centres(active)
        row_count = 0
        for tile in tiles:
            size = int(np.count_nonzero(active[tile.box]))
            tile.write(rows, np.arange(row_count, row_count + size))
            row_count += size
        patches, shape = rows, (np.count_nonzero(centres), atlases)
        if centres is not active:
            patches = np.full(active.shape, -1, np.int32)
            patches[centres] = np.arange(shape[0])
        return cls(window, tiles, rows, patches, np.zeros(shape, np.int16), np.zeros(shape, np.float32))


def fixed_ballot(labels: Sequence[SoftLabels], weights: Array, active: Array, label_count: int) -> Ballot:
    """Make the ballot of plain voting: each set of labels votes for its own voxel alone, with one weight everywhere."""
    ballot = Ballot.blank(active, POINT, len(labels))
    for tile in ballot.tiles:
        present = np.stack([tile.read(soft.winner) != label_count for soft in labels], axis=1)
        ballot.weights[tile.read(ballot.patches)] = sum_to_one(np.where(present, weights, 0))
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
    job: Job,
) -> Ballot:
    """Find each atlas's best patch at every active voxel, and let the rule weigh them.

    Patches are z-scored. Atlas i's error is `d_i = |its best patch - the target's patch|`, over the patch's N voxels,
    and the rule gets the products `d_i . d_j / (N - 1)` (Wang et al., IEEE TPAMI 2013). An atlas that was registered
    to another visit is compared with that visit, and that visit with the target.

    Args:
        target: (channels, z, y, x) intensities, scaled to about 0..1.
        atlases: On the target's grid, and on the same scale.
        active: A mask of the voxels to weigh.
        label_count: The number of labels. As a label, it marks what is outside an atlas's field of view.
        window: The patch and search radii.
        rule: Turns the error products into weights.
        brightness: The weight of a gross difference in two patches' means; 0 compares patterns alone.
        least_squares: The best patch is the one that differs least, rather than the one that correlates best.
        job: Gives the threads, and takes the progress.
    """
    kernels = load_kernels("fusion")
    ballot = Ballot.blank(active, window, len(atlases))
    radius = np.array(window.patch)
    count = len(atlases)
    batch_size = max(1, _BATCH_VALUES // count**2)
    sources, against = _images_to_compare(target, atlases)
    atlas_against = against[:count]
    has_visits = len(against) > count

    def weigh_tile(tile: Tile) -> None:
        rows = tile.read(ballot.patches)
        voxels, rows = tile.voxels()[rows >= 0], rows[rows >= 0]
        if not len(rows):
            return
        images = tile.blocks(sources)
        statistics = kernels.patch_statistics(images.reshape(-1, images.shape[2]), tile.steps, radius)
        mean, scale = (values.reshape(images.shape) for values in statistics)
        # A mean of NaN bars a patch from the search.
        for atlas, means in zip(atlases, mean[1:], strict=False):
            np.copyto(means, np.nan, where=tile.block(atlas.labels.winner, label_count) == label_count)

        searched = (images, mean, scale)
        if least_squares:
            searched = (images, *_for_least_squares(mean, scale, len(tile.patch)))
        matches = np.zeros((len(voxels), len(against)), np.int16)  # visits are compared where they lie
        for reference in np.unique(atlas_against):
            members = np.flatnonzero(atlas_against == reference)
            group = [values[[reference, *(members + 1)]] if has_visits else values for values in searched]
            matches[:, members] = kernels.search(*group, tile, voxels)
        ballot.matches[rows] = matches[:, :count]

        for start in range(0, len(voxels), batch_size):
            batch = slice(start, start + batch_size)
            products = kernels.error_products(
                images, mean, scale, against, tile.patch, tile.shifts, voxels[batch], matches[batch]
            )
            if brightness:
                _add_brightness_errors(products, mean, against, voxels[batch], tile.shifts[matches[batch]], brightness)
            evidence = Evidence(
                products=products[:, :count, :count],
                present=matches[batch, :count] != NO_MATCH,
                solve=kernels.solve,
                changes=_changes_between_visits(products, atlas_against) if has_visits else None,
            )
            ballot.weights[rows[batch]] = rule(evidence)

    job.in_threads(weigh_tile, ballot.tiles)
    return ballot


def _images_to_compare(target: Array, atlases: Sequence[AlignedAtlas]) -> tuple[list[Array], Array]:
    """List the target, the atlases and any other visits; and for all but the target, the row to compare it with."""
    visits = {id(atlas.visit): atlas.visit for atlas in atlases if atlas.visit is not None}
    images = [target, *(atlas.image for atlas in atlases), *visits.values()]
    row_of_visit = {key: row for row, key in enumerate(visits, 1 + len(atlases))}
    against = [row_of_visit.get(id(atlas.visit), _TARGET) for atlas in atlases]
    return images, np.array(against + [_TARGET] * len(visits))


def _changes_between_visits(products: Array, atlas_against: Array) -> Array:
    """Give the (voxels, atlases) squared errors of each atlas's visit against the target; 0 for the target's own."""
    visit = atlas_against - 1  # the products have no row for the target
    return np.where(atlas_against == _TARGET, 0, products[:, visit, visit])


def _for_least_squares(mean: Array, scale: Array, size: int) -> tuple[Array, Array]:
    """Means and scales with which the search's score is `target . atlas - atlas . atlas / 2`.

    That is greatest where the squared difference is least. `size` is the number of voxels in a patch.
    """
    variance = np.divide(1, np.square(scale), out=np.zeros_like(scale), where=scale > 0)
    half_squares = ((size - 1) * variance + size * np.square(mean)) / 2
    half_squares[_TARGET] = 1 / size
    return half_squares, np.ones_like(scale)


def _add_brightness_errors(
    products: Array, mean: Array, against: Array, voxels: Array, shifts: Array, weight: float
) -> None:
    """Add `weight e_i e_j`, averaged over channels, with `e = max(|difference of patch means| / tolerance - 1, 0)`.

    z-scored patches cannot tell even lung from even liver, so a gross difference of means is an error too.
    """
    channels = mean.shape[1]
    for means in mean.swapaxes(0, 1):
        matched = means[np.arange(1, len(means)), voxels[:, None] + shifts]
        reference = means[against, voxels[:, None]]
        excess = np.fmax(np.abs(matched - reference) / _BRIGHTNESS_TOLERANCE - 1, 0)
        affected = np.flatnonzero(excess.any(axis=1))
        products[affected] += weight / channels * excess[affected, :, None] * excess[affected, None, :]


def weight_map(ballot: Ballot, atlas: int) -> Array:
    """Give an atlas's mean weight over the patches that cover a voxel; zero where nothing was fused.

    The maps of all atlases sum to one.
    """
    active, centres = ballot.rows >= 0, ballot.patches >= 0
    patch_size = [2 * radius + 1 for radius in ballot.window.patch]

    def spread(values: Array) -> Array:
        volume = np.zeros(active.shape)
        volume[centres] = values[ballot.patches[centres]]
        return np.asarray(ndimage.uniform_filter(volume, patch_size, mode="constant"))

    total = spread(ballot.weights.sum(axis=1))
    voted = active & (total > 1e-6)
    return np.divide(spread(ballot.weights[:, atlas]), total, out=np.zeros(active.shape), where=voted)


def fused_intensity(ballot: Ballot, atlases: Sequence[AlignedAtlas], label_count: int, job: Job) -> Array:
    """Average the atlases' matched patches with their weights, as (channels, z, y, x) on the atlases' scale.

    `I(x) = sum w_i(c) I_i(x + s_i(c)) / sum w_i(c)`, over the atlases i and the patch centres c that cover x, where
    `s_i(c)` is the shift to the atlas's best patch. Voxels outside an atlas's field of view do not count.
    """
    fused = np.zeros(atlases[0].image.shape, np.float32)

    def fuse_tile(tile: Tile) -> None:
        voxels = tile.voxels()
        rows = tile.block(ballot.patches, -1)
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
