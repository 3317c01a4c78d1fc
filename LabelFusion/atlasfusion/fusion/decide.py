"""From labels on one grid to one label map, by any method."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..consensus.shape import Shapes, settle_by_shape, shape_average
from ..consensus.staple import staple
from ..data.soft_labels import SoftLabels
from ..geometry.grid import Array, Grid
from ..runtime.job import Job
from ..runtime.kernels import load_kernels
from ..runtime.spill import streamed
from .engine import Ballot, fixed_ballot
from .votes import contested, count_votes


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
    kernels: str

    def by_ballot(
        self,
        ballot: Ballot,
        agreed: Array,
        job: Job,
        exclusions: Mapping[int, Array] | None = None,
        posteriors: bool = False,
        ties_by_shape: bool = True,
    ) -> Decision:
        """Weighted voting: each voxel takes the label with the largest posterior, as `count_votes` defines it.

        Args:
            ballot: Which patches vote, and with what weights.
            agreed: The labels of the voxels that the ballot leaves out.
            job: Gives the threads, and takes the progress.
            exclusions: By label, a mask of where it gets no votes.
            posteriors: Whether to keep every label's posterior.
            ties_by_shape: Settle ties by signed distance. Otherwise the order of the labels does, as in ANTs.
        """
        tally = count_votes(
            ballot,
            self.labels,
            agreed=agreed,
            label_count=self.label_count,
            exclusions=exclusions or {},
            keep_posteriors=posteriors,
            kernels=load_kernels("fusion", self.kernels),
            job=job,
        )
        if not ties_by_shape:
            tally.ties.lowest(tally.ties.labels, 0, tally.labels)
        elif tally.ties.count:
            settle_by_shape(tally.ties, self._shapes(tally.labels), tally.labels)
        return Decision(tally.soft, tally.confidence, tally.ties.count, tally.posteriors)

    def by_labels(self, method: str, weights: Array, job: Job, average: str = "mean") -> Decision:
        """Voting, STAPLE or shape-based averaging, none of which looks at intensities.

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
        """Hard labels. Outside its field of view, an input goes along with `fallback`."""
        maps = [soft.winner.copy() for soft in streamed(self.labels)]
        if fallback is not None:
            for labels in maps:
                np.copyto(labels, fallback, where=labels == self.label_count)
        return Shapes(maps, self.grid.spacing, load_kernels("consensus", self.kernels))
