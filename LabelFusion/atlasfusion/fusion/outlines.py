"""From the vote's outlines to ones that follow the scan's edges and enclose the right volume.

A vote blurs each outline, wears thin structures down, and pulls sizes toward the atlases'. Each fault is mended by a
term in the log-odds of a voxel's winner against its runner-up. So only a label that had votes can gain a voxel, and
what all atlases agree on stays.

1. Edges: the change in the winner's lead when the votes are smoothed by a guided filter.
2. Wear: a constant for each structure, fitted to give a thin one the sum of its votes, and a compact one its count.
3. Pull: `stretch log(volume / the atlases' volume) / doubt`, which fades out where the scan shows an edge.
"""

from __future__ import annotations

import numpy as np

from ..geometry.filters import convolved
from ..geometry.grid import Array, Volume, grow
from ..geometry.labels import voxel_counts
from ..runtime.job import Job
from .balance import Contest, fit_log_gains, histogram
from .decide import Decision

_RADIUS = 2  # of the guided filter's window, as for a patch
_NOISE_VARIANCE = 0.003  # intensities that vary less show no edge
_EVEN_VOTES = 0.001  # likewise, of the votes
_BRIGHTEST = 1.5
_EDGE_WEIGHT = 1.1
_CLEAR_EDGE = 0.8  # the share of the votes' variance that the intensities explain

# A structure's doubt is the mean share of the runner-up in its voxels. A compact one has about 0.1, a thin one 0.3.
_WORN_DOUBTS = (0.1, 0.25)
_STRETCH = 0.2
_LEAST_DOUBT = 0.12
_LARGEST_LOG_RATIO = 0.25


def refine(decision: Decision, image: Volume, usual: Array, job: Job) -> Decision:
    """Move the outlines to the scan's edges, and give each structure the volume that the vote took from it.

    Args:
        decision: The vote, on the image's grid.
        image: The scan's first channel, scaled to about 0..1.
        usual: Each label's size in the atlases, in this grid's voxels. NaN where it says nothing about this scan.
        job: Gives the threads.
    """
    label_count = len(usual)
    contest = Contest.of(decision)
    if not len(contest.voxels):
        return decision
    counted = voxel_counts(decision.labels, label_count)
    lost, gained = contest.losing_votes(label_count)
    doubt = lost / np.maximum(counted, 1)
    # Around a compact structure the losing votes are those of atlases that missed it, and its count is right.
    worn = np.interp(doubt, _WORN_DOUBTS, (0, 1)) * (gained - lost)
    worn = np.minimum(worn, counted)  # a few stray voxels must not grow into a structure

    lead, explained = _guided_votes(decision.labels.copy(), contest, image, job)
    log_odds = contest.log_odds + _EDGE_WEIGHT * (lead - (1 - 2 * contest.share))
    log_odds += contest.lead_by(fit_log_gains([histogram(contest, log_odds, label_count)], worn))

    # A gain moves a volume in proportion to its doubt, so dividing by that stretches all structures alike.
    log_ratio = np.nan_to_num(np.log(np.maximum(counted + worn, 1) / np.maximum(usual, 1)))
    stretch = _STRETCH * log_ratio.clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO) / np.maximum(doubt, _LEAST_DOUBT)
    # At a clear edge the scan has placed the outline, and the atlases' size has had no say.
    log_odds += contest.lead_by(stretch) * np.maximum(1 - explained / _CLEAR_EDGE, 0)
    return contest.decided(decision, log_odds)


def _guided_votes(labels: Array, contest: Contest, image: Volume, job: Job) -> tuple[Array, Array]:
    """Smooth each label's votes by the guided filter (He et al., IEEE TPAMI 2013), which keeps the image's edges.

    In each window the votes are regressed on the intensities, and a voxel gets the mean of its windows' predictions.

    Returns:
        For each contested voxel: the winner's lead over the runner-up, and the share of the variance of their votes
        that the intensities explain.
    """
    radii = np.array(image.grid.radii(_RADIUS))
    taps = [np.full(radius + 1, 1 / (2 * radius + 1)) for radius in radii]
    grey = image.array.clip(0, _BRIGHTEST)
    mean = convolved(grey, taps)
    variance = convolved(grey * grey, taps) - mean * mean + _NOISE_VARIANCE

    # Each voxel is listed twice: for its winner, and then for its runner-up.
    rivals = np.concatenate([contest.winner, contest.runner_up])
    shares = np.concatenate([1 - contest.share, contest.share])
    places = np.tile(np.array(np.unravel_index(contest.voxels, labels.shape), np.int32), 2)
    by_label = np.split(np.argsort(rivals, kind="stable"), np.cumsum(np.bincount(rivals)))
    smoothed, explained = np.zeros((2, len(rivals)), np.float32)

    def filter_label(rows: Array) -> None:
        own = places.take(rows, axis=1)
        box = grow(tuple(map(slice, own.min(axis=1), own.max(axis=1) + 1)), 2 * radii, labels.shape)
        votes = (labels[box] == rivals[rows[0]]).astype(np.float32)
        voxels = np.ravel_multi_index([along - side.start for along, side in zip(own, box, strict=True)], votes.shape)
        votes.put(voxels, shares[rows])
        mean_votes = convolved(votes, taps)
        covariance = convolved(votes * grey[box], taps) - mean_votes * mean[box]
        slope = covariance / variance[box]
        predicted = convolved(slope, taps) * grey[box] + convolved(mean_votes - slope * mean[box], taps)
        smoothed[rows] = predicted.take(voxels)
        spread = convolved(votes * votes, taps).take(voxels) - mean_votes.take(voxels) ** 2
        explained[rows] = slope.take(voxels) * covariance.take(voxels) / (spread + _EVEN_VOTES)

    job.in_threads(filter_label, [rows for rows in by_label if len(rows)])
    of_winner, of_runner_up = smoothed.reshape(2, -1)
    return (of_winner - of_runner_up).clip(-1, 1), explained.reshape(2, -1).mean(axis=0)
