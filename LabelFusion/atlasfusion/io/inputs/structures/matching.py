"""One numbering for the structures of several segmentations."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

from ....data.segmentation import Segmentation
from ....data.structure import Structure, default_structure
from ....errors import InputError, bad_input
from ....limits import MOST_LABELS
from .colours import named_by_colour, palette_conflicts
from .spellings import plain_spelling, sides_of, spelling_groups

# Slicer gives every new segment the type "Tissue", so that says nothing about what it is.
_GENERIC_TYPES = ("SCT^85756007", "SRT^T-D0050", "^")

Code = tuple[str, ...]
Aliases = Mapping[int, Sequence[str]]
"""Further names, by label value."""


def code_of(structure: Structure) -> Code | None:
    """Its terminology's type, modifier, region and region modifier, without their wording. None if that is generic."""
    parts = ["^".join(part.split("^")[:2]) for part in structure.terminology.split("~")]
    if len(parts) != 7:
        return None
    _, _, kind, modifier, _, region, region_modifier = parts
    return None if kind in _GENERIC_TYPES else (kind, modifier, region, region_modifier)


@dataclass(frozen=True)
class Conflict:
    """Why a segment could not be matched. It matters only if its structure is used."""

    value: int
    origin: str
    error: InputError


class Matching:
    """Named segments are matched by terminology, and then by name. Plain label maps keep their values.

    A structure takes its value from the table of names, else from the first file that has it, if that value is free.

    Attributes:
        new_values: For each segmentation, the common value by its own value.
        spellings: By value, the names that the files use, with how many files use each.
        conflicts: The segments that could not be matched.
    """

    def __init__(self, segmentations: Sequence[Segmentation], names: Mapping[int, Structure], aliases: Aliases) -> None:
        segmentations = named_by_colour(segmentations, names)
        self._table = names
        self._known = dict(names)
        self._plain_values = {value for own in segmentations if not own.structures for value in own.values}
        self._identities = _identities(segmentations, names, aliases)
        self._shared_codes = _shared_codes([names, *(own.structures for own in segmentations)])
        self._by_name: dict[Hashable, int] = {}
        self._by_code: dict[Code, int] = {}
        for value, structure in names.items():
            self._remember(value, structure)
        for value, others in aliases.items():
            self._by_name.update({self._identities[alias]: value for alias in others})

        self.spellings: dict[int, Counter[str]] = {}
        self.conflicts = [Conflict(*conflict) for conflict in palette_conflicts(segmentations)]
        self.new_values = [self._match(segmentation) for segmentation in segmentations]
        self._traced = {
            new_values[value]
            for segmentation, new_values in zip(segmentations, self.new_values, strict=True)
            for value in segmentation.values
        }
        if len(self._traced) > MOST_LABELS:
            cause = f"the files hold over {MOST_LABELS} labels between them"
            raise bad_input(segmentations[-1].origin, cause, "Give label maps")

    @property
    def structures(self) -> dict[int, Structure]:
        """Those that have a voxel in some file, by value."""
        return {value: self._known.get(value) or default_structure(value) for value in sorted(self._traced)}

    def _code(self, structure: Structure) -> Code | None:
        code = code_of(structure)
        return None if code in self._shared_codes else code

    def _remember(self, value: int, structure: Structure) -> None:
        self._by_name.setdefault(self._identities[structure.name], value)
        if code := self._code(structure):
            self._by_code.setdefault(code, value)

    def _match(self, segmentation: Segmentation) -> dict[int, int]:
        if not segmentation.structures:
            return {value: value for value in segmentation.values}
        new_values: dict[int, int] = {}
        taken: dict[int, str] = {}
        for old, structure in segmentation.structures.items():
            new = self._known_value(structure, segmentation.origin)
            if new is not None and new in taken:
                if old not in segmentation.values:
                    continue  # planning systems leave empty namesakes behind
                if taken[new]:
                    cause = f"two of its segments count as {self._known[new].name!r}"
                    cause += f" ({taken[new]!r} and {structure.name!r})"
                    self._conflict(new, segmentation.origin, cause, "Rename or merge them")
            if new is None:
                new = old
                if old in self._known:
                    new = max([*self._known, *self._plain_values, *segmentation.structures]) + 1
            if new != old and new not in self._table and self._plain_values & {old, new}:
                cause = f"{structure.name!r} is label {old} here but {new} elsewhere, so plain maps cannot be matched"
                self._conflict(new, segmentation.origin, cause, "Save all of them as .seg.nrrd with named segments")
            self._describe(new, old, structure)
            new_values[old] = new
            taken[new] = structure.name if old in segmentation.values else ""
        return new_values

    def _known_value(self, structure: Structure, origin: str) -> int | None:
        """The value of the same structure in the table or in an earlier file."""
        code = self._code(structure)
        by_code = self._by_code.get(code) if code else None
        # A code often lacks the side, so the names have the last word on that.
        if by_code is not None and not _on_other_sides(structure, self._known[by_code]):
            return by_code
        by_name = self._by_name.get(self._identities[structure.name])
        if by_name in self.spellings and code and self._code(self._known[by_name]) not in (None, code):
            cause = f"its segment {structure.name!r} has another terminology than in the other files"
            self._conflict(by_name, origin, cause, "Give it the same terminology in all, or another name")
        return by_name

    def _describe(self, value: int, old: int, segment: Structure) -> None:
        """The first file describes a structure, and the table and later files add what that leaves open."""
        known = self._known.get(value, segment)
        if value not in self.spellings:
            respelled = plain_spelling(segment.name) != plain_spelling(known.name)
            colorless = segment.color == default_structure(old).color
            color = segment.color
            if colorless:
                color = self._table.get(value, default_structure(value)).color
            name = known.name if respelled else segment.name
            terminology = segment.terminology if code_of(segment) else known.terminology or segment.terminology
            known = Structure(name, color, terminology)
        elif self._code(segment) and not self._code(known):
            known = replace(known, terminology=segment.terminology) if value in self._table else segment
        self._known[value] = known
        self._remember(value, segment)
        self.spellings.setdefault(value, Counter())[segment.name] += 1

    def _conflict(self, value: int, origin: str, cause: str, remedy: str) -> None:
        """Only a file's first for a structure, since further ones follow from it."""
        if not any((own.value, own.origin) == (value, origin) for own in self.conflicts):
            self.conflicts.append(Conflict(value, origin, bad_input(origin, cause, remedy)))


def _on_other_sides(first: Structure, second: Structure) -> bool:
    sides = sides_of(first.name), sides_of(second.name)
    return all(sides) and sides[0] != sides[1]


def _shared_codes(files: Sequence[Mapping[int, Structure]]) -> set[Code | None]:
    """A code that one file uses twice, such as "Mass" for two lesions, does not identify a structure."""
    counts = [Counter(map(code_of, structures.values())) for structures in files]
    return {code for own in counts for code, count in own.items() if count > 1}


def _identities(
    segmentations: Sequence[Segmentation], names: Mapping[int, Structure], aliases: Aliases
) -> dict[str, Hashable]:
    """For each name, something that is equal for the names of one structure.

    Spellings that one file or the table keeps apart, such as "Lung-GTV" and "GTV_Lung", are kept apart everywhere.
    """
    in_table = [(value, name) for value, own in names.items() for name in (own.name, *aliases.get(value, ()))]
    in_files = [structure.name for own in segmentations for structure in own.structures.values()]
    groups = spelling_groups([*(name for _, name in in_table), *in_files])

    kept_apart = set()
    traced = [[(value, own.structures[value].name) for value in own.values] for own in segmentations if own.structures]
    for entries in (in_table, *traced):
        first: dict[str, int] = {}
        for value, name in entries:
            if first.setdefault(groups[name], value) != value:
                kept_apart.add(groups[name])
    return {name: (group, plain_spelling(name)) if group in kept_apart else group for name, group in groups.items()}


def match_structures(
    segmentations: Sequence[Segmentation], names: Mapping[int, Structure] | None = None, aliases: Aliases | None = None
) -> tuple[list[Segmentation], dict[int, Structure]]:
    """The segmentations in one numbering, as `Matching` finds it, and their structures. A conflict is refused."""
    matching = Matching(segmentations, names or {}, aliases or {})
    if matching.conflicts:
        raise matching.conflicts[0].error
    matched = [
        renumbered(segmentation, new_values) if segmentation.structures or segmentation.palette else segmentation
        for segmentation, new_values in zip(segmentations, matching.new_values, strict=True)
    ]
    return matched, matching.structures


def renumbered(segmentation: Segmentation, new_values: Mapping[int, int]) -> Segmentation:
    """With new values, by old value. Structures that are not listed are dropped, and overlap nothing any more."""
    structures = {old: structure for old, structure in segmentation.structures.items() if old in new_values}
    whole = replace(segmentation, structures=structures).renumbered(
        dict.fromkeys(segmentation.values, 0) | dict(new_values)
    )
    layers = whole.layers
    if len(layers) > 1:
        layers = layers[[number for number, layer in enumerate(layers) if layer.any()] or [0]]
    return replace(whole, layers=layers, values=[value for value in whole.values if value])
