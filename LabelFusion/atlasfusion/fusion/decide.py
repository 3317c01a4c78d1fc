"""From labels on one grid to one label map, by any method."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..consensus.shape import TIE, Shapes, Ties, settle_by_shape, shape_average
from ..consensus.staple import staple
from ..data.soft_labels import WHOLE, SoftLabels
from ..geometry.filters import maximum_filter, minimum_filter
from ..geometry.grid import Array, Grid
from ..runtime.job import Job
from ..runtime.kernels import load_kernels
from ..runtime.spill import streamed
from .engine import Ballot, fixed_ballot
from .patches import Tile


@dataclass(frozen=True, eq=False)
class Decision:
    """The outcome of any method of fusion, on one grid."""

    soft: SoftLabels
    """The winner and the runner-up, as soft labels."""
    confidence: Array
    """(z, y, x): the winner's share of the vote, from 0 to 1."""
    ties: int
    """The number of voxels that were tied."""
    posteriors: sparse.csc_array | None = None
    """(ballot rows, labels), if they were asked for."""
    confusion: Array | None = None
    """STAPLE's estimate for each input."""

    @property
    def labels(self) -> Array:
        return self.soft.winner


@dataclass(frozen=True, eq=False)
class Voters:
    """The soft labels of the atlases, or of any segmentations, on one grid."""

    labels: Sequence[SoftLabels]
    label_count: int
    grid: Grid

    def by_ballot(
        self,
        ballot: Ballot,
        agreed: Array,
        job: Job,
        exclusions: Mapping[int, Array] | None = None,
        posteriors: bool = False,
        ties_by_shape: bool = True,
    ) -> Decision:
        """Spread the weights over their patches, and give each voxel the label with the most votes.

        Label l's vote at x is `sum w_i(c) p_i(l, x + s_i(c))`, over the atlases i and the patch centres c that cover
        x. `s_i(c)` is the shift to the atlas's best patch, and `p_i` the label's share of the atlas's voxel. The
        posteriors are these votes, clipped at zero and scaled to sum to one (Wang et al., IEEE TPAMI 2013).

        Args:
            ballot: Which patches vote, and with what weights.
            agreed: The labels of the voxels that the ballot leaves out.
            job: Gives the threads, and takes the progress.
            exclusions: By label, a mask of where it gets no votes.
            posteriors: Whether to keep every label's posterior.
            ties_by_shape: Settle ties by signed distance. Otherwise the order of the labels does, as in ANTs.
        """
        soft = SoftLabels.from_hard(agreed)
        confidence = np.ones(agreed.shape, np.float32)
        kept = [(np.zeros(0, np.float32), np.zeros(0, np.int32), np.zeros(0, np.int32))]  # posteriors, rows, labels

        def decide_tile(tile: Tile) -> tuple[Array, Array]:
            """Write the tile's labels and confidence. Give its ties, as pairs of a ballot row and a candidate."""
            votes, occurring = self._count(ballot, tile, exclusions or {})
            rows = tile.read(ballot.rows)
            if posteriors:
                unvoted_background = ~votes.any(axis=1, keepdims=True) & (occurring == 0)
                shares = np.where(unvoted_background, np.float32(1), votes)
                voxel, column = np.nonzero(shares)
                kept.append((shares[voxel, column], rows[voxel], occurring[column].astype(np.int32)))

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

        ties_by_tile = job.in_threads(decide_tile, ballot.tiles) or [(np.zeros(0, int), np.zeros(0, int))]
        tied_rows, candidates = map(np.concatenate, zip(*ties_by_tile, strict=True))
        positions = np.flatnonzero(ballot.rows >= 0)
        position_of_row = positions[np.argsort(ballot.rows.ravel()[positions])]
        ties = Ties(position_of_row[tied_rows], candidates)
        if not ties_by_shape:
            ties.lowest(ties.labels, 0, soft.winner)
        elif ties.count:
            settle_by_shape(ties, self._shapes(soft.winner), soft.winner)
        if not posteriors:
            return Decision(soft, confidence, ties.count)
        values, rows, labels = map(np.concatenate, zip(*kept, strict=True))
        shape = (len(positions), self.label_count)
        return Decision(soft, confidence, ties.count, sparse.csc_array((values, (rows, labels)), shape))

    def _count(self, ballot: Ballot, tile: Tile, exclusions: Mapping[int, Array]) -> tuple[Array, Array]:
        """Give a tile's (voxels, labels) posteriors, and the labels that the columns stand for.

        Only the few labels that occur in the tile get a column, so that the library's number of them costs nothing.
        """
        kernels = load_kernels("fusion")
        blocks = np.stack([tile.block(atlas.packed, (self.label_count, self.label_count, 0)) for atlas in self.labels])
        occurring = kernels.renumber(blocks, self.label_count)
        rows = tile.block(ballot.patches, -1)
        votes = kernels.vote(
            blocks, rows, ballot.matches, ballot.weights, tile.patch, tile.shifts, tile.voxels(), len(occurring)
        )
        np.maximum(votes, 0, out=votes)
        for label, excluded in exclusions.items():
            if label in occurring:
                votes[tile.read(excluded), occurring.searchsorted(label)] = 0
        total = votes.sum(axis=1, keepdims=True)
        np.divide(votes, total, out=votes, where=total > 0)
        return votes, occurring

    def by_labels(self, method: str, weights: Array, job: Job, average: str = "mean") -> Decision:
        """Decide by voting, STAPLE or shape-based averaging, none of which looks at intensities.

        The confidence is the weighted share of the inputs that agree with the result.

        Args:
            method: "vote", "staple" or "shape".
            weights: One for each input. STAPLE estimates its own, and uses these for the confidence.
            job: Gives the threads, and takes the progress.
            average: How shape-based averaging averages distances: "mean", "trimmed" or "median".
        """
        fallback = None
        if method == "vote" or any((soft.winner == self.label_count).any() for soft in self.labels):
            active, agreed = contested(self.labels, self.label_count, (0, 0, 0))
            voted = self.by_ballot(fixed_ballot(self.labels, weights, active, self.label_count), agreed, job)
            if method == "vote":
                return voted
            fallback = voted.labels
        shapes = self._shapes(fallback)
        confusion = None
        if method == "staple":
            estimate = staple(shapes, self.label_count, job)
            labels = estimate.labels
            ties = estimate.ties
            confusion = estimate.confusion
        else:
            labels, ties = shape_average(shapes, self.label_count, weights, average, job)
        dissent = np.zeros(labels.shape, np.float32)
        for drawn, share in zip(shapes.maps, weights / weights.sum(), strict=True):
            dissent[drawn != labels] += share
        return Decision(SoftLabels.from_hard(labels), np.maximum(1 - dissent, 0), ties, confusion=confusion)

    def _shapes(self, fallback: Array | None) -> Shapes:
        """Take the inputs' hard labels. Outside its field of view, an input goes along with `fallback`."""
        maps = [soft.winner.copy() for soft in streamed(self.labels)]
        if fallback is not None:
            for labels in maps:
                np.copyto(labels, fallback, where=labels == self.label_count)
        return Shapes(maps, self.grid.spacing, load_kernels("consensus"))


def contested(labels: Sequence[SoftLabels], label_count: int, margin: Sequence[int]) -> tuple[Array, Array]:
    """Find where the atlases hold more than one label within the margin, and their common label elsewhere.

    An atlas has no say outside its field of view. The margin is in voxels along (z, y, x).
    """
    lowest = np.full(labels[0].shape, label_count, np.uint16)
    highest = np.zeros_like(lowest)
    for soft in streamed(labels):
        np.minimum(lowest, np.minimum(soft.winner, soft.runner_up), out=lowest)
        np.maximum(highest, np.maximum(soft.winner, soft.runner_up), out=highest, where=soft.winner != label_count)
    size = [2 * radius + 1 for radius in margin]
    return maximum_filter(highest, size) > minimum_filter(lowest, size), highest
