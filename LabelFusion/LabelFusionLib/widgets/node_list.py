"""Lists of nodes to edit."""

from __future__ import annotations

import dataclasses
import functools

import qt
import slicer

from atlasfusion.data.table import Table

from ..scene.scans import add_all_scans
from ..scene.settings import Row
from .form import Controls, Widget, button, named, node_selector, side_by_side
from .tables import is_ticked, show_table, table_widget

_NARROWEST_SELECTOR = 100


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
        self._buttons = side_by_side(*self._selectors, self._add, remove)
        self._view.toolTip = f"Double-click a cell under '{text[0]}' to edit it." if text else ""
        form.addRow(self._view)
        form.addRow(self._buttons)
        for place, selector in enumerate(self._selectors):
            selector.setMinimumWidth(_NARROWEST_SELECTOR)
            self._buttons.layout().setStretch(place, 1)
            selector.connect("currentNodeChanged(vtkMRMLNode*)", lambda _: self._enable_add())
        controls.on_edit(self._view, "cellChanged(int,int)", self._on_edit)
        controls.on_refresh(self._refresh)

    def _refresh(self) -> None:
        rows, extra = self._settings.rows(self._key), [self._text[0]] if self._text else []
        lines = [[*(node.GetName() for node in row.nodes), *([row.text] if extra else [])] for row in rows]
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
        rows[line] = dataclasses.replace(rows[line], used=is_ticked(self._view, line), text=text)
        self._settings.set_rows(self._key, rows)


class ScanList(NodeList):
    """It can take all of the scene's scans at once."""

    def __init__(self, controls: Controls, form: Widget, key: str, text: tuple[str, str] | None = None) -> None:
        super().__init__(controls, form, key, {"Scan": "vtkMRMLScalarVolumeNode"}, text)
        tip = "Add every scan in the scene."
        add_all = button("add_all", "Add all", tip, lambda: add_all_scans(slicer.mrmlScene, self._settings, key))
        self._buttons.layout().insertWidget(2, add_all)

    def offer(self, scan: Widget) -> None:
        """Have it ready to be added. It is not added unasked, since it may be another patient's."""
        self._selectors[0].setCurrentNode(scan)

    def allow_reordering(self) -> None:
        for name, arrow, step in (("earlier", qt.Qt.UpArrow, -1), ("later", qt.Qt.DownArrow, 1)):
            mover = named(qt.QToolButton(), f"{self._key}.{name}", f"Move the selected line one place {name}.")
            mover.arrowType = arrow
            mover.connect("clicked()", functools.partial(self._move, step))
            self._buttons.layout().addWidget(mover)

    def _move(self, step: int) -> None:
        rows, line = self._settings.rows(self._key), self._view.currentRow()
        if 0 <= line < len(rows) and 0 <= line + step < len(rows):
            rows.insert(line + step, rows.pop(line))
            self._settings.set_rows(self._key, rows)
            self._view.setCurrentCell(line + step, 0)
