"""Counting a ballot: labels, their confidence, and on request the posteriors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..consensus.shape import TIE, Ties
from ..data.soft_labels import WHOLE, SoftLabels
from ..geometry.filters import maximum_filter, minimum_filter
from ..geometry.grid import Array
from ..runtime.job import Job
from ..runtime.spill import streamed
from .engine import Ballot
from .patches import Tile


@dataclass(frozen=True, eq=False)
class Tally:
    """A counted ballot, whose ties are yet to be settled."""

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


class _Posteriors(NamedTuple):
    """Those that are not zero, each with its ballot row and its label."""

    values: Array
    rows: Array
    labels: Array


def contested(labels: Sequence[SoftLabels], label_count: int, margin: Sequence[int]) -> tuple[Array, Array]:
    """Where the atlases hold more than one label within the margin, and their common label elsewhere.

    An atlas has no say outside its field of view. The margin is in voxels along (z, y, x).
    """
    lowest = np.full(labels[0].shape, label_count, np.uint16)
    highest = np.zeros_like(lowest)
    for soft in streamed(labels):
        np.minimum(lowest, np.minimum(soft.winner, soft.runner_up), out=lowest)
        np.maximum(highest, np.maximum(soft.winner, soft.runner_up), out=highest, where=soft.winner != label_count)
    size = [2 * radius + 1 for radius in margin]
    return maximum_filter(highest, size) > minimum_filter(lowest, size), highest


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
    """Spread the weights over their patches, and find each active voxel's winner and runner-up.

    Label l's vote at x is `sum w_i(c) p_i(l, x + s_i(c))`, over the atlases i and the patch centres c that cover x.
    `s_i(c)` is the shift to the atlas's best patch, and `p_i` the label's share of the atlas's voxel. The posteriors
    are these votes, clipped at zero and scaled to sum to one (Wang et al., IEEE TPAMI 2013).

    Args:
        ballot: The matches and weights.
        labels: Each atlas's soft labels.
        agreed: The labels of the voxels that are not active.
        label_count: With the background.
        exclusions: By label, a mask of where it gets no votes.
        keep_posteriors: Whether to keep those of all labels.
        kernels: `kernels_numba` or `kernels_numpy`.
        job: Gives the threads, and takes the progress.
    """
    soft = SoftLabels.from_hard(agreed)
    confidence = np.ones(agreed.shape, np.float32)
    kept = [_Posteriors(np.zeros(0, np.float32), np.zeros(0, np.int32), np.zeros(0, np.int32))]

    def count_tile(tile: Tile) -> tuple[Array, Array]:
        """Gives the ties, as pairs of a ballot row and a candidate label."""
        blocks = np.stack([tile.block(atlas.packed, (label_count, label_count, 0)) for atlas in labels])
        # Only the few labels that occur in this tile get a column, so that the library's number of them costs nothing.
        occurring = kernels.renumber(blocks, label_count)
        block_rows = tile.block(ballot.rows, -1)
        rows = tile.read(ballot.rows)
        votes = kernels.vote(
            blocks, block_rows, ballot.matches, ballot.weights, tile.patch, tile.shifts, tile.voxels(), len(occurring)
        )
        np.maximum(votes, 0, out=votes)
        for label, excluded in exclusions.items():
            if label in occurring:
                votes[tile.read(excluded), occurring.searchsorted(label)] = 0
        total = votes.sum(axis=1, keepdims=True)
        np.divide(votes, total, out=votes, where=total > 0)
        if keep_posteriors:
            unvoted_background = (total == 0) & (occurring == 0)
            shares = np.where(unvoted_background, np.float32(1), votes)
            voxel, column = np.nonzero(shares)
            kept.append(_Posteriors(shares[voxel, column], rows[voxel], occurring[column].astype(np.int32)))

        each = np.arange(len(votes))
        winner = votes.argmax(axis=1)
        winner_votes = votes[each, winner]
        votes[each, winner] = 0
        runner_up = votes.argmax(axis=1)
        runner_up_votes = votes[each, runner_up]
        share = np.round(WHOLE * runner_up_votes / np.maximum(winner_votes + runner_up_votes, TIE))
        runner_up = np.where(share > 0, runner_up, winner)
        tile.write(soft.packed, np.stack([occurring[winner], occurring[runner_up], share], axis=1))
        tile.write(confidence, winner_votes)
        votes[each, winner] = winner_votes
        tied = np.flatnonzero((winner_votes - runner_up_votes < TIE) & (winner_votes > 0))
        voxel, column = np.nonzero(votes[tied] > winner_votes[tied, None] - TIE)
        return rows[tied][voxel], occurring[column]

    ties_by_tile = job.in_threads(count_tile, ballot.tiles) or [(np.zeros(0, int), np.zeros(0, int))]
    tied_rows, candidates = (np.concatenate(column) for column in zip(*ties_by_tile, strict=True))
    positions = np.flatnonzero(ballot.rows >= 0)
    position_of_row = positions[np.argsort(ballot.rows.ravel()[positions])]
    posteriors = None
    if keep_posteriors:
        entries = _Posteriors(*map(np.concatenate, zip(*kept, strict=True)))
        shape = (len(ballot.weights), label_count)
        posteriors = sparse.csc_array((entries.values, (entries.rows, entries.labels)), shape)
    return Tally(soft, confidence, Ties(position_of_row[tied_rows], candidates), posteriors)
