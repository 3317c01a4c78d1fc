"""Structures' names where not every text is allowed."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from ....data.structure import Structure
from ...formats.dicom.write_text import LONG_STRING, clipped, one_line
from ...paths import folded, safe_name

# File systems allow 255 bytes, and some encrypted ones 143.
_FILE_NAME_BYTES = 120


def file_names(structures: Mapping[int, Structure]) -> dict[int, str]:
    """By label value, without a suffix. Any file system accepts them, and tells them apart."""
    return _distinct(structures, lambda name: safe_name(one_line(name)), _FILE_NAME_BYTES)


def dicom_names(structures: Mapping[int, Structure]) -> dict[int, str]:
    """By label value. They fit DICOM's fields, and differ in more than case, as planning systems demand."""
    return _distinct(structures, lambda name: one_line(name) or "unnamed", LONG_STRING)


def _distinct(structures: Mapping[int, Structure], make_safe: Callable[[str], str], most_bytes: int) -> dict[int, str]:
    """Where two names would be one, a name that needed no change stays, and the others end in their label values."""
    safe = {value: clipped(make_safe(structure.name), most_bytes) for value, structure in structures.items()}
    owners: dict[str, int] = {}
    for value in sorted(safe, key=lambda value: safe[value] != structures[value].name):
        owners.setdefault(folded(safe[value]), value)
    names = {}
    for value, name in safe.items():
        ending = ""
        while owners.setdefault(folded(name), value) != value:
            ending += f"_{value}"
            name = clipped(safe[value], most_bytes - len(ending)) + ending
        names[value] = name
    return names
