"""Noticing an atlas whose left and right are the other way round."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from ...data.structure import Structure
from ...geometry.grid import Array, Volume, transform_points
from ...runtime.spill import streamed

_SAMPLE_VOXELS = 500_000
_MOST_UNNAMED = 300
_OPPOSITES = {"left": "right", "l": "r", "lh": "rh", "lt": "rt"}


def swapped_sides(labels: Mapping[str, Volume], structures: Mapping[int, Structure]) -> list[str]:
    """By the structures' names where they say left and right, and else against the other atlases.

    `labels` count from 1 through `structures`. A 2D image does not say where the patient's left is.
    """
    if len(structures) < 2 or not labels or any(volume.grid.planar for volume in labels.values()):
        return []
    centres = np.array([_centres(volume, len(structures)) for volume in streamed(labels.values())])
    titles = [structure.name for structure in structures.values()]
    pairs = (named := _named_pairs(titles)) or _side_by_side(centres[:, :_MOST_UNNAMED])
    warnings = []
    for name, own in zip(labels, centres, strict=True):
        across = [(left, right) for left, right in pairs if _across(own[left] - own[right], 0.5)]
        wrong = [(left, right) for left, right in across if own[left, 2] < own[right, 2]]
        if wrong:
            (left, right), more = wrong[0], f", as with {len(wrong) - 1} more pairs" * (len(wrong) > 1)
            warnings.append(
                f"Left and right may be swapped in atlas {name}: {titles[left]} lies to the patient's right of "
                f"{titles[right]}{more}{', unlike in other atlases' * (not named)}. Check its labels and orientation."
            )
    return warnings


def _named_pairs(titles: list[str]) -> list[tuple[int, int]]:
    words = [re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold()) for title in titles]
    numbers = {tuple(own): number for number, own in enumerate(words)}
    mirrored = [numbers.get(tuple(_OPPOSITES.get(word, word) for word in own)) for own in words]
    return [(left, right) for left, right in enumerate(mirrored) if right is not None and words[left] != words[right]]


def _centres(volume: Volume, count: int) -> Array:
    """(structures, 3) in millimetres; NaN for one that is absent or too small to tell."""
    step = 1 + (volume.grid.size > _SAMPLE_VOXELS)
    labels = volume.array[::step, ::step, ::step]
    places, drawn = np.nonzero(labels), labels[labels > 0]
    sizes = np.bincount(drawn, minlength=count + 1)[1:]
    means = [np.bincount(drawn, axis * step, count + 1)[1:] / np.where(sizes > 4, sizes, np.nan) for axis in places]
    return transform_points(volume.grid.affine, np.array(means)).T


def _across(between: Array, ratio: float) -> Array:
    """Whether an offset runs from side to side, by this much more than in any other direction."""
    return np.abs(between[..., 2]) > ratio * np.linalg.norm(between[..., :2], axis=-1)


def _side_by_side(centres: Array) -> list[tuple[int, int]]:
    """Pairs that lie across the patient from each other in every atlas, as (usually left, usually right)."""
    pairs = []
    for first in range(centres.shape[1]):
        between = centres[:, first, None] - centres[:, first + 1 :]
        sides = np.sign(between[..., 2])
        for k in np.flatnonzero(_across(between, 2).all(axis=0)).tolist():
            usual = sides[:, k].sum() + 0.5 * sides[0, k] > 0
            pairs.append((first, first + 1 + k) if usual else (first + 1 + k, first))
    return pairs
