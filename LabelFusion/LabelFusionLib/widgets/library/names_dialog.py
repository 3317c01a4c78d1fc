"""Naming and colouring a library's structures, by hand or from Slicer's terminologies."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import qt
import slicer

from atlasfusion.data.structure import Structure

from ..form import button, named, side_by_side
from .dialog import Dialog, cell, plain_table, show_color

_LEAD = "Double-click a name to change it. The library's scans and labels stay as they are."
_COLOR, _NAME, _TERM = range(3)


class NamesDialog:
    def __init__(self, structures: Mapping[int, Structure], save: Callable[[dict[int, Structure]], object]) -> None:
        """`save` gets those that were changed, by label value."""
        self._before, self._now, self._values = structures, dict(structures), list(structures)
        self._dialog = Dialog("names", "Names and colours", _LEAD, "Save", lambda: save(self._changed()))
        self._view = plain_table("names.list", ["Label", "Name", "Terminology"], len(structures))
        self._view.selectionMode = qt.QAbstractItemView.SingleSelection
        for row in range(len(structures)):
            self._show(row)
        self._view.setColumnWidth(_NAME, 260)
        self._view.setCurrentCell(0, _NAME)
        self._view.connect("cellChanged(int,int)", self._on_name)
        self._view.connect("cellDoubleClicked(int,int)", self._on_double_click)
        color = button("names.color", "Colour...", "Of the selected structure.", self._on_color)
        tip = "A standard term, which brings a name and a colour, and goes into DICOM exports."
        term = button("names.term", "Terminology...", tip, self._on_term)
        color.autoDefault = term.autoDefault = False
        self._dialog.layout.addWidget(self._view, 1)
        self._dialog.layout.addWidget(side_by_side(color, term))
        self._dialog.open()

    def _changed(self) -> dict[int, Structure]:
        return {value: structure for value, structure in self._now.items() if structure != self._before[value]}

    def _show(self, row: int) -> None:
        structure = self._now[self._values[row]]
        self._view.blockSignals(True)
        show_color(cell(self._view, row, _COLOR, str(self._values[row])), structure.color)
        cell(self._view, row, _NAME, structure.name, editable=True)
        cell(self._view, row, _TERM, _wording(structure.terminology))
        self._view.blockSignals(False)

    def _change(self, row: int, **fields: Any) -> None:
        self._now[self._values[row]] = replace(self._now[self._values[row]], **fields)
        # Told here rather than by the worker, whose refusal would cost all the other edits.
        names = [structure.name.casefold() for structure in self._now.values()]
        bad = [own.name for own in self._changed().values() if not own.name or names.count(own.name.casefold()) > 1]
        self._dialog.set_missing(f"Give each structure a name of its own: see '{bad[0]}'." if bad else "")

    def _on_name(self, row: int, _: int) -> None:
        self._change(row, name=self._view.item(row, _NAME).text().strip())

    def _on_double_click(self, _: int, column: int) -> None:
        if column != _NAME:
            (self._on_color if column == _COLOR else self._on_term)()

    def _on_color(self) -> None:
        row = self._view.currentRow()
        color = qt.QColorDialog.getColor(qt.QColor.fromRgbF(*self._now[self._values[row]].color), self._dialog.window)
        if color.isValid():
            self._change(row, color=_channels(color))
            self._show(row)

    def _on_term(self) -> None:
        row, terminologies = self._view.currentRow(), slicer.modules.terminologies.logic()
        value = self._values[row]
        navigator, entry = (
            named(slicer.qSlicerTerminologyNavigatorWidget(), "term.navigator"),
            slicer.vtkSlicerTerminologyEntry(),
        )
        navigator.overrideSectionVisible = False

        def take() -> None:
            if not (navigator.terminologyEntry(entry) and entry.GetTypeObject().GetCodeValue()):
                return
            self._change(row, terminology=terminologies.SerializeTerminologyEntry(entry))
            self._change(row, name=navigator.nameFromTerminology(entry))
            if (color := navigator.recommendedColorFromTerminology(entry)).isValid():
                self._change(row, color=_channels(color))
            self._show(row)

        chooser = Dialog("term", "Terminology", f"Choose the term for {self._now[value].name}.", "Choose", take)
        chooser.layout.addWidget(navigator, 1)
        if self._now[value].terminology and terminologies.DeserializeTerminologyEntry(
            self._now[value].terminology, entry
        ):
            navigator.setTerminologyEntry(entry)
        chooser.open(700, 560)


def _channels(color: Any) -> tuple[float, float, float]:
    return color.redF(), color.greenF(), color.blueF()


def _wording(terminology: str) -> str:
    """The meanings of an entry's type and its modifier."""
    return ", ".join(filter(None, (term.rpartition("^")[2] for term in terminology.split("~")[2:4])))
