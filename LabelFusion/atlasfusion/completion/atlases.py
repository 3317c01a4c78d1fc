"""Completing the atlases of a library that were traced on some slices only.

Nobody has said of an atlas that it has gaps. So it takes more evidence than a tracing that is given to be completed.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..data.atlas import CompletedTracing, Scan
from ..geometry.filters import maximum_filter
from ..geometry.grid import Array, Volume, bounding_box, grow
from ..io.checkpoints import cache_of
from ..runtime.job import start_job
from .between import fill_between_slices
from .pieces import goes_on
from .provenance import drawn_slices
from .traced import LONG_GAP, Traced, TracedSlices, find_traced_slices, on_slices

_LEAST_IGNORED_SHARE = 1 / 3  # of a skipped slice, which slices along other axes may cross
_CONTEXT_PIXELS = 16
_DOUBTFUL_PIXELS = 2


def complete_atlas(
    scan: Scan, layers: Sequence[Array], ignored: Array | None, records: Mapping[int, str], fill: bool = True
) -> CompletedTracing | None:
    """Fill in the slices that an atlas's tracing skips, be they blank or ignored. Give None if all of it was drawn.

    `records` are, by label, those of the structures that were completed before the file was written.
    """
    traced = [skipped_slices(layer, scan.values[0]) for layer in layers]
    if not (any(traced) or records):
        return None
    if ignored is not None and traced[0]:  # only a label map has that, which is one layer
        traced[0], ignored = _as_marked(traced[0], layers[0], ignored)
    given = filled = np.stack(layers)
    if fill and any(traced):
        image = scan.normalised()
        filled = np.stack([_filled(image, layer, own) for layer, own in zip(layers, traced, strict=True)])
    added = (filled != given).any(axis=0)
    slices = [each for own in traced for found in own.values() for each in found]
    skipped = on_slices(slices, added.shape, between=True)
    for label, record in records.items():
        if (own := drawn_slices(record, added.shape)) is not None:
            mask, between = (given == label).any(axis=0), on_slices(own, added.shape, between=True)
            added |= mask & ~on_slices(own, added.shape)
            skipped |= True if own and (mask & ~between).any() else between  # a library may have carried it beyond
            slices += own
    # On a slice that was traced for other structures, the outline of a completed one is still not known.
    size = np.where(np.isin(range(3), [each.axis for each in slices]), 1, 2 * _DOUBTFUL_PIXELS + 1)
    inferred = (skipped & ~on_slices(slices, added.shape)) | maximum_filter(added, size)
    return CompletedTracing(filled, ignored, inferred, sorted(set(records).union(*traced)))


def mark_gaps(
    scan: Scan, layers: Sequence[Array], ignored: Array | None, records: Mapping[int, str]
) -> CompletedTracing | None:
    """Say what `complete_atlas` would fill in, but leave the labels as they are. That takes no registration."""
    return complete_atlas(scan, layers, ignored, records, fill=False)


def skipped_slices(labels: Array, image: Array) -> Traced:
    """Give the traced slices of the structures that are plainly sparse, and of those that were traced with them."""
    found = cache_of().resuming(find_traced_slices, find_traced_slices)(labels)
    sparse, doubtful = {}, {}
    for label, own in found.items():
        if len(own) > 1:  # no anatomy looks like slices that cross
            sparse[label] = own
            continue
        mask = labels == label
        axis = own[0].axis
        drawn = TracedSlices(axis, tuple(k for k in own[0].slices if mask.take(k, axis).any()))
        continues = goes_on(mask, image, drawn)
        steps = np.array([last - first for first, last in drawn.gaps])
        is_long = steps > LONG_GAP * np.median(steps) if drawn.gaps else continues
        between_pieces = _within(itertools.compress(drawn.gaps, is_long & ~continues))
        traced = [TracedSlices(axis, tuple(sorted({*own[0].slices, *between_pieces})))]
        if drawn.gaps and continues.mean() >= 0.5 and 2 * len(drawn.thin_runs) >= len(drawn.runs):
            sparse[label] = traced
        else:
            doubtful[label] = drawn, traced
    planes = {(each.axis, k) for label in sparse for each in found[label] for k in each.slices}
    for label, (drawn, traced) in doubtful.items():
        if np.mean([(drawn.axis, k) in planes for k in drawn.slices]) > 0.5:
            sparse[label] = traced
    return dict(sorted(sparse.items()))


def _within(gaps: Iterable[tuple[int, int]]) -> set[int]:
    """Collect the untraced slices of some gaps."""
    return {k for first, last in gaps for k in range(first + 1, last)}


def _as_marked(traced: Traced, labels: Array, ignored: Array) -> tuple[Traced, Array | None]:
    """Take the traced slices from the ignore label, if that marks the gaps. Also give what then stays ignored.

    It tells of empty slices that were traced too, where blank gaps leave that to be guessed.
    """
    everyone = [each for own in traced.values() for each in own]
    longest = LONG_GAP * max((last - first for each in everyone for first, last in each.gaps), default=0)
    marked, left = [], ignored.copy()
    for axis in sorted({each.axis for each in everyone}):
        stack = np.moveaxis(ignored, axis, 0)
        is_known = stack[:, labels.any(axis=axis)].mean(axis=1) < _LEAST_IGNORED_SHARE
        known = TracedSlices(axis, tuple(np.flatnonzero(is_known).tolist()))
        gaps = [(first, last) for first, last in known.gaps if last - first <= longest]
        for first, last in gaps:
            np.moveaxis(left, axis, 0)[first + 1 : last] &= stack[first] | stack[last]
        skipped = _within(gaps)
        blank = _within(gap for each in everyone if each.axis == axis for gap in each.gaps)
        if 2 * len(skipped & blank) < len(blank):
            return traced, ignored
        marked.append(TracedSlices(axis, tuple(k for k in range(len(stack)) if k not in skipped)))
    return dict.fromkeys(np.unique(labels[labels > 0]).tolist(), marked), left if left.any() else None


def _filled(image: Volume, labels: Array, traced: Traced) -> Array:
    """Fill one layer's gaps, or take the filling from the cache, where it is named after all that went into it."""
    if not traced:
        return labels
    steps = [last - first for own in traced.values() for each in own for first, last in each.gaps]
    box = grow(bounding_box(labels), max([_CONTEXT_PIXELS, *steps]), labels.shape)

    def in_box(each: TracedSlices) -> TracedSlices:
        side = box[each.axis]
        return TracedSlices(each.axis, tuple(k - side.start for k in each.slices if side.start <= k < side.stop))

    shifted = {label: list(map(in_box, own)) for label, own in traced.items()}
    filled = labels.copy()
    filled[box] = cache_of().resuming(_fill, _fill)((image.crop(box), labels[box], shifted))
    return filled


def _fill(task: tuple[Volume, Array, Traced]) -> Array:
    with start_job(1) as job:  # this runs in one of the threads that read the library
        return fill_between_slices(*task, job).labels
