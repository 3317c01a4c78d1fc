"""Ticking the structures to segment."""

from __future__ import annotations

import qt

from atlasfusion.data.table import Table

from ...scene.atlas_choice import AtlasChoice
from ...scene.library.structure_choice import Pick
from ..form import Controls, button, named, side_by_side
from ..tables import show_table, table_widget
from .dialog import is_ticked, show_color, wrapped

_UNKNOWN = "Press Check to list this library's structures."
_GREY = (0.5, 0.5, 0.5)


class StructureList:
    def __init__(self, controls: Controls, choice: AtlasChoice) -> None:
        self._controls, self._choice = controls, choice
        self._picks: list[Pick] = []
        self._shown: object = None
        self._view, self._hint = table_widget("structures"), wrapped("structures.hint", _UNKNOWN)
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
        show_table(self._view, table, list(switched.values()))
        for row, structure in enumerate(described):
            show_color(self._view.item(row, 0), structure.color if structure else _GREY)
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
