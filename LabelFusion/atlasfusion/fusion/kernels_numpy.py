"""The fusion kernels in numpy.

They work on one tile with its surroundings, flattened. `images`, `mean` and `scale` are
(1 + atlases, channels, voxels) with the target first. `steps` are the three axes' strides, and
`patch`, `shifts` and `voxels` are flat offsets and positions.
"""

from __future__ import annotations

import numpy as np

from ..data.soft_labels import WHOLE, SoftLabels
from ..geometry.grid import Array
from .patches import FLAT, NO_MATCH, Tile


def _box_sum(values: Array, steps: Array, radius: Array) -> Array:
    """Sum over patches, one axis after another. The result is shorter by the patch's reach at both ends."""
    for step, r in zip(steps.tolist(), radius.tolist(), strict=True):
        if r:
            count = values.shape[-1] - 2 * r * step
            total = values[..., :count] + values[..., step : step + count]
            for tap in range(2, 2 * r + 1):
                total += values[..., tap * step : tap * step + count]
            values = total
    return values


def patch_statistics(images: Array, steps: Array, radius: Array) -> tuple[Array, Array]:
    """Give each patch's mean and scale, for (images, voxels) values. The scale is 1 / its sample SD, or 0 if flat.

    A patch's z-scores are `(values - mean) * scale`.
    """
    mean = np.zeros_like(images)
    scale = np.zeros_like(images)
    patch_size = int(np.prod(2 * radius + 1))
    reach = int(steps @ radius)
    inner = slice(reach, images.shape[1] - reach)
    for k, image in enumerate(images):
        values = image.astype(np.float64)
        total = _box_sum(values, steps, radius)
        squares = _box_sum(values * values, steps, radius)
        average = total * (1.0 / patch_size)
        variance = ((squares - total * average) * (1.0 / max(patch_size - 1, 1))).astype(np.float32)
        mean[k, inner] = average
        np.divide(1, np.sqrt(np.abs(variance)), out=scale[k, inner], where=variance > np.float32(FLAT**2))
    return mean, scale


def search(images: Array, mean: Array, scale: Array, tile: Tile, voxels: Array) -> Array:
    """Give, as (voxels, atlases), the index of the first shift with the highest correlation, or `NO_MATCH`.

    For a target patch t and an atlas patch a, the score is `(t . a - sum(t) mean(a)) / (sd(t) sd(a))`, summed over
    channels: N - 1 times Pearson's correlation. For one shift, `t . a` at all voxels is a box sum of one product
    image. A NaN mean bars a patch.
    """
    matches = np.full((len(images) - 1, len(voxels)), NO_MATCH, np.int16)
    steps, radius = tile.steps[[0, 2, 1]], np.take(tile.window.patch, [0, 2, 1])  # summed in the compiled twin's order
    reach = steps @ radius
    start = int(voxels[0] - reach)
    stop = int(voxels[-1] + reach + 1)
    positions = voxels - voxels[0]
    target = images[0, :, start:stop]
    target_sums = mean[0][:, voxels] * np.float32(np.prod(2 * radius + 1))
    target_scales = scale[0][:, voxels]
    for image, means, scales, chosen in zip(images[1:], mean[1:], scale[1:], matches, strict=True):
        best = np.full(len(voxels), -np.inf, np.float32)
        for k, shift in enumerate(tile.shifts.tolist()):
            cross = _box_sum(target * image[:, start + shift : stop + shift], steps, radius).take(positions, axis=1)
            centres = voxels + shift
            covariance = cross - target_sums * means.take(centres, axis=1)
            score = (covariance * scales.take(centres, axis=1) * target_scales).sum(axis=0)
            better = np.flatnonzero(score > best)
            best[better] = score[better]
            chosen[better] = k
    return np.ascontiguousarray(matches.T)


def error_products(
    images: Array, mean: Array, scale: Array, against: Array, patch: Array, shifts: Array, voxels: Array, matches: Array
) -> Array:
    """Compute `d_i . d_j / (N - 1)`, averaged over channels, as (voxels, atlases, atlases). Zero without a match.

    `d_i` is the absolute difference of two z-scored patches of N voxels: atlas i's match, and the one that it is
    compared with. `against` gives, for each atlas, the row of that image.
    """

    def z_scored(row: int, centres: Array) -> Array:
        """Give the patches as (centres, channels x N)."""
        patches = images[row].take(centres[:, None] + patch, axis=1)
        values = (patches - mean[row][:, centres, None]) * scale[row][:, centres, None]
        return values.transpose(1, 0, 2).reshape(len(centres), -1)

    targets = {row: z_scored(row, voxels) for row in set(against.tolist())}
    errors = np.stack(
        [
            np.abs(z_scored(atlas + 1, voxels + shifts[match]) - targets[against[atlas]])
            for atlas, match in enumerate(matches.T)
        ],
        axis=1,
    )
    errors[matches == NO_MATCH] = 0
    channels = images.shape[1]
    return errors @ errors.transpose(0, 2, 1) / np.float32(max(len(patch) - 1, 1) * channels)


def solve(matrices: Array, right: Array) -> Array:
    """Solve `M x = right`, for one symmetric matrix per row of `right`, in double precision."""
    return np.linalg.solve(matrices.astype(np.float64), right[..., None].astype(np.float64))[..., 0]


def renumber(soft: Array, label_count: int) -> Array:
    """Replace each label in packed soft labels by its rank among those that occur, and give those.

    The background always occurs. What lies outside the field of view gets the last rank, and is not among those given.
    """
    fields = SoftLabels(soft)
    occurs = np.zeros(label_count + 1, bool)
    occurs[[0, label_count]] = True
    occurs[fields.winner] = True
    occurs[fields.runner_up] = True
    rank = np.cumsum(occurs) - 1
    fields.winner[...] = rank[fields.winner]
    fields.runner_up[...] = rank[fields.runner_up]
    return np.flatnonzero(occurs)[:-1]


def vote(
    soft: Array, rows: Array, matches: Array, weights: Array, patch: Array, shifts: Array, voxels: Array, labels: int
) -> Array:
    """Give the (voxels, labels) votes from every patch that covers each voxel.

    Each patch gives each atlas's weight to the soft label at the voxel's place in that atlas's matched patch.
    `rows` gives, per position, the row of `matches` and `weights` for the patch centred there, or -1. Votes from
    outside an atlas's field of view go to one more column, which is dropped.
    """
    votes = np.zeros(len(voxels) * (labels + 1))
    flat = soft.reshape(-1, 3)
    atlas_start = np.arange(len(soft)) * soft.shape[1]
    for offset in patch:
        row = rows[voxels + offset]
        covered = np.flatnonzero(row >= 0)
        row = row[covered]
        sources = voxels[covered, None] + shifts[matches[row]] + atlas_start
        matched = SoftLabels(flat.take(sources, axis=0))
        bins = covered[:, None] * (labels + 1)
        weight = weights[row]
        runner_up_weight = weight * matched.runner_up_share / WHOLE
        np.add.at(votes, (bins + matched.winner).ravel(), (weight - runner_up_weight).ravel().astype(np.float64))
        np.add.at(votes, (bins + matched.runner_up).ravel(), runner_up_weight.ravel().astype(np.float64))
    return votes.reshape(-1, labels + 1)[:, :labels].astype(np.float32)
