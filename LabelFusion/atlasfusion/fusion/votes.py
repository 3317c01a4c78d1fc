"""Counting a ballot: labels, their confidence, and on request the posteriors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from scipy import ndimage, sparse

from ..consensus.ties import TIE, Ties
from ..data.soft_labels import WHOLE, SoftLabels
from ..geometry.grid import Array
from ..runtime.job import Job
from ..runtime.spill import streamed
from .engine import Ballot
from .patches import Tile


@dataclass(frozen=True, eq=False)
class Tally:
    soft: SoftLabels
    """The winner and the runner-up, as soft labels."""
    confidence: Array
    """The winner's posterior."""
    ties: Ties
    posteriors: sparse.csc_array | None
    """(ballot rows, labels), if they were asked for. Few labels get votes at any voxel."""

    @property
    def labels(self) -> Array:
        return self.soft.winner


def contested(labels: Sequence[SoftLabels], label_count: int, margin: Sequence[int]) -> tuple[Array, Array]:
    """Where the atlases hold more than one label within the margin, and their common label elsewhere."""
    lowest = np.full(labels[0].shape, label_count, np.uint16)
    highest = np.zeros_like(lowest)
    for soft in streamed(labels):
        first, second = soft.winner, soft.runner_up
        np.minimum(lowest, np.minimum(first, second), out=lowest)
        np.maximum(highest, np.maximum(first, second), out=highest, where=first != label_count)
    size = [2 * m + 1 for m in margin]
    return ndimage.maximum_filter(highest, size) > ndimage.minimum_filter(lowest, size), highest


def count_votes(
    ballot: Ballot,
    labels: Sequence[SoftLabels],
    *,
    agreed: Array,
    label_count: int,
    exclusions: Mapping[int, Array],
    keep_posteriors: bool,
    kernels: ModuleType,
    job: Job,
) -> Tally:
    """Spread the weights over their patches. Voxels that are not active take the label in `agreed`."""
    soft, confidence = SoftLabels.from_hard(agreed), np.ones(agreed.shape, np.float32)
    kept = [(np.zeros(0, np.float32), np.zeros(0, np.int32), np.zeros(0, np.int32))]

    def count_tile(tile: Tile) -> tuple[Array, Array]:
        blocks = np.stack([tile.block(atlas.packed, (label_count, label_count, 0)) for atlas in labels])
        # Only the few labels that occur here get a column, so that the library's number of them costs nothing.
        here = kernels.renumber(blocks, label_count)
        around, rows = tile.block(ballot.rows, -1), tile.read(ballot.rows)
        votes = kernels.vote(
            blocks, around, ballot.matches, ballot.weights, tile.patch, tile.shifts, tile.voxels(), len(here)
        )
        np.maximum(votes, 0, out=votes)
        for label, excluded in exclusions.items():
            if label in here:
                votes[tile.read(excluded), here.searchsorted(label)] = 0
        total = votes.sum(axis=1, keepdims=True)
        np.divide(votes, total, out=votes, where=total > 0)
        if keep_posteriors:
            shares = votes + ((total == 0) & (here == 0))
            voxel, which = np.nonzero(shares)
            kept.append((shares[voxel, which], rows[voxel], here[which].astype(np.int32)))
        each, first = np.arange(len(votes)), votes.argmax(axis=1)
        top = votes[each, first]
        votes[each, first] = 0
        second = votes.argmax(axis=1)
        rival = votes[each, second]
        share = np.round(WHOLE * rival / np.maximum(top + rival, TIE))
        tile.write(soft.packed, np.stack([here[first], here[np.where(share > 0, second, first)], share], axis=1))
        tile.write(confidence, top)
        votes[each, first] = top
        tied = np.flatnonzero((top - rival < TIE) & (top > 0))
        which, candidates = np.nonzero(votes[tied] > top[tied, None] - TIE)
        return rows[tied][which], here[candidates]

    found = job.in_threads(count_tile, ballot.tiles) or [(np.zeros(0, int), np.zeros(0, int))]
    tied_rows, candidates = (np.concatenate(column) for column in zip(*found, strict=True))
    positions = np.flatnonzero(ballot.rows >= 0)
    position_of_row = positions[np.argsort(ballot.rows.ravel()[positions])]
    shares, *places = map(np.concatenate, zip(*kept, strict=True))
    posteriors = sparse.csc_array((shares, places), (len(ballot.weights), label_count)) if keep_posteriors else None
    return Tally(soft, confidence, Ties(position_of_row[tied_rows], candidates), posteriors)
