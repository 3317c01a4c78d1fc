"""Between aligning and fusing: an atlas has no vote where it was not traced.

It abstains where its file says so, and where the other atlases put a structure that it wholly lacks. There its labels
are marked as unseen, which every way of fusing already respects, just as beyond its field of view.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..data.atlas import AlignedAtlas, Atlas, Library
from ..data.soft_labels import SoftLabels
from ..data.table import listed
from ..geometry.filters import maximum_filter
from ..geometry.grid import Array, Box, Volume, grow, is_empty, union
from ..registration.alignment import Alignment
from ..runtime.spill import Spill, streamed

# A structure also has a share of the voxels around those that it wins.
_MARGIN_VOXELS = 1
_TRAINING_MARGIN_VOXELS = 2
# Of the intensity range. Lung and tumour differ by more; bias fields and scanners shift a tissue by less.
_GROSS_DIFFERENCE = 0.3
_SURE = 253
_NO_VOTE = 255


@dataclass(frozen=True, eq=False)
class _Footprint:
    """Where the atlases that traced a structure put it."""

    box: Box
    expectation: Array
    """Over the box, uint8: 1 in the margin, and rising with the share of them that put it there, up to _SURE."""
    intensity: float
    """Its median in those atlases."""

    @property
    def core(self) -> Array:
        """Over the box, where the structure is likeliest."""
        return np.asarray(self.expectation > self.expectation.max() // 2)

    def differs_from(self, image: Array) -> bool:
        """Whether a one-channel image shows something quite different in the core."""
        return abs(float(np.median(image[self.box][self.core].clip(0, 1))) - self.intensity) > _GROSS_DIFFERENCE


def abstain(alignment: Alignment, library: Library, scan: Volume) -> Alignment:
    """The alignment without the votes of atlases on what they did not trace. A tidy library's is returned as it is.

    Two things keep a structure from being made up or a gap from opening:
    - If neither the scan nor the atlas looks like the structure there, as with a lesion, the atlas keeps its vote.
    - Where every atlas lacks one of the structures that meet, those that lack the least likely one keep their votes.
    """
    untraced = {name: atlas.untraced for name, atlas in alignment.atlases.items()}
    if not any(untraced.values()) and all(atlas.abstains is None for atlas in alignment.atlases.values()):
        return alignment
    image = scan.crop(alignment.region)
    footprints = _footprints(alignment, set().union(*untraced.values()), image.grid.axes)
    unlike_scan = {label for label, footprint in footprints.items() if footprint.differs_from(image.array[0])}

    spill = Spill()
    doubts = {}
    overlooked = set()
    for name, atlas in streamed(alignment.atlases.items()):
        lacking = {
            label: footprint
            for label, footprint in footprints.items()
            if label in untraced[name] and not (label in unlike_scan and footprint.differs_from(atlas.image[0]))
        }
        doubts[name] = spill.keep(_doubt(atlas, lacking.values(), library.label_count))
        overlooked |= {label for label, own in lacking.items() if _has_in_view(atlas, own, library.label_count)}
    least = functools.reduce(np.minimum, streamed(doubts.values()))

    atlases = {}
    for name, atlas in streamed(alignment.atlases.items()):
        in_view = atlas.labels.winner != library.label_count
        abstains = in_view & ((doubts[name] > least) | (doubts[name] == _NO_VOTE))
        atlases[name] = _abstaining(atlas, abstains, library.label_count, spill)
    return replace(alignment, atlases=atlases, notes=alignment.notes + _notes(untraced.values(), overlooked, library))


def _footprints(alignment: Alignment, labels: Collection[int], axes: Array) -> dict[int, _Footprint]:
    """For those of the labels that some aligned atlas brings into the region."""
    if not labels:
        return {}
    atlases = list(alignment.atlases.values())
    boxes = [ndimage.find_objects(atlas.labels.winner, max(labels)) for atlas in streamed(atlases)]
    margin = _MARGIN_VOXELS * axes
    footprints = {}
    for label in sorted(labels):
        tracers = [atlas for atlas, own in zip(atlases, boxes, strict=True) if own[label - 1]]
        around = union(own[label - 1] for own in boxes if own[label - 1])
        if not is_empty(around):
            box = grow(around, margin, atlases[0].labels.shape)
            footprints[label] = _footprint(label, tracers, box, margin)
    return footprints


def _footprint(label: int, tracers: Sequence[AlignedAtlas], box: Box, margin: Array) -> _Footprint:
    masks = [atlas.labels.winner[box] == label for atlas in streamed(tracers)]
    intensities = [np.median(atlas.image[0][box][mask].clip(0, 1)) for atlas, mask in zip(tracers, masks, strict=True)]
    share = sum(masks, np.zeros(masks[0].shape, np.float32)) / len(masks)
    reached = maximum_filter(share > 0, 2 * margin + 1)
    expectation = np.where(reached, 1 + np.ceil((_SURE - 1) * share), 0).astype(np.uint8)
    return _Footprint(box, expectation, float(np.median(intensities)))


def _doubt(atlas: AlignedAtlas, lacking: Iterable[_Footprint], label_count: int) -> Array:
    """For each voxel, how much speaks against the atlas's vote: from 0, for nothing, to _NO_VOTE."""
    doubt = np.zeros(atlas.labels.shape, np.uint8)
    for footprint in lacking:
        np.maximum(doubt[footprint.box], footprint.expectation, out=doubt[footprint.box])
    # Where a structure that it lacks may lie, its background says even less than its other labels.
    doubt[(doubt > 1) & (atlas.labels.winner == 0)] += 1
    doubt[atlas.labels.winner == label_count] = _NO_VOTE
    if atlas.abstains is not None:
        doubt[atlas.abstains] = _NO_VOTE
    return doubt


def _has_in_view(atlas: AlignedAtlas, footprint: _Footprint, label_count: int) -> bool:
    return bool(np.mean(atlas.labels.winner[footprint.box][footprint.core] != label_count) > 0.5)


def _abstaining(atlas: AlignedAtlas, where: Array, label_count: int, spill: Spill) -> AlignedAtlas:
    if not where.any():
        return atlas
    labels = SoftLabels(atlas.labels.packed.copy())
    labels.mark_unseen(where, label_count)
    return replace(atlas, labels=labels.spilled(spill), abstains=spill.keep(where))


def _notes(untraced: Iterable[frozenset[int]], overlooked: Collection[int], library: Library) -> list[str]:
    """Name the structures that some atlases abstained on, and those that none of the atlases in use has."""
    names = [structure.name for structure in library.structures.values()]
    notes = []
    if some_lack := [names[label - 1] for label in sorted(overlooked)]:
        notes.append(f"Some atlases lack {listed(some_lack)} within their field of view, and had no vote there.")
    if all_lack := [names[label - 1] for label in sorted(frozenset.intersection(*untraced))]:
        notes.append(f"None of the atlases that were used for it has {listed(all_lack)}, so the result lacks that too.")
    return notes


def traced_in(atlas: Atlas, region: Box, segmentation: Array, rater_trial: str = "") -> Array:
    """Where in a region an atlas's labels can judge a segmentation of its scan.

    That is everywhere but where its file ignores voxels, where its tracing was completed, and where the segmentation
    has a structure that it lacks.
    """
    traced = ~np.isin(segmentation, list(atlas.untraced))
    if atlas.ignored:
        traced &= ~atlas.ignored.array[region]
    if (inferred := atlas.inferred_in(rater_trial)) is not None:
        traced &= ~inferred[region]
    return traced


def teaches_in(atlas: Atlas, region: Box, segmentation: Array, rater_trial: str = "") -> Array:
    """As `traced_in`, less a margin around what it lacks: there, its background may be that structure."""
    traced = traced_in(atlas, region, segmentation, rater_trial)
    if atlas.untraced:
        lacking = np.isin(segmentation, list(atlas.untraced))
        traced &= ~maximum_filter(lacking, 2 * _TRAINING_MARGIN_VOXELS + 1)
    return traced
