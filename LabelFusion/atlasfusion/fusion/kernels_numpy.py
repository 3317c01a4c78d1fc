"""The fusion kernels in numpy.

They work on one tile with its surroundings, flattened. `images`, `mean` and `scale` are
(1 + atlases, channels, voxels) with the target first. `steps` are the three axes' strides, and
`patch`, `shifts` and `voxels` are flat offsets and positions.
"""

from __future__ import annotations

import numpy as np

from ..data.soft_labels import WHOLE
from ..geometry.grid import Array
from .patches import FLAT, NO_MATCH


def _box_sum(values: Array, steps: Array, radius: Array) -> Array:
    """Sums over patches; the result is shorter by the patch's reach at both ends."""
    for step, r in zip(steps.tolist(), radius.tolist(), strict=True):
        if r:
            count = values.shape[-1] - 2 * r * step
            total = values[..., :count] + values[..., step : step + count]
            for tap in range(2, 2 * r + 1):
                total += values[..., tap * step : tap * step + count]
            values = total
    return values


def patch_statistics(images: Array, steps: Array, radius: Array) -> tuple[Array, Array]:
    """For rows of voxels, each patch's mean and 1 / its sample standard deviation (0 if it is flat)."""
    mean, scale = np.zeros_like(images), np.zeros_like(images)
    n, reach = int(np.prod(2 * radius + 1)), int(steps @ radius)
    inner = slice(reach, images.shape[1] - reach)
    for k, image in enumerate(images):
        values = image.astype(np.float64)
        total, squares = _box_sum(values, steps, radius), _box_sum(values * values, steps, radius)
        centre = total * (1.0 / n)
        variance = ((squares - total * centre) * (1.0 / max(n - 1, 1))).astype(np.float32)
        mean[k, inner] = centre
        np.divide(1, np.sqrt(np.abs(variance)), out=scale[k, inner], where=variance > np.float32(FLAT**2))
    return mean, scale


def search(
    images: Array, mean: Array, scale: Array, steps: Array, radius: Array, shifts: Array, voxels: Array
) -> Array:
    """Per voxel and atlas, the first shift with the highest correlation. A NaN mean bars a patch."""
    matches = np.full((len(images) - 1, len(voxels)), NO_MATCH, np.int16)
    start, stop = int(voxels[0] - steps @ radius), int(voxels[-1] + steps @ radius + 1)
    target, positions = images[0, :, start:stop], voxels - voxels[0]
    sums, own = mean[0][:, voxels] * np.float32(np.prod(2 * radius + 1)), scale[0][:, voxels]
    for image, means, scales, chosen in zip(images[1:], mean[1:], scale[1:], matches, strict=True):
        best = np.full(len(voxels), -np.inf, np.float32)
        for k, shift in enumerate(shifts.tolist()):
            cross = _box_sum(target * image[:, start + shift : stop + shift], steps, radius).take(positions, axis=1)
            at = voxels + shift
            score = ((cross - sums * means.take(at, axis=1)) * scales.take(at, axis=1) * own).sum(axis=0)
            better = np.flatnonzero(score > best)
            best[better], chosen[better] = score[better], k
    return np.ascontiguousarray(matches.T)


def error_products(
    images: Array, mean: Array, scale: Array, against: Array, patch: Array, shifts: Array, voxels: Array, matches: Array
) -> Array:
    """`d_i . d_j / (N - 1)`, averaged over channels: (voxels, atlases, atlases). Zero without a match.

    `against` gives, for each atlas, the row of the image that it is compared with.
    """

    def z_scored(k: int, at: Array) -> Array:
        values = (images[k].take(at[:, None] + patch, axis=1) - mean[k][:, at, None]) * scale[k][:, at, None]
        return values.transpose(1, 0, 2).reshape(len(at), -1)

    targets = {row: z_scored(row, voxels) for row in set(against.tolist())}
    errors = np.stack(
        [np.abs(z_scored(k + 1, voxels + shifts[m]) - targets[against[k]]) for k, m in enumerate(matches.T)], axis=1
    )
    errors[matches == NO_MATCH] = 0
    return errors @ errors.transpose(0, 2, 1) / np.float32(max(len(patch) - 1, 1) * images.shape[1])


def solve(matrices: Array, right: Array) -> Array:
    """One symmetric system per row of `right`, in double precision."""
    return np.linalg.solve(matrices.astype(np.float64), right[..., None].astype(np.float64))[..., 0]


def renumber(soft: Array, label_count: int) -> Array:
    """The labels that occur, with the background and without `missing`. In `soft`, each is replaced by its rank."""
    occurs = np.zeros(label_count + 1, bool)
    occurs[[0, label_count]] = occurs[soft[..., :2]] = True
    soft[..., :2] = (np.cumsum(occurs) - 1)[soft[..., :2]]
    return np.flatnonzero(occurs)[:-1]


def vote(
    soft: Array, rows: Array, matches: Array, weights: Array, patch: Array, shifts: Array, voxels: Array, labels: int
) -> Array:
    """The (voxels, labels) votes from every patch that covers each voxel.

    `rows` gives, per position, the row of `matches` and `weights` for the patch centred there, or -1.
    """
    votes = np.zeros(len(voxels) * (labels + 1))
    flat, atlas_start = soft.reshape(-1, 3), np.arange(len(soft)) * soft.shape[1]
    for offset in patch:
        row = rows[voxels + offset]
        covered = np.flatnonzero(row >= 0)
        row = row[covered]
        seen = flat.take(voxels[covered, None] + shifts[matches[row]] + atlas_start, axis=0)
        weight, bins = weights[row], covered[:, None] * (labels + 1)
        second = weight * seen[..., 2] / WHOLE
        np.add.at(votes, (bins + seen[..., 0]).ravel(), (weight - second).ravel().astype(np.float64))
        np.add.at(votes, (bins + seen[..., 1]).ravel(), second.ravel().astype(np.float64))
    return votes.reshape(-1, labels + 1)[:, :labels].astype(np.float32)
