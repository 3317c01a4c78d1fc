"""One numbering for the structures of several segmentations."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Mapping, Sequence

from ...data.segmentation import Segmentation
from ...data.structure import Structure, default_structure
from ...errors import bad_input
from ...limits import MOST_LABELS
from .library_checks import noting

# Slicer gives every new segment the type "Tissue", so that says nothing about what it is.
_GENERIC_CODES = ("SCT^85756007", "SRT^T-D0050", "^")


def _code(structure: Structure) -> tuple[str, ...] | None:
    """Type, modifier, region and its modifier, without their wording."""
    parts = ["^".join(part.split("^")[:2]) for part in structure.terminology.split("~")]
    return None if len(parts) != 7 or parts[2] in _GENERIC_CODES else (parts[2], parts[3], parts[5], parts[6])


def _name(structure: Structure) -> str:
    return " ".join(structure.name.replace("_", " ").casefold().split())


def match_structures(
    segmentations: Sequence[Segmentation],
    names: Mapping[int, Structure] | None = None,
    problems: list[str] | None = None,
) -> tuple[list[Segmentation], dict[int, Structure]]:
    """Renumber segments that are named, by terminology and then by name. Plain label maps keep their values.

    A structure takes its value from `names`, else from the first file that has it, if that value is free.
    A file that cannot be matched raises, or is listed in `problems` and left as it is.
    """
    known = dict(names or {})
    # A code that one file uses twice, such as "Mass" for two lesions, does not identify a structure.
    shared = {code for s in segmentations for code, n in Counter(map(_code, s.structures.values())).items() if n > 1}
    plain = {value for s in segmentations if not s.structures for value in s.values}
    seen: set[int] = set()

    def numbering(segmentation: Segmentation) -> dict[int, int]:
        table: dict[int, int] = {}
        for old, structure in segmentation.structures.items():
            code = None if _code(structure) in shared else _code(structure)
            by_code = [value for value, other in known.items() if code and _code(other) == code]
            by_name = [value for value, other in known.items() if _name(other) == _name(structure)]
            if by_name and not by_code and code and _code(known[by_name[0]]) not in (None, *shared):
                cause = f"its segment {structure.name!r} has another terminology than in the other files"
                raise bad_input(segmentation.origin, cause, "Give it the same terminology in all, or another name")
            new = next(
                iter(by_code + by_name),
                old if old not in known else max([*known, *plain, *segmentation.structures]) + 1,
            )
            if new in table.values():
                raise bad_input(
                    segmentation.origin, f"two of its segments count as {known[new].name!r}", "Rename or merge them"
                )
            if new != old and not (names and new in names) and plain & {old, new}:
                cause = f"{structure.name!r} is label {old} here but {new} elsewhere, so plain maps cannot be matched"
                raise bad_input(segmentation.origin, cause, "Save all of them as .seg.nrrd with named segments")
            if new not in seen or (code and not _code(known[new])):
                known[new] = structure
            table[old] = new
            seen.add(new)
        return table

    matched = list(segmentations)
    for number, segmentation in enumerate(segmentations):
        with contextlib.nullcontext() if problems is None else noting(problems):
            if table := numbering(segmentation):
                matched[number] = segmentation.renumbered(table)
    values = sorted({value for segmentation in matched for value in segmentation.values})
    if len(values) > MOST_LABELS:
        raise bad_input(matched[-1].origin, f"the files hold over {MOST_LABELS} labels between them", "Give label maps")
    return matched, {value: known.get(value) or default_structure(value) for value in values}
