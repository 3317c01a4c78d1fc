"""What the worker found when it read a whole library."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from atlasfusion.data.structure import Structure
from atlasfusion.data.table import Table


@dataclass(frozen=True)
class Survey:
    """The fields of the core's `Check`, and the structures by label value."""

    atlases: Table
    structures: Table
    problems: list[str]
    warnings: list[str]
    described: dict[int, Structure]

    @property
    def summary(self) -> str:
        counts = {"usable atlas": len(self.atlases.rows), "structure": len(self.described)}
        counts |= {"problem": len(self.problems), "warning": len(self.warnings)}
        return ", ".join(f"{count} {word if count == 1 else _plural(word)}" for word, count in counts.items()) + "."


def read_survey(folder: Path) -> Survey:
    facts = json.loads((folder / "survey.json").read_bytes())
    return Survey(
        atlases=Table(**facts["atlases"]),
        structures=Table(**facts["structures"]),
        problems=facts["problems"],
        warnings=facts["warnings"],
        described=structures_from(facts["described"]),
    )


def structures_from(entries: list[dict[str, Any]]) -> dict[int, Structure]:
    return {own["value"]: Structure(own["name"], tuple(own["color"]), own["terminology"]) for own in entries}


def _plural(word: str) -> str:
    return word + ("es" if word.endswith("s") else "s")
