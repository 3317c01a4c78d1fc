"""What a library's layout comes to: the files of each atlas."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class AtlasFiles:
    """The files of one atlas, or of one tracing of it."""

    name: str
    images: tuple[Path, ...]
    """One per channel."""
    labels: Path
    """A file, or a folder with one mask per structure. A Slicer bundle is both the image and the labels."""
    rater_trial: str = ""
    """As "rater" or "rater/trial", in a library of several raters. It then has one entry per tracing."""


@dataclass(frozen=True)
class Listing:
    """A library's atlases, and what is wrong with the way that they are laid out."""

    atlases: list[AtlasFiles]
    problems: list[str]
    folder: Path
    """Where the label names are looked for."""
    warnings: list[str] = field(default_factory=list)

    @property
    def is_empty(self) -> bool:
        """Whether nothing was found that looks like an atlas, good or bad."""
        return not self.atlases and not self.problems
