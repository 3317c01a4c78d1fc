"""STAPLE (Warfield, Zou and Wells, IEEE TMI 2004), for any number of labels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..geometry.grid import Array
from ..runtime.job import Job
from .shape import TIE, Shapes, Ties, settle_by_shape

_CONVERGED = 1e-5
_MOST_ITERATIONS = 500
_BATCH_VALUES = 1 << 22
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Staple:
    """The estimate of the true labels, and of how each input errs."""

    labels: Array
    ties: int
    """The number of voxels that were settled by shape."""
    confusion: Array
    """(inputs, label drawn, true label), as expected numbers of voxels."""


@dataclass(frozen=True, eq=False)
class _Patterns:
    """The distinct combinations of labels that the inputs give a voxel."""

    of_voxel: Array
    """Each voxel's pattern, by flat position."""
    drawn: Array
    """(inputs, patterns): the labels."""
    sizes: Array
    """Each pattern's number of voxels."""


def staple(shapes: Shapes, label_count: int, job: Job) -> Staple:
    """Estimate the true labels and each input's confusion matrix together, by EM, starting from a vote.

    With `D_j` the label that input j drew, and `theta_j(d | s)` the chance that it draws d where s is true:

    - E step: `W(s)` is proportional to `prior(s) prod_j theta_j(D_j | s)`, at each voxel;
    - M step: `theta_j(d | s) = sum of W(s) where D_j = d / sum of W(s)`.

    The prior is each label's frequency in the inputs (Warfield, Zou and Wells, IEEE TMI 2004).

    Voxels with the same labels in all inputs are one pattern, and a true label that the starting matrices
    rule out stays ruled out, so the work follows the distinct patterns and not voxels times labels.
    """
    patterns = _distinct_patterns(shapes, label_count)
    drawn = patterns.drawn
    log_prior = _log(np.sum([np.bincount(row, patterns.sizes, label_count) for row in drawn], axis=0))

    def confusion_of(pattern: Array, truth: Array, voxels: Array) -> Array:
        """Count each input's confusions, given the expected voxels of each pair of a pattern and a true label."""
        counts = [np.bincount(row[pattern] * label_count + truth, voxels, label_count**2) for row in drawn]
        return np.reshape(counts, (len(drawn), label_count, label_count))

    # The vote: a pattern's voxels are shared among the inputs whose label has the most support.
    support = np.array([(drawn == row).sum(axis=0) for row in drawn])
    voter, pattern = np.nonzero(support == support.max(axis=0))
    shares = patterns.sizes[pattern] / np.bincount(pattern)[pattern]
    confusion = confusion_of(pattern, drawn[voter, pattern], shares)
    theta = _by_true_label(confusion)

    pattern, truth = _possible_truths(drawn, confusion > 0)
    pattern_starts = np.flatnonzero(np.diff(pattern, prepend=-1))
    for iteration in range(_MOST_ITERATIONS):
        job.report(1 - 0.97**iteration)
        log_likelihood = sum(log[row[pattern], truth] for log, row in zip(_log(theta), drawn, strict=True))
        log_posterior = log_prior[truth] + log_likelihood
        posterior = np.exp(log_posterior - np.maximum.reduceat(log_posterior, pattern_starts)[pattern])
        posterior /= np.bincount(pattern, posterior)[pattern]

        confusion = confusion_of(pattern, truth, posterior * patterns.sizes[pattern])
        previous = theta
        theta = _by_true_label(confusion)
        if np.abs(theta - previous).max() < _CONVERGED:
            break

    winners = np.zeros(len(patterns.sizes), np.uint16)
    tied_patterns = Ties(pattern, truth).lowest(-posterior, TIE, winners)
    labels = winners[patterns.of_voxel].reshape(shapes.shape)
    ties = _ties_by_voxel(tied_patterns, patterns.of_voxel)
    settle_by_shape(ties, shapes, labels)
    return Staple(labels, ties.count, confusion)


def _log(values: Array) -> Array:
    return np.log(np.maximum(values, _TINY))


def _by_true_label(confusion: Array) -> Array:
    """Turn confusion counts into `theta(d | s)`, the chance that label d is drawn where s is true."""
    return np.asarray(confusion / np.maximum(confusion.sum(axis=1, keepdims=True), _TINY))


def _distinct_patterns(shapes: Shapes, label_count: int) -> _Patterns:
    """Group the voxels by the labels that the inputs give them: first the unanimous patterns, then the disputed."""
    of_voxel = shapes.maps[0].ravel().astype(np.int32)
    disputed = np.flatnonzero(np.logical_or.reduce([labels != shapes.maps[0] for labels in shapes.maps]))
    key = np.zeros(len(disputed), np.int64)
    for labels in shapes.maps:
        extended = key * label_count + labels.take(disputed)
        _, examples, key = np.unique(extended, return_index=True, return_inverse=True)
    of_voxel[disputed] = label_count + key
    drawn = np.array([[*range(label_count), *labels.take(disputed[examples])] for labels in shapes.maps], np.int64)
    sizes = np.bincount(of_voxel, minlength=drawn.shape[1])
    used = sizes > 0
    renumbered = used.cumsum(dtype=np.int32) - 1
    return _Patterns(renumbered[of_voxel], drawn[:, used], sizes[used].astype(np.float64))


def _possible_truths(drawn: Array, confusable: Array) -> tuple[Array, Array]:
    """List the pairs of a pattern and a true label that no input's confusion matrix rules out, sorted by pattern."""
    patterns = []
    truths = []
    batch = max(1, _BATCH_VALUES // confusable.shape[1])
    for start in range(0, drawn.shape[1], batch):
        possible = np.logical_and.reduce(
            [table[row[start : start + batch]] for table, row in zip(confusable, drawn, strict=True)]
        )
        pattern, truth = np.nonzero(possible)
        patterns.append(pattern + start)
        truths.append(truth)
    return np.concatenate(patterns), np.concatenate(truths)


def _ties_by_voxel(tied_patterns: Ties, pattern_of_voxel: Array) -> Ties:
    """Give each voxel of a tied pattern that pattern's candidates."""
    voxels = np.flatnonzero(np.isin(pattern_of_voxel, tied_patterns.voxels))
    start = np.searchsorted(tied_patterns.voxels, pattern_of_voxel[voxels], "left")
    stop = np.searchsorted(tied_patterns.voxels, pattern_of_voxel[voxels], "right")
    counts = stop - start
    candidates = np.arange(counts.sum()) + np.repeat(stop - counts.cumsum(), counts)  # each start..stop in turn
    return Ties(np.repeat(voxels, counts), tied_patterns.labels[candidates])
