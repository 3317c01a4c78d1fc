"""Choosing atlases, from a library or from the scene, and ticking the structures to segment."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path

import qt

from atlasfusion.data.table import Table

from ..scene.atlas_choice import AtlasChoice
from ..scene.library import Pick
from ..scene.scans import Pair
from .dialogs import dicom_database
from .form import Controls, Widget, button, named, side_by_side, text_label
from .library_actions import LibraryActions
from .node_list import NodeList
from .runner import Runner
from .tables import is_ticked, show_table, table_widget

_POLL_MILLISECONDS = 30
_ATLASES, _STRUCTURES, _FINDINGS = range(3)
_FOLDER_TIPS = {
    False: "A folder with images/ and labels/ that hold files of the same names.",
    True: "A folder with images/, and each rater's label maps in labels/RATER/ or labels/RATER/TRIAL/.",
}
_UNKNOWN = "Press Check to list this library's structures."
_GREY = (0.5, 0.5, 0.5)


class AtlasList:
    def __init__(
        self, controls: Controls, form: Widget, choice: AtlasChoice, runner: Runner, added: Callable[[list[Pair]], None]
    ) -> None:
        """`added` hears of the scene's scans that have joined a library."""
        self._controls, self._choice, self._settings = controls, choice, controls.settings
        self.actions = LibraryActions(choice, runner, self._use_library, added)
        self._last_library = "AtlasFusion/LastRaterLibrary" if choice.raters else "AtlasFusion/LastLibrary"
        self._last_run = f"AtlasFusion/LastRun/{self._settings.module}"
        self._shown: object = None
        self._source: object = None
        self._survey: object = None
        choice.waits_for_listing = False
        self._listing_timer = qt.QTimer()
        self._listing_timer.setSingleShot(True)
        self._listing_timer.connect("timeout()", self._poll_listing)
        self._is_newly_chosen = False
        self._add_source(form)
        self._add_tabs(form)
        self._add_tools(form)
        controls.on_refresh(self._refresh)

    def _add_source(self, form: Widget) -> None:
        controls, choice = self._controls, self._choice
        sources = {"library": "A library folder", "scene": "Scans and segmentations in the scene"}
        title = "Tracings from:" if choice.raters else "Atlases from:"
        form.addRow(title, controls.choice("atlas_source", sources, "The scans that are already labelled."))
        field = controls.path(
            "library", f"{_FOLDER_TIPS[choice.raters]} A table's path can be typed.", self.choose_library
        )
        controls.group_when(form, lambda: not choice.from_scene).addRow("Library:", field)
        if choice.raters:
            return
        tip = "Download a public library, or go back to one that you have built here."
        libraries = button("libraries", "Libraries...", tip, self.actions.choose_among_libraries)
        tip = "Save scans that are traced in the scene as atlases, in this library or a new one."
        from_scene = button("from_scene", "Add from scene...", tip, self.actions.add_from_scene)
        tip = "Add a study with an RT Structure Set or a SEG from Slicer's DICOM database."
        from_dicom = button("from_dicom", "From DICOM...", tip, self.actions.add_from_dicom)
        form.addRow(
            side_by_side(libraries, from_scene, controls.shown_when(from_dicom, lambda: bool(dicom_database())))
        )

    def _add_tabs(self, form: Widget) -> None:
        controls, choice = self._controls, self._choice
        atlases = qt.QWidget()
        layout = qt.QVBoxLayout(atlases)
        layout.setContentsMargins(0, 0, 0, 0)
        self._view = table_widget("library_atlases")
        self._view.toolTip = "Untick an atlas to leave it out. Double-click it to see it."
        layout.addWidget(controls.shown_when(self._view, lambda: not choice.from_scene))
        controls.on_edit(self._view, "cellChanged(int,int)", self._on_tick)
        self._view.connect("cellDoubleClicked(int,int)", lambda *_: self._on_show())
        kinds = {"Scan": "vtkMRMLScalarVolumeNode", "Segmentation": "vtkMRMLSegmentationNode"}
        rows = controls.group_when(layout, lambda: choice.from_scene)
        NodeList(controls, rows, "atlases", kinds, ("Rater, or rater/trial", "") if choice.raters else None)
        layout.addStretch(1)

        self._structures = StructureList(controls, choice)
        self._findings = named(qt.QPlainTextEdit(), "findings")
        self._findings.readOnly = True
        self._findings.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Ignored)
        self._tabs = named(qt.QTabWidget(), "library_tabs")
        for page in (atlases, self._structures.widget, self._findings):
            self._tabs.addTab(page, "")
        self._tabs.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Maximum)
        form.addRow(self._tabs)

    def _add_tools(self, form: Widget) -> None:
        show = button("show_atlas", "Show atlas", "Lay the selected atlas's labels over its scan.", self._on_show)
        check = button("check", "Check", "Read every file, and list what is wrong or doubtful.", self.actions.check)
        tip = "Name and colour the structures, by hand or from Slicer's terminologies."
        self._names = button("names", "Names and colours...", tip, self.actions.name_structures)
        self._tools = side_by_side(show, check, self._names)
        form.addRow(self._tools)

    def choose_library(self, path: str) -> None:
        self._is_newly_chosen = True
        self._choice.forget_listing()
        self._choice.choose_library(path)
        self._controls.refresh()

    def _poll_listing(self) -> None:
        choice = self._choice
        if not choice.poll_listing():
            self._listing_timer.start(_POLL_MILLISECONDS)
            return
        if self._is_newly_chosen and choice.library_atlases() and not choice.is_sample:
            qt.QSettings().setValue(self._last_library, choice.library)
        self._is_newly_chosen = False
        self._controls.refresh()

    def _use_library(self, folder: Path) -> None:
        self._settings.set("atlas_source", "library")
        self.choose_library(str(folder))

    def remember(self) -> None:
        """Keep the choices of a run, for the next patient's scene."""
        if self._choice.library and not (self._choice.from_scene or self._choice.is_sample):
            qt.QSettings().setValue(self._last_run, json.dumps(self._choice.last_used()))

    def recall(self) -> None:
        """Look at the library again, and offer the last one, as it was last used, in a scene that has none."""
        self._choice.forget_listing()
        if self._settings.get("library") is None and (last := qt.QSettings().value(self._last_library)):
            self._choice.choose_library(last)
            self._choice.restore_last_used(json.loads(qt.QSettings().value(self._last_run) or "{}"))

    def _refresh(self) -> None:
        choice = self._choice
        if choice.needs_listing:
            self._listing_timer.start(_POLL_MILLISECONDS)
        atlases = choice.library_atlases()
        self._tabs.visible = choice.from_scene or bool(atlases)
        self._tools.visible = bool(atlases) and not choice.from_scene
        self._names.enabled = not choice.is_sample
        used = [row.used for row in self._settings.rows("atlases")] if choice.from_scene else list(atlases.values())
        noun = "Tracings" if choice.raters and choice.from_scene else "Scans" if choice.raters else "Atlases"
        self._tabs.setTabText(_ATLASES, f"{noun}: {sum(used)} of {len(used)}")
        self._tabs.setTabText(_STRUCTURES, self._structures.title)
        if (source := (choice.from_scene, choice.library)) != self._source:
            self._source, self._tabs.currentIndex = source, _ATLASES
        if (state := (self._table(list(atlases)), list(atlases.values()))) != self._shown:
            self._shown = state
            show_table(self._view, *state)
        self._refresh_findings()

    def _refresh_findings(self) -> None:
        """Show the findings of Check, and bring new ones to the front."""
        survey = self._choice.survey
        findings = [*survey.problems, *survey.warnings] if survey else []
        self._tabs.setTabText(_FINDINGS, f"Findings: {len(findings)}" if survey else "Findings")
        self._tabs.setTabEnabled(_FINDINGS, bool(survey))
        if survey is not self._survey:
            self._survey = survey
            self._findings.plainText = "\n\n".join(findings) or "Nothing is wrong or doubtful."
            if findings:
                self._tabs.currentIndex = _FINDINGS

    def _table(self, names: list[str]) -> Table:
        table = Table("", ["Use these"], [[name] for name in names])
        if self._choice.raters:
            table = table.with_column("Traced by", [", ".join(self._choice.tracers_of(name)) for name in names])
        if survey := self._choice.survey:
            for column in ("structures", "voxel_size_mm"):
                cells = dict(zip(survey.atlases.column("atlas"), survey.atlases.column(column), strict=True))
                table = table.with_column(column, [cells.get(name) for name in names])
        return table

    def _on_tick(self, row: int, _: int) -> None:
        self._choice.switch(self._view.item(row, 0).text(), is_ticked(self._view, row))

    def _on_show(self) -> None:
        self.actions.show_atlas(self._view.item(max(self._view.currentRow(), 0), 0).text())


class StructureList:
    def __init__(self, controls: Controls, choice: AtlasChoice) -> None:
        self._controls, self._choice = controls, choice
        self._picks: list[Pick] = []
        self._shown: object = None
        self._view, self._hint = table_widget("structures"), text_label("structures.hint", _UNKNOWN)
        self._search = named(qt.QLineEdit(), "structures.search", "Show only the names that hold this text.")
        self._search.placeholderText, self._search.clearButtonEnabled = "Search", True
        self._search.connect("textChanged(QString)", lambda _: self._filter())
        everything = button("structures.all", "All", "Tick those that are shown.", lambda: self._switch_shown(True))
        nothing = button("structures.none", "None", "Untick those that are shown.", lambda: self._switch_shown(False))
        self.widget = qt.QWidget()
        layout = qt.QVBoxLayout(self.widget)
        layout.setContentsMargins(0, 2, 0, 0)
        for widget in (side_by_side(self._search, everything, nothing), self._hint, self._view):
            layout.addWidget(widget)
        layout.addStretch(1)
        controls.on_edit(self._view, "cellChanged(int,int)", self._on_tick)
        controls.on_refresh(self._refresh)

    @property
    def title(self) -> str:
        structures = self._choice.structures
        if structures.picks is None:
            return f"Structures: all {len(structures.known) or ''}".strip()
        return f"Structures: {len(structures.picks)}" + (f" of {len(structures.known)}" if structures.known else "")

    def _refresh(self) -> None:
        structures, survey = self._choice.structures, self._choice.survey
        switched = structures.switched_on()
        if (state := (switched, structures.known, survey)) == self._shown:
            return
        self._shown, self._picks = state, list(switched)
        described = [structures.known.get(pick) for pick in switched]
        rows = [[own.name if own else str(pick)] for pick, own in zip(switched, described, strict=True)]
        table = Table("", ["Segment these"], rows)
        if survey:
            lacking = dict(zip(survey.structures.column("name"), survey.structures.column("not_in"), strict=True))
            table = table.with_column("Not in", [lacking.get(name, "any atlas") for (name,) in rows])
        show_table(
            self._view, table, list(switched.values()), colors=[own.color if own else _GREY for own in described]
        )
        self._hint.visible = not (structures.known or self._choice.from_scene)
        self._filter()

    def _filter(self) -> None:
        text = self._search.text.casefold()
        for row in range(self._view.rowCount):
            self._view.setRowHidden(row, text not in self._view.item(row, 0).text().casefold())

    def _on_tick(self, row: int, _: int) -> None:
        self._choice.structures.switch([self._picks[row]], is_ticked(self._view, row))

    def _switch_shown(self, used: bool) -> None:
        if used and not self._search.text:
            self._choice.structures.reset()
        else:
            shown = [pick for row, pick in enumerate(self._picks) if not self._view.isRowHidden(row)]
            self._choice.structures.switch(shown, used)
