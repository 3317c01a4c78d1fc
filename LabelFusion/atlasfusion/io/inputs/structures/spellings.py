"""Which names are spellings of one structure: `Lung_L`, `Lung-Left`, `left lung` and `LT LUNG`.

Only case, punctuation, word order and the spelling of the side may differ. Nothing is matched by likeness.
"""

from __future__ import annotations

import functools
import re
import unicodedata
from collections.abc import Iterable

LEFT, RIGHT = "left", "right"
_SIDES = {
    **dict.fromkeys((LEFT, "l", "lt", "lft", "lh"), LEFT),
    **dict.fromkeys((RIGHT, "r", "rt", "rgt", "rh"), RIGHT),
}
# Signs that Unicode counts as punctuation, but that carry a meaning, as in "Iso 95%".
_MEANINGFUL = "%*'&"
_WORD_BREAK = re.compile(
    r"(?<=[a-z])(?=[A-Z])"  # leftLung
    r"|(?<=[A-Z])(?=[A-Z][a-z])"  # LLung
    r"|(?<=\d)(?=[^\d\s])"  # 1Left
    r"|(?<=[^\d\s])(?<!\b[LlRr])(?=\d)"  # Rib1, but not L1, which is a vertebra and has no side
)

Key = tuple[str, ...]


def plain_spelling(name: str) -> str:
    """Without case, and with underscores as spaces. Names that are equal in this form are always one structure."""
    return " ".join(name.replace("_", " ").casefold().split())


def words_of(name: str) -> list[str]:
    """In lower case, with each side spelled as LEFT or RIGHT."""
    return [_SIDES.get(word, word) for word in _written_words(name)]


def sides_of(name: str) -> list[str]:
    """The sides that a name mentions, in its order."""
    return [word for word in words_of(name) if word in (LEFT, RIGHT)]


def _written_words(name: str) -> list[str]:
    spaced = "".join(map(_spaced, unicodedata.normalize("NFKC", name)))
    return _WORD_BREAK.sub(" ", spaced).casefold().split()


def _spaced(character: str) -> str:
    """Punctuation only parts words. A sign, such as the plus in "PTV+3", is a word of its own."""
    category = unicodedata.category(character)
    if character in _MEANINGFUL or category.startswith("S"):
        return f" {character} "
    return " " if category.startswith("P") else character


@functools.lru_cache(maxsize=10_000)
def spelling_keys(name: str) -> frozenset[Key]:
    """Two names that share a key are spellings of each other."""
    keys: set[Key] = {("plain", plain_spelling(name))}
    words = words_of(name)
    if not words or name.startswith("#"):  # a colour's code has no words
        return frozenset(keys)
    sides = sides_of(name)
    others = [word for word in words if word not in (LEFT, RIGHT)]
    keys.add(("run together", _run_together(_written_words(name))))
    keys.add(("run together", _run_together(words)))
    # With two sides or two numbers the order has a meaning: "left to right shunt", "rib 1 part 2".
    if len(sides) <= 1:
        keys.add(("side anywhere", *sides, _run_together(others)))
        if sum(word.isdecimal() for word in others) <= 1:
            keys.add(("any order", *sides, *sorted(others)))
    return frozenset(keys)


def _run_together(words: list[str]) -> str:
    """So that "Brain stem" equals "Brainstem". Numbers stay apart, so that "PTV 1.5" differs from "PTV 15"."""
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(words))


def are_spellings(first: str, second: str) -> bool:
    """Whether two names differ only in case, punctuation, word order and the spelling of the side."""
    return not spelling_keys(first).isdisjoint(spelling_keys(second))


def spelling_groups(names: Iterable[str]) -> dict[str, str]:
    """For each name, one name that stands for all its spellings.

    "cord, spinal" and "SpinalCord" are in one group if "spinal cord" links them, in whatever order they come.
    """
    leaders: dict[str, str] = {}
    first_with: dict[Key, str] = {}

    def leader_of(name: str) -> str:
        while leaders[name] != name:
            name = leaders[name]
        return name

    for name in dict.fromkeys(names):
        leaders[name] = name
        for key in sorted(spelling_keys(name)):
            leaders[leader_of(name)] = leader_of(first_with.setdefault(key, name))
    return {name: leader_of(name) for name in leaders}
