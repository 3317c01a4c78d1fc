"""A table's column as a panel words it: a heading, and numbers with a fitting unit and as many digits as matter."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

from atlasfusion.data.table import cell_text

_WORDS = {
    "mm3_per_year": "mm³ per year",
    "percent_per_year": "% per year",
    "mm": "(mm)",
    "percent": "(%)",
    "sd": "SD",
    "icc": "ICC",
    "dice": "Dice",
    "95": "95%",
}
_UNITS = (("mL", 1000.0), ("mm³", 1.0), ("µm³", 1e-9))
_LEAST_IN_UNIT = {"mL": 1.0, "mm³": 0.001, "µm³": 0.0}


class Column(NamedTuple):
    heading: str
    texts: list[str]


def shown_column(name: str, cells: Sequence[Any]) -> Column:
    """A column whose name ends in "mm3" holds volumes. It takes the unit that suits their median."""
    if name == "incomplete":
        return Column("In view", ["cut off" if cell else "whole" for cell in cells])
    if name == "expected_dice":  # an estimate has no third digit
        return Column(_heading(name), ["" if cell is None else f"{cell:.2f}" for cell in cells])
    if not name.endswith("mm3"):
        return Column(_heading(name), _texts(cells))
    typical = statistics.median([abs(cell) for cell in cells if cell] or [1.0])
    unit, size = next((unit, size) for unit, size in _UNITS if typical / size >= _LEAST_IN_UNIT[unit])
    texts = ["" if cell is None else _three_digits(cell / size) for cell in cells]
    return Column(f"{_heading(name.removesuffix('mm3').rstrip('_ '))} ({unit})", texts)


def _three_digits(number: float) -> str:
    """Or all those before the point."""
    decimals = 2 - math.floor(math.log10(abs(number))) if number else 0
    return f"{number:.{max(decimals, 0)}f}"


def _texts(column: Sequence[Any]) -> list[str]:
    """A column's numbers have one count of decimals."""
    largest = max((abs(cell) for cell in column if isinstance(cell, float)), default=0)
    if 0 < largest < 0.1:  # such as volumes from a microscope
        return [cell_text(cell) for cell in column]
    decimals = 3 if largest <= 1 else 2 if largest < 10 else 1
    return [f"{cell:z.{decimals}f}" if isinstance(cell, float) else cell_text(cell) for cell in column]


def _heading(column: str) -> str:
    if column in _WORDS:
        return _WORDS[column]
    text = " ".join(_WORDS.get(word, word) for word in column.replace("_", " ").split(" "))
    return text[:1].upper() + text[1:]
