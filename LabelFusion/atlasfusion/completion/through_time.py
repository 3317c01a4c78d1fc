"""Carrying traced frames of a time series to the others. A traced frame is an atlas of the same person.

The nearest traced frame on either side is registered to a frame, and they are fused. Registration follows a wall, but
not a cavity that folds up, so brightness has the last word near an outline. A voxel takes the label with the highest

    log G[posterior] + G[log p(brightness | label)] + posterior * allowance

where `G` are Gaussian blurs, and `p` is the label's histogram in this frame. The allowance is carried from the traced
frame: it is what the other terms lack there to give the tracing a clear lead. Without it the blur would wear thin
structures down, and brightness would overrule the tracer's habits.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ..data.atlas import AlignedAtlas, with_margin
from ..data.soft_labels import SoftLabels, warp_labels
from ..errors import AtlasFusionError
from ..fusion.decide import Voters, contested
from ..fusion.engine import weigh
from ..fusion.patches import Window
from ..fusion.rules import JointRule
from ..geometry.filters import gaussian_filter, maximum_filter
from ..geometry.grid import Array, Box, Grid, Volume, bounding_box, grow, pasted, union, whole
from ..geometry.labels import structure_boxes
from ..geometry.resample import IDENTITY, sample
from ..registration.alignment import judged
from ..registration.pair import RegistrationError, search_and_deform
from ..runtime.job import Job

_PASSES = 2
_RULE = JointRule(alpha=0.015, beta=2.0, nonnegative=True)
_BEYOND_THE_EDGE = 0.6
"""What counts of a shift out of the scan. Thus a structure on the last slice ends 0.83 slices from its centre."""

# In the scan's finest voxels.
_PATCH_RADIUS = 2
_SHIFT_BLUR = 1.5
_POSTERIOR_BLUR = 2
_BRIGHTNESS_BLUR = 1
_SURROUNDINGS = 4

_GREY_LEVELS = 32
_LEAST_LIKELIHOOD = 0.003
_LEAST_POSTERIOR = 1e-4
_CLEAR_LEAD = 1.0
_LEAST_SHARE = 0.01

_THICK_SLICES = 2  # times the finest voxel size
_BARE_SHARE = 0.5  # of an outline
_UNSEEN_SHARE = 1 / 6  # of a volume


class TracedFrame(NamedTuple):
    image: Volume
    """Normalised, with one channel."""
    labels: Array


class _Aligned(NamedTuple):
    """A traced frame as an atlas on another. Its labels and allowance lie on itself, where the `indices` lead."""

    atlas: AlignedAtlas
    indices: Array
    labels: Array
    allowance: Array


@dataclass(frozen=True, eq=False)
class Carried:
    labels: Array
    confidence: Array
    similarity: float
    """Of the traced frame that fits best, after registration."""


def nearest_frames(number: int, traced: Collection[int], count: int) -> list[int]:
    """Choose the traced frame before this one and the one after it, taking the series for a cycle."""
    in_turn = sorted(traced, key=lambda other: (other - number) % count)
    return sorted({in_turn[0], in_turn[-1]})


def carry_to_frame(image: Volume, traced: Sequence[TracedFrame], label_count: int, job: Job) -> Carried:
    """Label a normalised frame from traced ones on its grid."""
    box = union(with_margin(bounding_box(frame.labels), image.grid) for frame in traced)
    here = _cropped(image, box)
    near = [TracedFrame(_cropped(frame.image, box), frame.labels[box].astype(np.uint16)) for frame in traced]
    aligned = job.step(share=0.8).in_threads(functools.partial(_align, here, label_count), near)
    atlases = [own.atlas for own in aligned]

    radii = _in_voxels(_PATCH_RADIUS, here.grid).round().astype(int).tolist()
    voters = Voters([atlas.labels for atlas in atlases], label_count, here.grid)
    active, agreed = contested(voters.labels, label_count, radii)
    window = Window(tuple(radii), tuple(radii))
    weighing = job.step(share=0.7)
    ballot = weigh(
        here.array,
        atlases,
        active=active,
        label_count=label_count,
        window=window,
        rule=_RULE,
        brightness=1,
        job=weighing,
    )
    fused = voters.by_ballot(ballot, agreed, job).soft
    labels, lead = _decide(here, fused, aligned)
    return Carried(
        pasted(labels, box, image.grid.shape),
        pasted(special.expit(lead), box, image.grid.shape, fill=1),
        max(judged(here.array[0], atlas, label_count).similarity for atlas in atlases),
    )


def unseen_ends(frame: TracedFrame) -> set[int]:
    """Find the structures of which a good part can leave through thick slices without a trace in the image.

    Beyond the last slice of such a structure the tissue looks the same, or the scan ends, and no labelled wall around
    it shows how far it has moved. A right ventricle is one: the atrium, as bright as it, takes the place of its base.
    """
    grid, found = frame.image.grid, set()
    axis = int(np.argmax(grid.spacing * grid.axes))
    if grid.spacing[axis] < _THICK_SLICES * grid.spacing[grid.axes].min():
        return set()
    for label, box in structure_boxes(frame.labels).items():
        around = grow(box, 1, grid.shape)
        labels, grey = (np.moveaxis(own[around], axis, 0) for own in (frame.labels, frame.image.array[0]))
        mask = labels == label
        darkest, brightest = np.percentile(grey[mask], [10, 95])
        beyond = ndimage.binary_dilation(mask, np.ones((3, 1, 1))) & ~mask
        unseen = np.count_nonzero(beyond & (grey >= darkest) & (grey <= brightest)) + np.count_nonzero(mask[[0, -1]])
        outline = labels[ndimage.binary_dilation(mask, np.ones((1, 3, 3))) & ~mask]
        if unseen > _UNSEEN_SHARE * mask.sum() and np.count_nonzero(outline == 0) > _BARE_SHARE * outline.size:
            found.add(label)
    return found


def _cropped(image: Volume, box: Box) -> Volume:
    part = image.crop(box)
    return Volume(np.ascontiguousarray(part.array), part.grid)


def _in_voxels(finest_voxels: float, grid: Grid) -> Array:
    return np.asarray(grid.axes * finest_voxels * grid.spacing[grid.axes].min() / grid.spacing)


def _align(image: Volume, label_count: int, traced: TracedFrame) -> _Aligned:
    """Bring a traced frame onto this frame. One person's frames need no search for a pose.

    A fit follows an expansion further than a contraction. So the frame with the smaller structures is the one that is
    deformed, and that is taken to be this one until the first pass shows otherwise. The second takes up what the
    first one's smoothness left.
    """
    grid, here = image.grid, image.channel(0)
    indices = voxels = np.indices(grid.shape, np.float32)
    is_labelled = (traced.labels > 0).astype(np.float32)
    has_grown = False
    for _ in range(_PASSES):
        moved = Volume(sample(traced.image.array[0], indices), grid)
        try:
            if has_grown:
                step = search_and_deform(here, moved, IDENTITY, "medium").indices(grid, grid)
            else:
                step = search_and_deform(moved, here, IDENTITY, "medium").inverse_indices(grid, grid)
        except RegistrationError as error:
            raise AtlasFusionError(f"The frames could not be registered: {error}.") from None
        # Between two frames that hardly differ, the fit's finest detail is that of their noise.
        sigma = _in_voxels(_SHIFT_BLUR, grid)
        step = voxels + [gaussian_filter(along, sigma) for along in step.astype(np.float32) - voxels]
        indices = step + sample(indices - voxels, step)
        has_grown = sample(is_labelled, indices).sum() > is_labelled.sum()

    within = indices.clip(0, np.array(grid.shape, np.float32).reshape(3, 1, 1, 1) - 1)
    in_padded = 1 + within + np.clip(_BEYOND_THE_EDGE * (indices - within), -1, 1)
    labels = warp_labels(np.pad(traced.labels, 1), in_padded, label_count)
    atlas = AlignedAtlas(sample(traced.image.array, indices), labels)
    return _Aligned(atlas, indices, traced.labels, _allowance(traced))


def _scores(image: Volume, labels: SoftLabels) -> Iterator[tuple[int, Box, Array]]:
    """Give each label with a box around it, and its score there without the allowance."""
    grid, given = image.grid, labels.winner
    reach = _in_voxels(_SURROUNDINGS, grid).round().astype(int)
    is_near = maximum_filter(given > 0, (2 * reach + 1).tolist())
    levels = np.minimum(image.array[0].clip(0, 1) * _GREY_LEVELS, _GREY_LEVELS - 1).astype(np.uint8)
    for label, found in enumerate([whole(grid.shape), *ndimage.find_objects(given)]):
        if not found:
            continue
        box = grow(found, 2 * reach, grid.shape)
        counts = np.bincount(levels[box][(given[box] == label) & is_near[box]], minlength=_GREY_LEVELS)
        histogram = ndimage.gaussian_filter1d(counts / max(counts.sum(), 1), 1)
        likelihood = np.log(histogram + _LEAST_LIKELIHOOD).astype(np.float32)[levels[box]]
        posterior = gaussian_filter(labels.crop(box).share_of(label), _in_voxels(_POSTERIOR_BLUR, grid))
        brightness = gaussian_filter(likelihood, _in_voxels(_BRIGHTNESS_BLUR, grid))
        yield label, box, np.log(posterior + _LEAST_POSTERIOR) + brightness


def _allowance(traced: TracedFrame) -> Array:
    """Find what each voxel's traced label lacks to have a clear lead."""
    own, rival = np.full((2, *traced.labels.shape), -np.inf, np.float32)
    for label, box, score in _scores(traced.image, SoftLabels.from_hard(traced.labels)):
        is_own = traced.labels[box] == label
        own[box][is_own] = score[is_own]
        np.maximum(rival[box], score, out=rival[box], where=~is_own)
    return np.asarray(np.maximum(_CLEAR_LEAD - (own - rival), 0))


def _decide(image: Volume, fused: SoftLabels, aligned: Sequence[_Aligned]) -> tuple[Array, Array]:
    """Give the label with the highest score, and its lead over the next."""
    winner = np.zeros_like(fused.winner)
    best, second = np.full((2, *winner.shape), -np.inf, np.float32)
    for label, box, score in _scores(image, fused):
        allowance, share = np.zeros((2, *score.shape), np.float32)
        for own in aligned:  # each label's apart, or they would blend across an outline
            mask = (own.labels == label).astype(np.float32)
            indices = np.ascontiguousarray(own.indices[(slice(None), *box)])
            allowance += sample(mask * own.allowance, indices)
            share += sample(mask, indices)
        score += fused.crop(box).share_of(label) * allowance / np.maximum(share, _LEAST_SHARE)
        winner[box][score > best[box]] = label
        np.maximum(second[box], np.minimum(score, best[box]), out=second[box])
        np.maximum(best[box], score, out=best[box])
    return winner, best - second
