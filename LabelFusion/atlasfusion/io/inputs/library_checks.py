"""What shows only when a library's tracings are seen together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...data.atlas import Library, Swap
from ...data.structure import Structure
from ...data.table import listed
from ...geometry.derived import derived
from ...geometry.grid import Array, Volume, transform_points
from ...runtime.spill import streamed
from ..formats.dicom.labels import OTHER_SPACE
from ..paths import folded
from .structures import LEFT, RIGHT, words_of
from .tracings import AtlasTracing

_SAMPLE_VOXELS = 500_000
_MOST_UNNAMED = 300
_LEAST_VOXELS = 5
_LEFTWARD = 2
"""The axis that runs to the patient's left."""

Pair = tuple[int, int]
"""The positions among the structures of a left one and its right one."""


def rater_problems(rater_trials: Sequence[str]) -> list[str]:
    """List the names of raters and trials that cannot each be a folder of results, also where case is ignored."""
    spellings: dict[str, str] = {}
    problems = []
    for rater_trial in rater_trials:
        rater = rater_trial.partition("/")[0]
        if rater.casefold() == "consensus":
            problems.append(f"Rater {rater}: this name is kept for the computed consensus. Choose another.")
        if rater != rater_trial and rater in rater_trials:
            problems.append(f"Rater {rater}: only some of the tracings have a trial. Give one to all.")
        for name in (rater, rater_trial):
            if (other := spellings.setdefault(folded(name), name)) != name:
                problems.append(f"Rater {name}: it differs from {other} only in case. Spell each in one way.")
    return problems


def mask_value_problems(tracings: Sequence[AtlasTracing]) -> list[str]:
    """Notice masks of 1 among masks of 255. Taken for two structures, they would split the vote."""
    plain = [own.labels for own in tracings if own.labels.values and not own.labels.structures]
    of_1 = [labels.origin for labels in plain if labels.values == [1]]
    of_255 = [labels.origin for labels in plain if labels.values == [255]]
    if of_1 and of_255 and len(of_1) + len(of_255) == len(plain):
        return [f"{of_255[0]}: this mask holds 255, but {of_1[0]} holds 1. Give all masks the same value."]
    return []


def library_warnings(library: Library, tracings: Sequence[AtlasTracing]) -> Iterator[str]:
    """Yield what does not stop a library from being used, but may make its results wrong."""
    doubts = [(scan.name, doubt) for scan in library.scans for doubt in (scan.frame.warning, scan.frame.note)]
    doubts += [(tracing.atlas, warning) for tracing in tracings for warning in tracing.labels.warnings]
    atlases_with: dict[str, list[str]] = {}
    for name, doubt in dict.fromkeys(doubts):
        if doubt:
            atlases_with.setdefault(doubt, []).append(name)
    for doubt, (first, *others) in atlases_with.items():
        yield f"Atlas {first} and {len(others)} more: {doubt}" if others else f"Atlas {first}: {doubt}"
    if library.completed:
        names = [structure.name for structure in library.structures.values()]
        with_gaps = [names[label - 1] for label in sorted(set().union(*library.completed.values()))]
        yield (
            f"Traced on some slices only, and completed between them: {listed(with_gaps)} "
            f"in atlas {listed(list(library.completed))}."
        )
    copies = len(library.scans) - len({scan.hash for scan in library.scans})
    if copies and library.paths:
        yield f"{copies} of the atlases repeat another's scan. Each counts as an atlas of its own, also in validation."
    if len(tracings) > len(library.atlases):
        yield from _rarely_traced(tracings, library.structures)
    yield from (swap.warning for swap in library.swaps)


def placement_doubts(library: Library, tracings: Sequence[AtlasTracing]) -> dict[str, str]:
    """Give, by atlas, the warnings that put in doubt where its labels lie."""
    doubts = {scan.name: scan.frame.warning for scan in library.scans if scan.frame.warning}
    return doubts | {tracing.atlas: OTHER_SPACE for tracing in tracings if OTHER_SPACE in tracing.labels.warnings}


def _rarely_traced(tracings: Sequence[AtlasTracing], structures: Mapping[int, Structure]) -> Iterator[str]:
    """Warn of structures that half or more of a scan's raters left out, which counts as a vote against them."""
    by_atlas: dict[str, set[int]] = {}
    for tracing in tracings:
        by_atlas.setdefault(tracing.atlas, set()).update(tracing.labels.values)
    drawn = Counter(value for tracing in tracings for value in tracing.labels.values)
    chances = Counter(value for tracing in tracings for value in by_atlas[tracing.atlas])
    rare = [f"{structures[value].name} ({count})" for value, count in drawn.items() if count <= chances[value] / 2]
    if rare:
        yield (
            f"Only some of the {len(tracings)} tracings have {listed(rare)}. Other raters of the same scans vote "
            "against such a structure, so it will come out small or not at all."
        )


def swapped_sides(library: Library) -> Iterator[Swap]:
    """Find swapped sides: by the structures' names if they say left and right, else against the other atlases.

    A 2D image does not say where the patient's left is.
    """
    labels = {atlas.name: atlas.labels for atlas in library.atlases}
    tracings = [
        (name, f"{name}, as traced by {rater_trial}", Volume(array, labels[name].grid))
        for rater_trial, own in library.tracings.items()
        for name, array in own.items()
    ] or [(name, name, volume) for name, volume in labels.items()]
    names = [structure.name for structure in library.structures.values()]
    if len(names) < 2 or not labels or library.planar:
        return
    centres = np.array([_centres(volume, len(names)) for *_, volume in streamed(tracings)])
    named_pairs = _named_pairs(names)
    pairs = named_pairs or _side_by_side(centres[:, :_MOST_UNNAMED])
    for (atlas, tracing, _), own in zip(tracings, centres, strict=True):
        wrong = [(left, right) for left, right in pairs if _is_swapped(own[left] - own[right])]
        if not wrong:
            continue
        left, right = wrong[0]
        finding = f"{names[left]} lies to the patient's right of {names[right]}"
        if len(wrong) > 1:
            finding += f", as with {len(wrong) - 1} more pairs"
        if not named_pairs:
            finding += ", unlike in other atlases"
        warning = f"Left and right may be swapped in atlas {tracing}: {finding}. Check its labels and orientation."
        leftward = centres[:, left] - centres[:, right]
        sound = [number for number, offset in enumerate(leftward) if _is_swapped(-offset)]
        yield Swap(
            atlas,
            own[left] - own[right],
            witness=tracings[sound[0]][0] if sound else None,
            witness_leftward=leftward[sound[0]] if sound else np.zeros(3),
            is_outvoted=len(sound) > (0 if named_pairs else len(tracings) / 2),
            warning=warning,
        )


def _named_pairs(names: list[str]) -> list[Pair]:
    """Pair the structures whose names differ only in the side."""
    words = [sorted(words_of(name)) for name in names]
    positions = {tuple(own): position for position, own in enumerate(words)}
    pairs = []
    for left, own in enumerate(words):
        mirrored = tuple(sorted(RIGHT if word == LEFT else word for word in own))
        if LEFT in own and mirrored in positions:
            pairs.append((left, positions[mirrored]))
    return pairs


@derived
def _centres(volume: Volume, count: int) -> Array:
    """Compute the centroids as (structures, 3) in millimetres; NaN for a structure that is absent or tiny."""
    step = 2 if volume.grid.size > _SAMPLE_VOXELS else 1
    labels = volume.array[::step, ::step, ::step]
    drawn = labels[labels > 0]
    sizes = np.bincount(drawn, minlength=count + 1)[1:]
    sums = np.array([np.bincount(drawn, indices * step, count + 1)[1:] for indices in np.nonzero(labels)])
    return transform_points(volume.grid.affine, sums / np.where(sizes >= _LEAST_VOXELS, sizes, np.nan)).T


def _is_swapped(right_to_left: Array) -> bool:
    return bool(_across(right_to_left, 0.5) and right_to_left[_LEFTWARD] < 0)


def _across(offsets: Array, ratio: float) -> Array:
    """Tell whether an offset runs from side to side: `|leftward part| > ratio * |the rest|`."""
    return np.abs(offsets[..., _LEFTWARD]) > ratio * np.linalg.norm(offsets[..., :_LEFTWARD], axis=-1)


def _side_by_side(centres: Array) -> list[Pair]:
    """Find pairs that lie across the patient from each other in every atlas, as (usually left, usually right)."""
    pairs = []
    for first in range(centres.shape[1]):
        offsets = centres[:, first, None] - centres[:, first + 1 :]
        for k in np.flatnonzero(_across(offsets, 2).all(axis=0)).tolist():
            second = first + 1 + k
            sides = np.sign(offsets[:, k, _LEFTWARD])
            first_is_left = (sides.sum() or sides[0]) > 0  # the first atlas settles a tie
            pairs.append((first, second) if first_is_left else (second, first))
    return pairs
