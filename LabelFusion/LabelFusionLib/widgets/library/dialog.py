"""What the library's dialogs share."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import qt
import slicer

from ..form import Widget, named, text_label
from ..tables import table_widget


class Dialog:
    """A modal window that goes when it is closed. It does not wait: `accept` is called on its main button."""

    def __init__(
        self, name: str, title: str, lead: str, action: str = "", accept: Callable[[], object] = tuple
    ) -> None:
        self.window = named(qt.QDialog(slicer.util.mainWindow()), name)
        self.window.windowTitle = title
        self.layout = qt.QVBoxLayout(self.window)
        self.layout.addWidget(wrapped(f"{name}.lead", lead))
        self._missing = text_label(f"{name}.missing")
        self._buttons = qt.QDialogButtonBox(qt.QDialogButtonBox.Cancel)
        self._buttons.connect("rejected()", self.window.reject)
        if action:
            self._main = named(self._buttons.addButton(action, qt.QDialogButtonBox.AcceptRole), f"{name}.accept")
            self._main.connect("clicked()", lambda: self.close_and(accept))
        self.window.connect("finished(int)", lambda _: self.window.deleteLater())

    def open(self, width: int = 620, height: int = 480) -> None:
        self.layout.addWidget(self._missing)
        self.layout.addWidget(self._buttons)
        self._missing.visible = bool(self._missing.text)
        self.window.resize(width, height)
        self.window.setModal(True)
        self.window.show()

    def close_and(self, action: Callable[[], object]) -> None:
        """The window is hidden first, but is still there for the action to read."""
        self.window.hide()
        try:
            action()
        finally:
            self.window.accept()

    def set_missing(self, text: str) -> None:
        """What stands in the way of the main button; empty if nothing does."""
        self._missing.text, self._main.enabled = text, not text
        if self._missing.parent():
            self._missing.visible = bool(text)


def wrapped(name: str, text: str) -> Widget:
    label = text_label(name)
    label.text = text
    return label


def plain_table(name: str, headings: Sequence[str], rows: int) -> Widget:
    """One that grows with its window."""
    view = table_widget(name)
    view.setColumnCount(len(headings))
    view.setRowCount(rows)
    view.setHorizontalHeaderLabels(list(headings))
    return view


def cell(view: Widget, row: int, column: int, text: str, ticked: bool | None = None, editable: bool = False) -> Widget:
    item = qt.QTableWidgetItem(text)
    flags = qt.Qt.ItemIsEnabled | qt.Qt.ItemIsSelectable
    if editable:
        flags |= qt.Qt.ItemIsEditable
    if ticked is not None:
        flags |= qt.Qt.ItemIsUserCheckable
        item.setCheckState(qt.Qt.Checked if ticked else qt.Qt.Unchecked)
    item.setFlags(flags)
    view.setItem(row, column, item)
    return item


def is_ticked(view: Widget, row: int) -> bool:
    return bool(view.item(row, 0).checkState() == qt.Qt.Checked)


def show_color(item: Widget, color: Sequence[float]) -> None:
    item.setData(qt.Qt.DecorationRole, qt.QColor.fromRgbF(*color))
