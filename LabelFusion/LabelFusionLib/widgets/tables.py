"""Tables in a panel."""

from __future__ import annotations

import html
from collections.abc import Callable, Sequence
from typing import Any

import qt

from atlasfusion.data.table import Table, cell_text

from ..scene.tables import shown_column
from .form import Widget, named

_MOST_ROWS_SHOWN = 7
_LONG_TEXT = 16
_WIDEST_NAME = 10
"""In heights of a line."""


def table_widget(name: str) -> Widget:
    view = named(qt.QTableWidget(), name)
    view.verticalHeader().hide()
    view.verticalHeader().defaultSectionSize = qt.QFontMetrics(view.font).height() + 6
    view.horizontalHeader().stretchLastSection = True
    view.horizontalHeader().defaultAlignment = qt.Qt.AlignLeft | qt.Qt.AlignVCenter
    view.horizontalHeader().highlightSections = False
    view.selectionBehavior, view.wordWrap = qt.QAbstractItemView.SelectRows, False
    return view


def show_table(
    view: Widget,
    table: Table,
    ticks: Sequence[bool] | None = None,
    editable: int = -1,
    *,
    colors: Sequence[Sequence[float] | None] | None = None,
    most_rows: int = _MOST_ROWS_SHOWN,
    word_heading: Callable[[int, str], str] = lambda _, heading: heading,
) -> None:
    """Fill a table widget, and fit its height to the rows.

    `ticks` and `colors` go into the first column. A volume's item also holds its cubic millimetres, unrounded.
    `word_heading` may change a heading, given its column.
    """
    columns = [shown_column(name, table.column(name)) for name in table.columns]
    view.setColumnCount(len(table.columns))
    view.setRowCount(len(table.rows))
    view.setHorizontalHeaderLabels([word_heading(c, column.heading) for c, column in enumerate(columns)])
    for r, row in enumerate(zip(*(column.texts for column in columns), strict=True)):
        for c, text in enumerate(row):
            item = cell(view, r, c, text, ticks[r] if ticks is not None and c == 0 else None, editable=c == editable)
            item.setToolTip(_tip(table.columns[c], table.rows[r][c]))
            if table.columns[c].endswith("mm3"):
                item.setData(qt.Qt.UserRole, table.rows[r][c])
            if colors is not None and c == 0:
                show_color(item, colors[r])
    view.resizeColumnsToContents()
    if "name" in table.columns:  # a long name must not push the figures out of sight
        column = table.columns.index("name")
        view.setColumnWidth(column, min(view.columnWidth(column), _WIDEST_NAME * qt.QFontMetrics(view.font).height()))
    view.horizontalHeader().stretchLastSection = False
    view.horizontalHeader().stretchLastSection = True
    rows = min(max(len(table.rows), 2), most_rows)
    view.setFixedHeight(
        view.horizontalHeader().sizeHint.height() + (rows + 0.7) * view.verticalHeader().defaultSectionSize
    )


def _tip(column: str, cell: Any) -> str:
    if column.endswith("mm3") and cell is not None:
        return f"{cell_text(cell)} mm³"
    return f"<p>{html.escape(str(cell))}</p>" if len(str(cell)) > _LONG_TEXT and isinstance(cell, str) else ""


def plain_table(name: str, headings: Sequence[str], rows: int) -> Widget:
    """Make a table that grows with its window."""
    view = table_widget(name)
    view.setColumnCount(len(headings))
    view.setRowCount(rows)
    view.setHorizontalHeaderLabels(list(headings))
    return view


def cell(view: Widget, row: int, column: int, text: str, ticked: bool | None = None, editable: bool = False) -> Widget:
    """Fill a cell. Its item is reused, since this also runs from within that item's own change signal."""
    if not view.item(row, column):
        view.setItem(row, column, qt.QTableWidgetItem())
    item = view.item(row, column)
    item.setText(text)
    flags = qt.Qt.ItemIsEnabled | qt.Qt.ItemIsSelectable
    if editable:
        flags |= qt.Qt.ItemIsEditable
    if ticked is not None:
        flags |= qt.Qt.ItemIsUserCheckable
        item.setCheckState(qt.Qt.Checked if ticked else qt.Qt.Unchecked)
    item.setFlags(flags)
    return item


def is_ticked(view: Widget, row: int) -> bool:
    return bool(view.item(row, 0).checkState() == qt.Qt.Checked)


def show_color(item: Widget, color: Sequence[float] | None) -> None:
    item.setData(qt.Qt.DecorationRole, qt.QColor.fromRgbF(*color) if color else None)
