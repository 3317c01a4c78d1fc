"""Which of the atlases' structures are to be segmented."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping

from atlasfusion.data.structure import Structure

from ..settings import Settings

Pick = str | int
"""A structure's name; its label value only where names repeat, since values can shift when an atlas is left out."""


def by_pick(structures: Mapping[int, Structure]) -> dict[Pick, Structure]:
    counts = Counter(structure.name for structure in structures.values())
    return {(own.name if counts[own.name] == 1 else value): own for value, own in structures.items()}


class StructureChoice:
    def __init__(self, settings: Settings, key: str, known: Mapping[Pick, Structure]) -> None:
        """The setting `key` lists those that are switched on. While it is unset all are, even those not `known`."""
        self._settings, self._key, self.known = settings, key, known

    @property
    def picks(self) -> list[Pick] | None:
        picks: list[Pick] | None = self._settings.get(self._key)
        return picks

    def switched_on(self) -> dict[Pick, bool]:
        """A pick that is not known is listed too, so that it can be switched off."""
        if (picks := self.picks) is None:
            return dict.fromkeys(self.known, True)
        return dict.fromkeys(self.known, False) | dict.fromkeys(picks, True)

    def switch(self, picks: Collection[Pick], used: bool) -> None:
        switched = self.switched_on() | dict.fromkeys(picks, used)
        chosen = [pick for pick, on in switched.items() if on]
        self._settings.set(self._key, None if self.known and set(chosen) == set(self.known) else chosen)

    def reset(self) -> None:
        self._settings.set(self._key, None)

    def follow_renaming(self, new_names: Mapping[str, str]) -> None:
        if self.picks:
            self._settings.set(
                self._key, [new_names.get(own, own) if isinstance(own, str) else own for own in self.picks]
            )
