"""Which atlases a panel's settings stand for."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

from atlasfusion.errors import InputError
from atlasfusion.runtime.own_packages import borrowed_packages

from .module_logic import sample_folder
from .settings import Row, Settings

_ONE_RATER = "This library has only one rater. Put each rater's label maps in labels/<rater>/."
_SEVERAL_RATERS = "This library has several raters. Open it in the Multi-Rater Fusion module."


class _Listing(NamedTuple):
    library: str
    rater_trials: dict[str, list[str]]
    """Who has traced each atlas. In a library without raters, that is one nameless tracer."""
    problem: str = ""


class AtlasChoice:
    def __init__(self, settings: Settings, raters: bool = False) -> None:
        """With `raters`, the atlases must be traced by several, and a row from the scene has its rater as its text."""
        self._settings, self.raters = settings, raters
        self._listed: _Listing | None = None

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
        return self.library if own and not self.raters else ""

    def choose_library(self, path: str) -> None:
        if path != self.library:
            self._settings.set("leave_out", [])
            self._settings.set("library", path)

    def choose_sample(self, count: int | None = None) -> None:
        """The phantom library, with its first few atlases switched on."""
        from .sample import sample_library, sample_rater_library

        self._settings.set("atlas_source", "library")
        self.choose_library(str(sample_rater_library() if self.raters else sample_library()))
        self.forget_listing()
        self._settings.set("leave_out", list(self.library_atlases())[count:] if count else [])

    def forget_listing(self) -> None:
        """Look at the disk again."""
        self._listed = None

    def library_atlases(self) -> dict[str, bool]:
        """Whether each is switched on, by name."""
        return {name: name not in self._settings.get("leave_out", []) for name in self._listing().rater_trials}

    def tracers_of(self, atlas: str) -> list[str]:
        return self._listing().rater_trials[atlas]

    def switch(self, name: str, used: bool) -> None:
        self._settings.set("leave_out", [n for n, on in {**self.library_atlases(), name: used}.items() if not on])

    def missing(self, least: int = 1) -> str:
        """What stands in the way of using these atlases; empty if nothing does."""
        if self.from_scene:
            rows = self._settings.rows("atlases")
            if not rows:
                what = "a tracing" if self.raters else "an atlas"
                return f"Add {what}: choose a scan and its segmentation, and press Add."
            rows = [row for row in rows if row.used]
            if self.raters and (problem := _unnamed_raters(rows)):
                return problem
            count = len({row.nodes[0] for row in rows} if self.raters else rows)
        elif not self.library:
            return (
                f"Choose {'a library of tracings' if self.raters else 'an atlas library'}, or press Load sample data."
            )
        elif problem := self._listing().problem:
            return problem
        else:
            count = sum(self.library_atlases().values())
        if self.raters and count < least:
            return f"Switch on the tracings of at least {least} scan{'s' * (least > 1)}."
        return "" if count >= least else f"Switch on at least {least} atlas{'es' * (least > 1)}."

    def keywords(self) -> dict[str, Any]:
        """`atlases` and `leave_out`, as the logic takes them."""
        if self.from_scene:
            rows = [row for row in self._settings.rows("atlases") if row.used]
            return {"atlases": [(*row.nodes, *_tracer(row)) if self.raters else row.nodes for row in rows]}
        return {
            "atlases": self.library,
            "leave_out": [name for name, used in self.library_atlases().items() if not used],
        }

    def _listing(self) -> _Listing:
        if not self._listed or self._listed.library != self.library:
            self._listed = self._list() if self.library else _Listing("", {})
        return self._listed

    @borrowed_packages()
    def _list(self) -> _Listing:
        from atlasfusion.io.inputs.layouts import list_library

        try:
            listing = list_library(self.library, self.raters)
        except InputError as error:
            return _Listing(self.library, {}, str(error))
        rater_trials: dict[str, list[str]] = {}
        for atlas in listing.atlases:
            rater_trials.setdefault(atlas.name, []).append(atlas.rater_trial)
        several = len({atlas.rater_trial for atlas in listing.atlases}) > 1
        other_kind = _ONE_RATER if self.raters else _SEVERAL_RATERS
        return _Listing(self.library, rater_trials, next(iter(listing.problems), other_kind * (several != self.raters)))


def _tracer(row: Row) -> tuple[str, ...]:
    """The rater, and the trial if there is one. A stray space must not make another rater."""
    return tuple(part.strip() for part in row.text.split("/", 1))


def _unnamed_raters(rows: list[Row]) -> str:
    if unnamed := [row.nodes[1].GetName() for row in rows if not _tracer(row)[0]]:
        return f"Name the rater of {unnamed[0]}: double-click its cell in the last column."
    return "" if len(set(map(_tracer, rows))) > 1 else "Add tracings by at least two raters or trials."
