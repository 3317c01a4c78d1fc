"""Completing the atlases of a library that were traced on some slices only.

Nobody has said of an atlas that it has gaps. So it takes more evidence than a tracing that is given to be completed.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..data.atlas import CompletedTracing, Scan
from ..geometry.filters import maximum_filter
from ..geometry.grid import Array, Volume, bounding_box, grow
from ..runtime.job import start_job
from .between import fill_between_slices
from .traced import LONG_GAP, TracedSlices, continuity, find_traced_slices

Traced = dict[int, list[TracedSlices]]
"""By label, its traced slices."""

_USUAL_PERCENTILES = (2, 98)
_LEAST_IGNORED_SHARE = 1 / 3  # of a skipped slice, which slices along other axes may cross
_CONTEXT_PIXELS = 16
_DOUBTFUL_PIXELS = 2


def complete_atlas(scan: Scan, layers: Sequence[Array], ignored: Array | None) -> CompletedTracing | None:
    """Fill in the slices that an atlas's tracing skips, be they blank or ignored. Give None if it skips none."""
    traced, marked = _find_gaps(scan, layers, ignored)
    if not marked:
        return None
    image = scan.normalised()
    filled = np.stack([_filled(image, layer, own) for layer, own in zip(layers, traced, strict=True)])
    # On a slice that was traced for other structures, the outline of a completed one is still not known.
    axes = [each.axis for own in traced for found in own.values() for each in found]
    size = np.where(np.isin(range(3), axes), 1, 2 * _DOUBTFUL_PIXELS + 1)
    inferred = marked.inferred | maximum_filter((filled != marked.layers).any(axis=0), size)
    return replace(marked, layers=filled, inferred=inferred)


def mark_gaps(scan: Scan, layers: Sequence[Array], ignored: Array | None) -> CompletedTracing | None:
    """Say what `complete_atlas` would fill in, but leave the labels as they are. That takes no registration."""
    return _find_gaps(scan, layers, ignored)[1]


def skipped_slices(labels: Array, image: Array) -> Traced:
    """Give the traced slices of the structures that are plainly sparse, and of those that were traced with them."""
    found = find_traced_slices(labels)
    sparse, doubtful = {}, {}
    for label, own in found.items():
        if len(own) > 1:  # no anatomy looks like slices that cross
            sparse[label] = own
            continue
        mask = labels == label
        axis = own[0].axis
        drawn = TracedSlices(axis, tuple(k for k in own[0].slices if mask.take(k, axis).any()))
        goes_on = _goes_on(mask, image, drawn)
        steps = np.array([last - first for first, last in drawn.gaps])
        is_long = steps > LONG_GAP * np.median(steps) if drawn.gaps else goes_on
        between_pieces = _within(itertools.compress(drawn.gaps, is_long & ~goes_on))
        traced = [TracedSlices(axis, tuple(sorted({*own[0].slices, *between_pieces})))]
        if drawn.gaps and goes_on.mean() >= 0.5 and _is_mostly_thin(drawn):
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


def _goes_on(mask: Array, image: Array, drawn: TracedSlices) -> Array:
    """Tell for each gap whether its ends face each other, and the image between them still looks like the structure."""
    area, facing = continuity(mask, drawn).T
    goes_on = 2 * facing >= area
    stack, values = np.moveaxis(mask, drawn.axis, 0), np.moveaxis(image, drawn.axis, 0)
    for gap, (first, last) in enumerate(drawn.gaps):
        if (core := stack[first] & stack[last]).any():
            low, high = np.percentile(values[[first, last]][stack[[first, last]]], _USUAL_PERCENTILES)
            between = np.median(values[first + 1 : last, core], axis=1)
            goes_on[gap] &= ((low <= between) & (between <= high)).all()
    return goes_on


def _is_mostly_thin(drawn: TracedSlices) -> bool:
    """Tell whether most runs are single slices, or pairs with longer gaps. Vertebrae on thick slices are neither."""
    edges = np.array([drawn.slices[0], *np.ravel(drawn.gaps), drawn.slices[-1]])
    runs, gaps = np.diff(edges)[::2] + 1, np.diff(edges)[1::2] - 1
    return bool(np.mean(runs <= min(2, np.median(gaps))) >= 0.5)


def _find_gaps(
    scan: Scan, layers: Sequence[Array], ignored: Array | None
) -> tuple[list[Traced], CompletedTracing | None]:
    """Give each layer's traced slices, and if there are gaps, the tracing with those marked as inferred."""
    traced = [skipped_slices(layer, scan.values[0]) for layer in layers]
    if not any(traced):
        return traced, None
    if ignored is not None:  # only a label map has that, which is one layer
        traced[0], ignored = _as_marked(traced[0], layers[0], ignored)
    everyone = [each for own in traced for found in own.values() for each in found]
    inferred = np.zeros(scan.grid.shape, bool)
    for each in everyone:
        np.moveaxis(inferred, each.axis, 0)[each.slices[0] : each.slices[-1]] = True
    for each in everyone:
        np.moveaxis(inferred, each.axis, 0)[list(each.slices)] = False
    return traced, CompletedTracing(np.stack(layers), ignored, inferred, sorted(set().union(*traced)))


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
    """Fill one layer's gaps. This runs in one of the threads that read the library, so it has a job of its own."""
    if not traced:
        return labels
    steps = [last - first for own in traced.values() for each in own for first, last in each.gaps]
    box = grow(bounding_box(labels), max([_CONTEXT_PIXELS, *steps]), labels.shape)

    def in_box(each: TracedSlices) -> TracedSlices:
        side = box[each.axis]
        return TracedSlices(each.axis, tuple(k - side.start for k in each.slices if side.start <= k < side.stop))

    filled = labels.copy()
    with start_job(1) as job:
        shifted = {label: list(map(in_box, own)) for label, own in traced.items()}
        filled[box] = fill_between_slices(image.crop(box), labels[box], shifted, job).labels
    return filled
