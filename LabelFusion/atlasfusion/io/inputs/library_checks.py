"""What shows only when a library's tracings are seen together."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from ...data.atlas import Library
from ...data.segmentation import Segmentation
from ...data.structure import Structure
from ...data.table import listed
from ...errors import InputError
from ...geometry.grid import Volume
from ..paths import folded
from .structures.sides import swapped_sides
from .tracings import Tracing


@contextlib.contextmanager
def noting(problems: list[str]) -> Iterator[None]:
    """List a refusal and carry on, so that the user hears of all problems at once."""
    try:
        yield
    except InputError as error:
        if str(error) not in problems:
            problems.append(str(error))


def confusable_raters(rater_trials: Sequence[str]) -> list[str]:
    """Each rater and trial becomes a folder of results, also on systems that ignore case."""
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
    return list(dict.fromkeys(problems))


def mixed_masks(segmentations: Sequence[Segmentation]) -> list[str]:
    """Programs write a mask as 1 or as 255. Taken as two structures, they would split the vote."""
    plain = [labels for labels in segmentations if labels.values and not labels.structures]
    of_1 = [labels.origin for labels in plain if labels.values == [1]]
    of_255 = [labels.origin for labels in plain if labels.values == [255]]
    if of_1 and of_255 and len(of_1) + len(of_255) == len(plain):
        return [f"{of_255[0]}: this mask holds 255, but {of_1[0]} holds 1. Give all masks the same value."]
    return []


def library_warnings(library: Library, tracings: Sequence[Tracing]) -> Iterator[str]:
    """What does not stop a library from being used, but may make its results wrong."""
    doubts = [(scan.name, doubt) for scan in library.scans for doubt in (scan.frame.warning, scan.frame.note)]
    doubts += [(tracing.atlas, warning) for tracing in tracings for warning in tracing.labels.warnings]
    yield from _by_doubt(doubts)
    copies = len(library.scans) - len({scan.hash for scan in library.scans})
    if copies and library.paths:
        yield f"{copies} of the atlases repeat another's scan. Each counts as an atlas of its own, also in validation."
    if len(tracings) > len(library.atlases):
        yield from _rarely_traced(tracings, library.structures)
    labels = {atlas.name: atlas.labels for atlas in library.atlases}
    by_rater = {
        f"{name}, as traced by {rater_trial}": Volume(array, labels[name].grid)
        for rater_trial, own in library.tracings.items()
        for name, array in own.items()
    }
    yield from swapped_sides(by_rater or labels, library.structures)


def _by_doubt(doubts: Sequence[tuple[str, str]]) -> Iterator[str]:
    """One warning for all the atlases that share it."""
    names_of: dict[str, list[str]] = {}
    for name, doubt in dict.fromkeys(doubts):
        if doubt:
            names_of.setdefault(doubt, []).append(name)
    for doubt, (first, *others) in names_of.items():
        yield f"Atlas {first} and {len(others)} more: {doubt}" if others else f"Atlas {first}: {doubt}"


def _rarely_traced(tracings: Sequence[Tracing], structures: Mapping[int, Structure]) -> Iterator[str]:
    """With several tracings of a scan, what one rater leaves out is that rater's opinion, and so a vote."""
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
