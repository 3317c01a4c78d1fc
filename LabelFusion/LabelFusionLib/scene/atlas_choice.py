"""Which atlases a panel's settings stand for."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from atlasfusion.errors import InputError
from atlasfusion.files.layouts import list_library

from .module_logic import sample_folder
from .settings import Settings


class AtlasChoice:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._listed: tuple[str, list[str], str] | None = None

    @property
    def from_scene(self) -> bool:
        return bool(self._settings.get("atlas_source") == "scene")

    @property
    def library(self) -> str:
        return str(self._settings.get("library", ""))

    @property
    def is_sample(self) -> bool:
        return Path(self.library).is_relative_to(sample_folder())

    def growing_library(self) -> str:
        """The folder that a result would be added to; empty if the user must choose one."""
        own = self.library and not self.from_scene and not self.is_sample and Path(self.library).is_dir()
        return self.library if own else ""

    def choose_library(self, path: str) -> None:
        if path != self.library:
            self._settings.set("leave_out", [])
            self._settings.set("library", path)

    def choose_sample(self, count: int | None = None) -> None:
        """The phantom library, with its first few atlases switched on."""
        from .sample import sample_library

        self._settings.set("atlas_source", "library")
        self.choose_library(str(sample_library()))
        self.forget_listing()
        self._settings.set("leave_out", list(self.library_atlases())[count:] if count else [])

    def forget_listing(self) -> None:
        """Look at the disk again."""
        self._listed = None

    def library_atlases(self) -> dict[str, bool]:
        """Whether each is switched on, by name."""
        return {name: name not in self._settings.get("leave_out", []) for name in self._listing()[1]}

    def switch(self, name: str, used: bool) -> None:
        self._settings.set("leave_out", [n for n, on in {**self.library_atlases(), name: used}.items() if not on])

    def missing(self, least: int = 1) -> str:
        """What stands in the way of using these atlases; empty if nothing does."""
        if self.from_scene:
            switches = [row.used for row in self._settings.rows("atlases")]
            if not switches:
                return "Add an atlas: choose a scan and its segmentation, and press Add."
        elif not self.library:
            return "Choose an atlas library, or press Load sample data."
        elif problem := self._listing()[2]:
            return problem
        else:
            switches = list(self.library_atlases().values())
        return "" if sum(switches) >= least else f"Switch on at least {least} atlas{'es' * (least > 1)}."

    def keywords(self) -> dict[str, Any]:
        """`atlases` and `leave_out`, as the logic takes them."""
        if self.from_scene:
            return {"atlases": [row.nodes for row in self._settings.rows("atlases") if row.used]}
        return {
            "atlases": self.library,
            "leave_out": [name for name, used in self.library_atlases().items() if not used],
        }

    def _listing(self) -> tuple[str, list[str], str]:
        if not self._listed or self._listed[0] != self.library:
            try:
                listing = list_library(self.library) if self.library else None
                names, problems = ([a.name for a in listing.atlases], listing.problems) if listing else ([], [])
            except InputError as error:
                names, problems = [], [str(error)]
            self._listed = (self.library, names, problems[0] if problems else "")
        return self._listed
