"""Picking some of a library's structures, by name, alias or label value."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping

from ....data.structure import Structure
from ....errors import InputError, bad_input
from ...formats.label_names import NameTable
from .matching import Matching, code_of
from .spellings import are_spellings, plain_spelling, words_of

Picks = Iterable[str | int] | str | int | None
"""Names, aliases or label values. None of them means all."""
_MOST_LISTED = 12


class Picker:
    """Knows what the user asked for: first to save reading the rest, and then to find its values."""

    def __init__(self, picks: Picks, table: NameTable) -> None:
        if isinstance(picks, str | int):
            picks = [picks]
        self.picks = [str(pick).strip() for pick in (() if picks is None else picks)]
        self._table = table
        self._passed_over: list[str] = []
        self._wanted_names = list(self.picks)
        for value in table.structures:
            names = table.names_of(value)
            if any(_value(pick) == value or _is_among(pick, names) for pick in self.picks):
                self._wanted_names += names
        # A value that the table does not give is known only once all names have been numbered.
        self._reads_all = not self.picks or any(_value(pick) not in (None, *table.structures) for pick in self.picks)

    def may_want(self, structure: Structure) -> bool:
        """Whether a segment is worth reading. One with a code may turn out to be a picked one under another name."""
        if self._reads_all or code_of(structure) or _is_among(structure.name, self._wanted_names):
            return True
        self._passed_over.append(structure.name)
        return False

    def structures(self, matching: Matching) -> dict[int, Structure]:
        """The picked ones, with the values that they have in the library."""
        traced = matching.structures
        if not self.picks:
            return traced
        names = {
            value: [structure.name, *self._table.names_of(value), *matching.spellings.get(value, ())]
            for value, structure in traced.items()
        }
        values = {self._find(pick, names, matching) for pick in self.picks}
        return {value: structure for value, structure in traced.items() if value in values}

    def _find(self, pick: str, names: Mapping[int, list[str]], matching: Matching) -> int:
        exact = [value for value, own in names.items() if plain_spelling(pick) in map(plain_spelling, own)]
        numbered = [value for value in names if value == _value(pick)]
        found = exact or numbered or [value for value, own in names.items() if _is_among(pick, own)]
        if not found:
            raise self._unknown(pick, names, matching)
        if len(found) > 1:
            listed = " or ".join(f"{names[value][0]!r} (label {value})" for value in found[:_MOST_LISTED])
            raise bad_input(f"Structure {pick!r}", f"it could be {listed}", "Give its exact name, or its label value")
        return found[0]

    def _unknown(self, pick: str, names: Mapping[int, list[str]], matching: Matching) -> InputError:
        named = [name for value in self._table.structures for name in self._table.names_of(value)]
        named += [name for spellings in matching.spellings.values() for name in spellings]
        if _is_among(pick, named) or _value(pick) in self._table.structures:
            return bad_input(f"Structure {pick!r}", "no atlas has traced it", "Trace it, or leave it out")
        offered = list(dict.fromkeys([*(name for own in names.values() for name in own), *self._passed_over]))
        if closest := _closest(pick, offered):
            remedy = f"The closest names are {', '.join(map(repr, closest))}"
        else:
            remedy = f"Choose from {', '.join(map(repr, offered[:_MOST_LISTED]))}"
        remedy += "; 'atlasfusion library check' lists all"
        return bad_input(f"Structure {pick!r}", "the library has no such structure", remedy)


def _value(pick: str) -> int | None:
    return int(pick) if pick.isdecimal() and len(pick) <= 10 else None


def _is_among(name: str, others: Iterable[str]) -> bool:
    return any(are_spellings(name, other) for other in others)


def _closest(pick: str, offered: list[str]) -> list[str]:
    """The names that hold all its words, and then those that look like it."""
    by_words = {" ".join(sorted(words_of(name))): name for name in reversed(offered)}
    words = sorted(words_of(pick))
    holding = [key for key in reversed(by_words) if set(words) <= set(key.split())]
    alike = difflib.get_close_matches(" ".join(words), by_words, n=5)
    return [by_words[key] for key in dict.fromkeys([*holding, *alike])][:5]
