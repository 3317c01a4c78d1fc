"""What shows only when a library's tracings are seen together."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence

from ...data.segmentation import Segmentation
from ...data.structure import Structure
from ...errors import InputError
from ..paths import folded


@contextlib.contextmanager
def noting(problems: list[str]) -> Iterator[None]:
    """List a refusal and carry on, so that the user hears of all problems at once."""
    try:
        yield
    except InputError as error:
        problems += [str(error)] * (str(error) not in problems)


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
        problems += [
            f"Rater {name}: it differs from {other} only in case. Spell each in one way."
            for name in {rater, rater_trial}
            if (other := spellings.setdefault(folded(name), name)) != name
        ]
    return list(dict.fromkeys(problems))


def mixed_masks(segmentations: Sequence[Segmentation]) -> list[str]:
    """Programs write a mask as 1 or as 255. Taken as two structures, they would split the vote."""
    ones, others = ([s.origin for s in segmentations if s.values == [value]] for value in (1, 255))
    if (
        not ones
        or not others
        or len(ones) + len(others) < len(segmentations)
        or any(s.structures for s in segmentations)
    ):
        return []
    return [f"{others[0]}: this mask holds 255, but {ones[0]} holds 1. Give all masks the same value."]


def rare_labels(segmentations: Sequence[Segmentation], structures: dict[int, Structure], kind: str) -> list[str]:
    counts = Counter(value for segmentation in segmentations for value in segmentation.values)
    rare = [f"{structures[value].name} ({count})" for value, count in counts.items() if count <= len(segmentations) / 2]
    if not rare:
        return []
    return [
        f"Only some of the {len(segmentations)} {kind} have {', '.join(rare[:8])}{' and others' * (len(rare) > 8)}. "
        "The rest vote against such a structure, so it will come out small or not at all."
    ]
