"""Noticing an atlas whose left and right are the other way round."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ....data.structure import Structure
from ....geometry.grid import Array, Volume, transform_points
from ....runtime.spill import streamed
from .spellings import LEFT, RIGHT, words_of

_SAMPLE_VOXELS = 500_000
_MOST_UNNAMED = 300
_LEAST_VOXELS = 5
_LEFTWARD = 2
"""The axis that runs to the patient's left."""

Pair = tuple[int, int]
"""The positions among the structures of a left one and its right one."""


def swapped_sides(labels: Mapping[str, Volume], structures: Mapping[int, Structure]) -> list[str]:
    """Warnings, by the structures' names where they say left and right, and else against the other atlases.

    `labels` count from 1 through `structures`. A 2D image does not say where the patient's left is.
    """
    if len(structures) < 2 or not labels or any(volume.grid.planar for volume in labels.values()):
        return []
    centres = np.array([_centres(volume, len(structures)) for volume in streamed(labels.values())])
    names = [structure.name for structure in structures.values()]
    named_pairs = _named_pairs(names)
    pairs = named_pairs or _side_by_side(centres[:, :_MOST_UNNAMED])
    warnings = []
    for atlas, own in zip(labels, centres, strict=True):
        wrong = [(left, right) for left, right in pairs if _is_swapped(own[left] - own[right])]
        if not wrong:
            continue
        left, right = wrong[0]
        finding = f"{names[left]} lies to the patient's right of {names[right]}"
        if len(wrong) > 1:
            finding += f", as with {len(wrong) - 1} more pairs"
        if not named_pairs:
            finding += ", unlike in other atlases"
        warnings.append(f"Left and right may be swapped in atlas {atlas}: {finding}. Check its labels and orientation.")
    return warnings


def _named_pairs(names: list[str]) -> list[Pair]:
    """Structures whose names differ only in the side."""
    words = [sorted(words_of(name)) for name in names]
    positions = {tuple(own): position for position, own in enumerate(words)}
    pairs = []
    for left, own in enumerate(words):
        mirrored = tuple(sorted(RIGHT if word == LEFT else word for word in own))
        if LEFT in own and mirrored in positions:
            pairs.append((left, positions[mirrored]))
    return pairs


def _centres(volume: Volume, count: int) -> Array:
    """(structures, 3) in millimetres; NaN for one that is absent or too small to tell."""
    step = 2 if volume.grid.size > _SAMPLE_VOXELS else 1
    labels = volume.array[::step, ::step, ::step]
    drawn = labels[labels > 0]
    sizes = np.bincount(drawn, minlength=count + 1)[1:]
    sums = np.array([np.bincount(drawn, indices * step, count + 1)[1:] for indices in np.nonzero(labels)])
    return transform_points(volume.grid.affine, sums / np.where(sizes >= _LEAST_VOXELS, sizes, np.nan)).T


def _is_swapped(right_to_left: Array) -> bool:
    return bool(_across(right_to_left, 0.5) and right_to_left[_LEFTWARD] < 0)


def _across(offsets: Array, ratio: float) -> Array:
    """Whether an offset runs from side to side, by this much more than in any other direction."""
    return np.abs(offsets[..., _LEFTWARD]) > ratio * np.linalg.norm(offsets[..., :_LEFTWARD], axis=-1)


def _side_by_side(centres: Array) -> list[Pair]:
    """Pairs that lie across the patient from each other in every atlas, as (usually left, usually right)."""
    pairs = []
    for first in range(centres.shape[1]):
        offsets = centres[:, first, None] - centres[:, first + 1 :]
        for k in np.flatnonzero(_across(offsets, 2).all(axis=0)).tolist():
            second = first + 1 + k
            sides = np.sign(offsets[:, k, _LEFTWARD])
            first_is_left = sides.sum() + 0.5 * sides[0] > 0  # the first atlas settles a tie
            pairs.append((first, second) if first_is_left else (second, first))
    return pairs
