"""Which atlases a panel's settings stand for."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from atlasfusion.data.structure import Structure
from atlasfusion.errors import InputError
from atlasfusion.io.public.catalogue import read_catalogue
from atlasfusion.runtime.own_packages import borrowed_packages

from .library import Pick, StructureChoice, Survey, by_pick
from .module_logic import sample_folder
from .packages import named_in
from .scans import Pair, segment_structures
from .settings import Row, Settings

_ONE_RATER = "This library has only one rater. Put each rater's label maps in labels/<rater>/."
_SEVERAL_RATERS = "This library has several raters. Open it in the Multi-Rater Fusion module."


class _Listing(NamedTuple):
    library: str
    rater_trials: dict[str, list[str]]
    """Who has traced each atlas. In a library without raters, that is one nameless tracer."""
    problem: str = ""
    named: Mapping[int, Structure] = {}
    """What its tables of names list."""
    changed_at: tuple[int, ...] = ()
    """The times of its label files and of its folder."""


class AtlasChoice:
    def __init__(self, settings: Settings, raters: bool = False) -> None:
        """With `raters`, the atlases must be traced by several, and a row from the scene has its rater as its text."""
        self._settings, self.raters = settings, raters
        self._listed: _Listing | None = None
        self._surveyed: tuple[_Listing, Survey] | None = None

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

    def own_library(self) -> str:
        """The `growing_library`, unless it is a public one."""
        folder = self.growing_library()
        return "" if any(public.is_in(Path(folder)) for public in read_catalogue().values()) else folder

    def scene_pairs(self) -> list[Pair]:
        """The atlases that are switched on, if they come from the scene."""
        return [Pair(*row.nodes) for row in self._settings.rows("atlases") if row.used and self.from_scene]

    @property
    def survey(self) -> Survey | None:
        """What reading the whole library found, unless it has changed since."""
        if self._surveyed and not self.from_scene and self._surveyed[0] == self._listing():
            return self._surveyed[1]
        return None

    def keep_survey(self, survey: Survey) -> None:
        self.forget_listing()
        self._surveyed = (self._listing(), survey)

    @property
    def structures(self) -> StructureChoice:
        if self.from_scene:
            segments = segment_structures(pair.labels for pair in self.scene_pairs())
            return StructureChoice(self._settings, "scene_structures", dict[Pick, Structure](segments.items()))
        described = self.survey.described if self.survey else self._listing().named
        return StructureChoice(self._settings, "structures", by_pick(described))

    def habits(self) -> dict[str, Any]:
        """What a run on the next patient would most likely keep."""
        preset = self._settings.get("options", {}).get("preset")
        return {"preset": preset, **{key: self._settings.get(key) for key in ("library", "leave_out", "structures")}}

    def resume(self, habits: Mapping[str, Any]) -> None:
        """Take those up again, if they are of this library."""
        if habits.get("library") != self.library:
            return
        self._settings.set("leave_out", habits["leave_out"] or [])
        self._settings.set("structures", habits["structures"])
        if habits["preset"]:
            self._settings.set("options", {"preset": habits["preset"], **self._settings.get("options", {})})

    def choose_library(self, path: str) -> None:
        if path != self.library:
            self._settings.set("structures", None)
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
        left_out = self._settings.get("leave_out", [])
        return {name: name not in left_out for name in self._listing().rater_trials}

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
            if self.raters:
                return "Choose a library of tracings, or press Load sample data."
            return "Choose an atlas library: Libraries has public ones. Or press Load sample data."
        elif problem := self._listing().problem:
            return problem
        else:
            count = sum(self.library_atlases().values())
        if self.structures.picks == []:
            return "Tick at least one structure."
        if self.raters and count < least:
            return f"Switch on the tracings of at least {least} scan{'s' * (least > 1)}."
        return "" if count >= least else f"Switch on at least {least} atlas{'es' * (least > 1)}."

    def keywords(self) -> dict[str, Any]:
        """`atlases`, `leave_out` and `structures`, as the logic takes them."""
        picked = {"structures": picks} if (picks := self.structures.picks) else {}
        if self.from_scene:
            rows = [row for row in self._settings.rows("atlases") if row.used]
            return {"atlases": [(*row.nodes, *_tracer(row)) if self.raters else row.nodes for row in rows], **picked}
        return {
            "atlases": self.library,
            "leave_out": [name for name, used in self.library_atlases().items() if not used],
            **picked,
        }

    def _listing(self) -> _Listing:
        if not self._listed or self._listed.library != self.library:
            self._listed = self._list() if self.library else _Listing("", {})
        return self._listed

    @borrowed_packages()
    def _list(self) -> _Listing:
        from atlasfusion.io.formats.label_names import find_name_table
        from atlasfusion.io.inputs.layouts import list_library

        try:
            listing = list_library(self.library, self.raters)
        except InputError as error:
            offer = " Press Install optional packages, under Advanced." if named_in(str(error)) else ""
            return _Listing(self.library, {}, f"{error}{offer}")
        rater_trials: dict[str, list[str]] = {}
        for atlas in listing.atlases:
            rater_trials.setdefault(atlas.name, []).append(atlas.rater_trial)
        several = len({atlas.rater_trial for atlas in listing.atlases}) > 1
        problems = list(listing.problems)
        if several != self.raters:
            problems.append(_ONE_RATER if self.raters else _SEVERAL_RATERS)
        named: Mapping[int, Structure] = {}
        with contextlib.suppress(InputError):  # the worker reports it, and may have a package that we lack
            named = find_name_table(listing.folder, Path(self.library)).structures
        paths = [listing.folder, *(atlas.labels for atlas in listing.atlases)]
        changed_at = tuple(path.stat().st_mtime_ns for path in paths if path.exists())
        return _Listing(self.library, rater_trials, problems[0] if problems else "", named, changed_at)


def _tracer(row: Row) -> tuple[str, ...]:
    """The rater, and the trial if there is one. A stray space must not make another rater."""
    return tuple(part.strip() for part in row.text.split("/", 1))


def _unnamed_raters(rows: list[Row]) -> str:
    if unnamed := [row.nodes[1].GetName() for row in rows if not _tracer(row)[0]]:
        return f"Name the rater of {unnamed[0]}: double-click its cell in the last column."
    return "" if len(set(map(_tracer, rows))) > 1 else "Add tracings by at least two raters or trials."
