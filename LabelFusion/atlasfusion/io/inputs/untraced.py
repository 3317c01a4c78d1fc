"""What each atlas leaves untraced, and so has no vote on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...data.atlas import Atlas
from ...data.structure import Structure
from ...data.table import listed
from ...geometry.grid import Array, bounding_box, grow, is_empty
from ...geometry.labels import voxel_counts
from ...runtime.spill import streamed
from .tracings import Tracing

_INCIDENTAL_SHARE = 0.001
_FILLED_VOXELS = 2


def with_untraced(
    atlases: Sequence[Atlas], tracings: Sequence[Tracing], structures: Mapping[int, Structure]
) -> tuple[list[Atlas], list[str]]:
    """The atlases, each knowing the structures that it abstains on; and warnings.

    An atlas abstains on every structure that it wholly lacks, except on an incidental finding: one that at most half of
    the atlases have, and that is under 0.1% of their labelled volume. Such a thing is more likely absent than
    overlooked, so the others vote against it, unless their files say that it was not traced.
    """
    if not atlases:
        return [], []
    values = np.array(list(structures))
    voxels = np.array([voxel_counts(atlas.labels.array, len(values) + 1)[1:] for atlas in streamed(atlases)])
    has = voxels > 0

    said_untraced = np.zeros_like(has)
    out_of_view = np.zeros_like(has)
    rows = {atlas.name: row for row, atlas in enumerate(atlases)}
    for tracing in tracings:
        if tracing.atlas in rows:
            said_untraced[rows[tracing.atlas]] |= np.isin(values, list(tracing.says_untraced(structures)))
            out_of_view[rows[tracing.atlas]] |= np.isin(values, list(tracing.out_of_view))
    abstains = ~has & has.any(axis=0) & (said_untraced | ~is_incidental(voxels))
    marked = [
        replace(atlas, untraced=frozenset((np.flatnonzero(row) + 1).tolist()))
        for atlas, row in zip(atlases, abstains, strict=True)
    ]

    counted = [
        f"{structure.name} ({count})" for structure, count in zip(structures.values(), has.sum(axis=0), strict=True)
    ]
    warnings = []
    for lacking, outcome in (
        (abstains, "The rest abstain where such a structure lies, so it rests on fewer atlases."),
        (~has & ~abstains, "The rest vote against so small and rare a structure, so it may not come out at all."),
    ):
        concerned = np.flatnonzero((lacking & ~out_of_view).any(axis=0) & has.any(axis=0))
        if concerned.size:
            names = listed([counted[column] for column in concerned])
            warnings.append(f"Only some of the {len(atlases)} atlases have {names}. {outcome}")
    return marked, warnings


def is_incidental(volumes: Array) -> Array:
    """Tell the incidental findings, as in `with_untraced`, from the volumes by tracing and structure."""
    totals = volumes.sum(axis=1, keepdims=True)
    is_rare = np.count_nonzero(volumes, axis=0) <= len(volumes) / 2
    return is_rare & ((volumes == 0) | (volumes < _INCIDENTAL_SHARE * totals)).all(axis=0)


def filled_at_edges(labels: Array, ignored: Array) -> Array:
    """The labels, carried two voxels into what is ignored.

    Those voxels have no vote themselves. But left as background, they would thin a structure when it is interpolated.
    """
    around = bounding_box(labels)
    if is_empty(around):
        return labels
    box = grow(around, 2 * _FILLED_VOXELS, labels.shape)
    distance, nearest = ndimage.distance_transform_edt(ignored[box], return_indices=True)
    filled = labels.copy()
    filled[box] = np.where(distance <= _FILLED_VOXELS, labels[box][tuple(nearest)], 0)
    return filled
