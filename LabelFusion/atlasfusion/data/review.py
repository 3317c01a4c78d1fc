"""What a person decided about one result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Decision = Literal["accepted", "corrected", "rejected"]


@dataclass(frozen=True)
class Correction:
    """A result's labels as a person has changed them."""

    file: str
    """Relative to the output folder."""
    volumes: dict[int, float]
    """Cubic millimetres by label value. A structure that the person added has a value that the run does not use."""
    names: dict[int, str]


@dataclass(frozen=True, kw_only=True)
class Review:
    """It belongs to the scan. An acceptance also holds only for the very labels that the person saw."""

    name: str
    """The case's, at the time."""
    decision: Decision | None
    """None takes back the decisions before it."""
    correction: Correction | None = None
    scan_hash: str | None = None
    labels_sha256: str | None = None
    date: str = ""
