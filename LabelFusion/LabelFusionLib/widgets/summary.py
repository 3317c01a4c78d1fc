"""A section that shows what a run found: its verdict, warnings, tables, notes, and a way to save its report."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import qt
import slicer

from atlasfusion.data.table import Table
from atlasfusion.errors import AtlasFusionError
from atlasfusion.io.paths import write_text

from ..scene.nodes import Node
from ..scene.result import SceneResult
from ..scene.tables import table_of
from .form import Controls, Widget, button, group, named, text_label, warning_label
from .tables import show_table, table_widget

_EDITED = "Edited since the run: {}. The volumes follow that; the other table is of the labels as they were computed."
_VERDICTS = {
    "good": ("Good", "background: #d9f2dd; color: #10381a"),
    "check": ("Check", "background: #ffe3a3; color: #402c00"),
    "failed": ("Failed", "background: #b3261e; color: white"),
}
_WIDEST_TITLE = 320
_FRAME = 4


def save_page(path: Path, html: str | None = None) -> None:
    """Write a report, unless it is there already, and open it in the browser."""
    if html is not None:
        write_text(path, html)
    qt.QDesktopServices.openUrl(qt.QUrl.fromLocalFile(str(path)))


class Summary:
    """It follows the node that the setting `key` refers to, and is hidden without one."""

    def __init__(self, controls: Controls, layout: Widget, title: str, key: str) -> None:
        self._settings, self._key = controls.settings, key
        self._report: tuple[Node, str] = (None, "")
        self._edited: tuple[Node, list[str]] = (None, [])
        self._section, self._form = group(layout, title)
        self._verdict = text_label(f"{key}.verdict")
        self._warnings, self._notes = warning_label(f"{key}.warnings"), text_label(f"{key}.notes")
        tip = "A page with pictures, volumes, settings and what to cite."
        self._save = button(f"{key}.report", "Save report...", tip, self._on_save)
        self._tabs = named(qt.QTabWidget(), f"{key}.tables")
        self._tabs.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Maximum)
        self._tabs.tabBarAutoHide = True
        self.first_table = table_widget(f"{key}.0")
        self.show_first_table: Callable[[Table], None] = functools.partial(show_table, self.first_table)
        self._tabs.addTab(self.first_table, "")
        self.save_report: Callable[[Path], None] = lambda path: None
        """For a study, whose report is made anew as it stands."""
        self._shown: list[tuple[Node, int]] = []
        for widget in (self._verdict, self._warnings, self._tabs, self._save, self._notes):
            self._form.addRow(widget)
        self._rows_above_tables = 2
        controls.on_refresh(self._refresh)

    def add(self, widget: Widget, first: bool = False) -> None:
        """Add a row below the tables."""
        self._form.insertRow(self._rows_above_tables + 1 if first else self._form.rowCount() - 2, widget)

    def add_under_verdict(self, widget: Widget) -> None:
        self._form.insertRow(1, widget)
        self._rows_above_tables += 1

    @property
    def result(self) -> SceneResult | None:
        node = self._settings.node(self._key)
        return SceneResult(node) if node else None

    def show(self, node: Node, report: str) -> None:
        self._report = (node, report)
        self._settings.set_node(self._key, node)

    def fold(self, folded: bool) -> None:
        self._section.collapsed = folded

    def set_title(self, text: str) -> None:
        self._section.text = qt.QFontMetrics(self._section.font).elidedText(text, qt.Qt.ElideMiddle, _WIDEST_TITLE)

    def look_for_edits(self, segmentations: Sequence[Node]) -> None:
        """Warn if the user has changed any of those that this section's tables describe."""
        from ..scene.labels import is_edited

        names = [result.name for result in map(SceneResult, segmentations) if is_edited(result)]
        self._edited = (self._settings.node(self._key), names)

    def _refresh(self) -> None:
        self._section.visible = bool(result := self.result)
        if not result:
            return
        record = result.record
        self._show_verdict(record)
        warnings = [warning for warning in record.get("warnings", []) if warning != record.get("reason")]
        described, edited = self._edited
        if edited and described is result.node:
            warnings.append(_EDITED.format(", ".join(edited)))
        for label, lines in ((self._warnings, warnings), (self._notes, record.get("notes", []))):
            label.text, label.visible = "\n".join(lines), bool(lines)
        has_report = self._report[0] is result.node and bool(self._report[1])
        self._save.visible = has_report or bool(record.get("cases"))
        self._show_tables(result.tables())

    def _show_verdict(self, record: dict[str, Any]) -> None:
        """Show the verdict; for a whole run, a count of each in the colour of the worst. Release 0.2.0 stored none."""
        self._verdict.visible = record.get("verdict") in _VERDICTS
        if record.get("verdict") in _VERDICTS:
            word, colors = _VERDICTS[record["verdict"]]
            self._verdict.text = f"{record['verdicts']}." if "verdicts" in record else f"{word}. {record['reason']}"
            self._verdict.styleSheet = f"{colors}; padding: 4px"

    def _show_tables(self, nodes: list[Node]) -> None:
        state = [(node, node.GetMTime()) for node in nodes]
        if state == self._shown:
            return
        self._shown, self._tabs.visible = state, bool(nodes)
        while self._tabs.count > max(len(nodes), 1):
            spare = self._tabs.widget(self._tabs.count - 1)
            spare.setParent(None)
            spare.deleteLater()
        for index, table in enumerate(map(table_of, nodes)):
            if index == self._tabs.count:
                self._tabs.addTab(table_widget(f"{self._key}.{index}"), "")
            if index:
                show_table(self._tabs.widget(index), table)
            else:
                self.show_first_table(table)
            self._tabs.setTabText(index, table.title)
        tallest = max(self._tabs.widget(index).maximumHeight for index in range(self._tabs.count))
        bar = self._tabs.tabBar().sizeHint.height() if len(nodes) > 1 else 0
        self._tabs.maximumHeight = tallest + bar + _FRAME if nodes else 0

    def _on_save(self) -> None:
        if path := qt.QFileDialog.getSaveFileName(self._section, "Save the report", "report.html", "Web page (*.html)"):
            try:
                if self.result and self.result.record.get("cases"):
                    self.save_report(Path(path))
                else:
                    save_page(Path(path), self._report[1])
            except AtlasFusionError as error:
                slicer.util.errorDisplay(str(error))
