"""Tables in a panel: results to read, and lists of nodes to edit."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import qt

from atlasfusion.findings import Table, cell_text

from ..scene.settings import Row
from .form import Controls, Widget, button, named, node_selector, side_by_side

_MOST_ROWS_SHOWN = 7


def table_widget(name: str) -> Widget:
    view = named(qt.QTableWidget(), name)
    view.verticalHeader().hide()
    view.verticalHeader().defaultSectionSize = qt.QFontMetrics(view.font).height() + 6
    view.horizontalHeader().stretchLastSection = True
    view.selectionBehavior, view.wordWrap = qt.QAbstractItemView.SelectRows, False
    return view


def show_table(view: Widget, table: Table, ticks: Sequence[bool] | None = None, editable: int = -1) -> None:
    """Items are reused, since this also runs from within an item's own change signal."""
    view.setColumnCount(len(table.columns))
    view.setRowCount(len(table.rows))
    view.setHorizontalHeaderLabels(
        [c[:1].upper() + c[1:].replace("_", " ").replace("mm3", "(mm³)") for c in table.columns]
    )
    for r, row in enumerate(table.rows):
        for c, cell in enumerate(row):
            if not view.item(r, c):
                view.setItem(r, c, qt.QTableWidgetItem())
            item, tickable = view.item(r, c), ticks is not None and c == 0
            item.setText(cell_text(cell))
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


class NodeList:
    """Rows of nodes that can be added, switched off and removed, with an optional column of text."""

    def __init__(
        self, controls: Controls, form: Widget, key: str, kinds: dict[str, str], text: tuple[str, str] | None = None
    ) -> None:
        """`kinds` are node classes by column title, and `text` is that column's title and first value."""
        self._settings, self._key, self._titles, self._text = controls.settings, key, list(kinds), text
        self._view = table_widget(key)
        self._selectors = [
            node_selector(f"{key}.{k}", [kind], f"The {title.lower()} to add.", f"Choose a {title.lower()}")
            for k, (title, kind) in enumerate(kinds.items())
        ]
        self._add = button(f"{key}.add", "Add", "Add what is chosen to the list.", self._on_add)
        remove = button(f"{key}.remove", "Remove", "Take the selected lines off the list.", self._on_remove)
        self.buttons = side_by_side(*self._selectors, self._add, remove)
        form.addRow(self._view)
        form.addRow(self.buttons)
        for selector in self._selectors:
            selector.connect("currentNodeChanged(vtkMRMLNode*)", lambda _: self._enable_add())
        controls.on_edit(self._view, "cellChanged(int,int)", self._on_edit)
        controls.on_refresh(self._refresh)

    def _refresh(self) -> None:
        rows, extra = self._settings.rows(self._key), [self._text[0]] if self._text else []
        lines = [[*(node.GetName() for node in row.nodes), *[row.text] * len(extra)] for row in rows]
        show_table(self._view, Table("", self._titles + extra, lines), [row.used for row in rows], len(self._titles))
        self._enable_add()

    def _chosen(self) -> tuple[Widget, ...]:
        return tuple(selector.currentNode() for selector in self._selectors)

    def _enable_add(self) -> None:
        self._add.enabled = all(self._chosen()) and self._chosen() not in [
            row.nodes for row in self._settings.rows(self._key)
        ]

    def _on_add(self) -> None:
        row = Row(self._chosen(), text=self._text[1] if self._text else "")
        self._settings.set_rows(self._key, [*self._settings.rows(self._key), row])

    def _on_remove(self) -> None:
        selected = {index.row() for index in self._view.selectionModel().selectedRows()}
        self._settings.set_rows(
            self._key, [row for n, row in enumerate(self._settings.rows(self._key)) if n not in selected]
        )

    def _on_edit(self, line: int, _: int) -> None:
        rows = self._settings.rows(self._key)
        text = self._view.item(line, len(self._titles)).text() if self._text else ""
        rows[line] = dataclasses.replace(
            rows[line], used=self._view.item(line, 0).checkState() == qt.Qt.Checked, text=text
        )
        self._settings.set_rows(self._key, rows)
