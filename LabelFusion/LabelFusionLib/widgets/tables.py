"""Tables in a panel."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import Any

import qt

from atlasfusion.data.table import Table, cell_text

from .form import Widget, named

_MOST_ROWS_SHOWN = 7
_LONG_TEXT = 40
_WORDS = {
    "mm3_per_year": "mm³ per year",
    "percent_per_year": "% per year",
    "mm3": "(mm³)",
    "mm": "(mm)",
    "percent": "(%)",
    "icc": "ICC",
    "dice": "Dice",
    "95": "95%",
}


def table_widget(name: str) -> Widget:
    view = named(qt.QTableWidget(), name)
    view.verticalHeader().hide()
    view.verticalHeader().defaultSectionSize = qt.QFontMetrics(view.font).height() + 6
    view.horizontalHeader().stretchLastSection = True
    view.horizontalHeader().defaultAlignment = qt.Qt.AlignLeft | qt.Qt.AlignVCenter
    view.horizontalHeader().highlightSections = False
    view.selectionBehavior, view.wordWrap = qt.QAbstractItemView.SelectRows, False
    return view


def show_table(view: Widget, table: Table, ticks: Sequence[bool] | None = None, editable: int = -1) -> None:
    """Items are reused, since this also runs from within an item's own change signal."""
    view.setColumnCount(len(table.columns))
    view.setRowCount(len(table.rows))
    view.setHorizontalHeaderLabels([_heading(column) for column in table.columns])
    for r, row in enumerate(zip(*map(_texts, zip(*table.rows, strict=True)), strict=True)):
        for c, text in enumerate(row):
            if not view.item(r, c):
                view.setItem(r, c, qt.QTableWidgetItem())
            item, tickable = view.item(r, c), ticks is not None and c == 0
            item.setText(text)
            item.setToolTip(f"<p>{html.escape(text)}</p>" if len(text) > _LONG_TEXT else "")
            flags = qt.Qt.ItemIsEnabled | qt.Qt.ItemIsSelectable
            item.setFlags(
                flags | (qt.Qt.ItemIsUserCheckable if tickable else 0) | (qt.Qt.ItemIsEditable if c == editable else 0)
            )
            if ticks is not None and tickable:
                item.setCheckState(qt.Qt.Checked if ticks[r] else qt.Qt.Unchecked)
    view.resizeColumnsToContents()
    view.horizontalHeader().stretchLastSection = False
    view.horizontalHeader().stretchLastSection = True
    rows = min(max(len(table.rows), 2), _MOST_ROWS_SHOWN)
    view.setFixedHeight(
        view.horizontalHeader().sizeHint.height() + (rows + 0.7) * view.verticalHeader().defaultSectionSize
    )


def _texts(column: Sequence[Any]) -> list[str]:
    """A column's numbers have one count of decimals."""
    largest = max((abs(cell) for cell in column if isinstance(cell, float)), default=0)
    if 0 < largest < 0.1:  # such as volumes from a microscope
        return [cell_text(cell) for cell in column]
    decimals = 3 if largest <= 1 else 2 if largest < 10 else 1
    return [f"{cell:z.{decimals}f}" if isinstance(cell, float) else cell_text(cell) for cell in column]


def _heading(column: str) -> str:
    if column in _WORDS:
        return _WORDS[column]
    text = " ".join(_WORDS.get(word, word) for word in column.replace("_", " ").split(" "))
    return text[:1].upper() + text[1:]
