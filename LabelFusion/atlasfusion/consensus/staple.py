"""STAPLE (Warfield, Zou and Wells, IEEE TMI 2004), for any number of labels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..geometry.grid import Array
from ..runtime.job import Job
from .distance import Shapes
from .ties import TIE, Ties, settle_by_shape

_CONVERGED = 1e-5
_MOST_ITERATIONS = 500


@dataclass(frozen=True, eq=False)
class Staple:
    labels: Array
    ties: int
    confusion: Array
    """(inputs, label drawn, true label), as expected numbers of voxels."""


def staple(shapes: Shapes, label_count: int, job: Job) -> Staple:
    """Estimate the true labels and each input's confusion matrix together, starting from a vote.

    Voxels with the same labels in all inputs are one case, and a true label that the starting matrices
    rule out stays ruled out, so the work follows the distinct cases and not voxels times labels.
    """
    case_of, drawn, sizes = _distinct_cases(shapes, label_count)
    prior = sum(np.bincount(row, sizes, label_count) for row in drawn)

    def confusion_of(cases: Array, truth: Array, mass: Array) -> Array:
        counts = [np.bincount(row[cases] * label_count + truth, mass, label_count**2) for row in drawn]
        return np.reshape(counts, (len(drawn), label_count, label_count))

    support = np.array([(drawn == row).sum(axis=0) for row in drawn])
    which, cases = np.nonzero(support == support.max(axis=0))
    confusion = confusion_of(cases, drawn[which, cases], sizes[cases] / np.bincount(cases)[cases])
    cases, truth = _possible_truths(drawn, confusion > 0)
    rates = _normalised(confusion, axis=1)
    for iteration in range(_MOST_ITERATIONS):
        job.report(1 - 0.97**iteration)
        with np.errstate(divide="ignore"):
            logs = np.log(np.maximum(rates, 1e-300))
        log_posterior = np.log(np.asarray(prior)[truth]) + sum(
            log[row[cases], truth] for log, row in zip(logs, drawn, strict=True)
        )
        starts = np.flatnonzero(np.diff(cases, prepend=-1))
        posterior = np.exp(log_posterior - np.maximum.reduceat(log_posterior, starts)[cases])
        posterior /= np.bincount(cases, posterior)[cases]
        confusion = confusion_of(cases, truth, posterior * sizes[cases])
        rates, before = _normalised(confusion, axis=1), rates
        if np.abs(rates - before).max() < _CONVERGED:
            break

    winners = np.zeros(len(sizes), np.uint16)
    tied_cases = Ties(cases, truth).lowest(-posterior, TIE, winners)
    labels = winners[case_of].reshape(shapes.shape)
    voxels = np.flatnonzero(np.isin(case_of, tied_cases.voxels))
    low, high = (np.searchsorted(tied_cases.voxels, case_of[voxels], side) for side in ("left", "right"))
    rows = np.arange((high - low).sum()) + np.repeat(high - (high - low).cumsum(), high - low)
    settle_by_shape(Ties(np.repeat(voxels, high - low), tied_cases.labels[rows]), shapes, labels)
    return Staple(labels, len(voxels), confusion)


def _normalised(counts: Array, axis: int) -> Array:
    return np.asarray(counts / np.maximum(counts.sum(axis=axis, keepdims=True), 1e-300))


def _distinct_cases(shapes: Shapes, label_count: int) -> tuple[Array, Array, Array]:
    """Each voxel's case, the (inputs, cases) labels, and each case's number of voxels."""
    case_of = shapes.maps[0].ravel().astype(np.int32)
    disputed = np.flatnonzero(np.logical_or.reduce([labels != shapes.maps[0] for labels in shapes.maps]))
    key = np.zeros(len(disputed), np.int64)
    for labels in shapes.maps:
        _, examples, key = np.unique(key * label_count + labels.take(disputed), True, True)
    case_of[disputed] = label_count + key
    drawn = np.array([[*range(label_count), *labels.take(disputed[examples])] for labels in shapes.maps], np.int64)
    sizes = np.bincount(case_of, minlength=drawn.shape[1])
    used = sizes > 0
    return (used.cumsum(dtype=np.int32) - 1)[case_of], drawn[:, used], sizes[used].astype(np.float64)


def _possible_truths(drawn: Array, confusable: Array) -> tuple[Array, Array]:
    cases, truths, batch = [], [], max(1, (1 << 22) // confusable.shape[1])
    for start in range(0, drawn.shape[1], batch):
        possible = np.logical_and.reduce(
            [table[row[start : start + batch]] for table, row in zip(confusable, drawn, strict=True)]
        )
        case, truth = np.nonzero(possible)
        cases.append(case + start)
        truths.append(truth)
    return np.concatenate(cases), np.concatenate(truths)
