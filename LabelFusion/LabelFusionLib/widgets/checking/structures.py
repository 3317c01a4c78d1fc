"""The result's first table: a row for each structure, with its colour. A heading sorts, and a row leads there."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import qt

from atlasfusion.data.table import Table

from ...scene.result import SceneResult
from .. import views
from ..form import Controls, Widget
from ..tables import show_table

_TIP = "Click a structure to go there, or a heading to sort."


class StructureTable:
    def __init__(self, controls: Controls, view: Widget, segmentation: Callable[[], SceneResult | None]) -> None:
        self._view, self._segmentation = view, segmentation
        self._table = Table("", [], [])
        self._order: list[int] = []
        """For each row that is shown, its place in the table, which is also its segment's."""
        self._sorted_by, self._descending = "", False
        view.selectionMode = qt.QAbstractItemView.SingleSelection
        view.horizontalHeader().connect("sectionClicked(int)", self._on_heading)
        controls.on_edit(view, "currentCellChanged(int,int,int,int)", lambda row, *_: self._go_to(row))
        controls.on_edit(view, "cellClicked(int,int)", lambda row, _: self._go_to(row))

    def show(self, table: Table) -> None:
        """In the order that the user last chose, which so carries over to the next result."""
        self._table, self._order = table, list(range(len(table.rows)))
        if self._sorted_by in table.columns:
            cells = table.column(self._sorted_by)
            filled = [row for row in self._order if cells[row] not in (None, "")]
            filled.sort(key=lambda row: _sort_key(cells[row]), reverse=self._descending)
            self._order = filled + [row for row in self._order if cells[row] in (None, "")]
        result = self._segmentation()
        self._view.setCurrentCell(-1, -1)
        self._view.toolTip = _TIP if result else ""
        rows = [table.rows[row] for row in self._order]
        colors = [_color(result, row) for row in self._order]
        show_table(self._view, Table(table.title, table.columns, rows), colors=colors, word_heading=self._heading)
        header = self._view.horizontalHeader()
        header.setSectionResizeMode(qt.QHeaderView.Interactive)
        header.stretchLastSection = not result
        if result:  # the names take what the figures leave
            self._view.resizeColumnsToContents()
            name = table.columns.index("name")
            figures = header.length() - header.sectionSize(name)
            self._view.setColumnWidth(name, self._view.viewport().width - figures)  # Qt waits while a heading is held
            header.setSectionResizeMode(name, qt.QHeaderView.Stretch)

    def _heading(self, column: int, heading: str) -> str:
        """In two lines, and without Qt's sort arrow, which widens every column: five must fit a narrow panel."""
        if self._segmentation():
            heading = heading.replace(" ", "\n", 1)
        if self._table.columns[column] == self._sorted_by:
            return f"{heading} {'▼' if self._descending else '▲'}"
        return heading

    def _on_heading(self, column: int) -> None:
        name = self._table.columns[column]
        self._descending = name == self._sorted_by and not self._descending
        self._sorted_by = name
        self.show(self._table)
        self._view.scrollToTop()

    def _go_to(self, row: int) -> None:
        if (result := self._segmentation()) and 0 <= row < len(self._order):
            views.go_to_segment(result, self._order[row], mark=True)


def _color(result: SceneResult | None, index: int) -> tuple[float, ...] | None:
    segments = result.node.GetSegmentation() if result else None
    return segments.GetNthSegment(index).GetColor() if segments and index < segments.GetNumberOfSegments() else None


def _sort_key(cell: Any) -> tuple[float, str]:
    """Label values are stored as text."""
    if isinstance(cell, str):
        return (int(cell), "") if cell.isdecimal() else (float("inf"), cell.casefold())
    return cell, ""
