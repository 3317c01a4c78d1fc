"""The Result section of a panel."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import qt

from atlasfusion.files.paths import write_text

from ..scene.result import SceneResult
from ..scene.tables import table_of
from ..scene.task import Node
from . import views
from .form import Controls, Widget, button, group, named, side_by_side, text_label
from .tables import show_table, table_widget


class ResultView:
    def __init__(self, controls: Controls, layout: Widget, add_to_library: Callable[[SceneResult], None]) -> None:
        self._controls, self._settings = controls, controls.settings
        self._report: tuple[Node, str] = (None, "")
        self._place = 0
        self._section, self.form = group(layout, "Result")
        self._warnings, self._notes = text_label("warnings"), text_label("notes")
        self._warnings.styleSheet = "background: #fff3dc; color: #402c00; border-left: 3px solid #e08a00; padding: 4px"
        self._show_3d = self._toggle(
            "show_3d", "Show 3D", "Show the structures' surfaces in the 3D view.", views.show_3d
        )
        tip = "Colour the voxels on which the atlases or inputs disagree, from yellow to red (most doubtful)."
        self._confidence = self._toggle("confidence", "Show confidence", tip, views.show_confidence)
        self._next = button("least_certain", "", "Step through the places that are most worth checking.", self._on_next)
        edit = button(
            "edit",
            "Open in Segment Editor",
            "Correct the result by hand.",
            lambda: self._with_result(views.open_in_editor),
        )
        tip = "Save the scan and this segmentation, as you have corrected it, as a new atlas."
        self._add = button("add_to_library", "Add to library", tip, lambda: self._with_result(add_to_library))
        self._save = button(
            "report", "Save report...", "A page with pictures, volumes, settings and what to cite.", self._on_save
        )
        self._tabs, self._tables = named(qt.QTabWidget(), "tables"), [table_widget(f"table.{k}") for k in range(3)]
        self._tabs.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Maximum)
        for table in self._tables:
            self._tabs.addTab(table, "")
        self._for_segmentations = [
            side_by_side(self._show_3d, self._confidence),
            self._next,
            side_by_side(edit, self._add),
        ]
        for widget in (self._warnings, self._tabs, *self._for_segmentations, self._save, self._notes):
            self.form.addRow(widget)
        controls.on_refresh(self._refresh)

    @property
    def result(self) -> SceneResult | None:
        node = self._settings.node("result")
        return SceneResult(node) if node else None

    def show(self, node: Node, report: str = "") -> None:
        if node.IsA("vtkMRMLSegmentationNode"):
            views.show_result(SceneResult(node), self.result)
        self._report, self._place = (node, report), 0
        self._settings.set_node("result", node)

    def measure_again(self) -> None:
        """The user may have corrected the segmentation in another module."""
        if (result := self.result) and result.linked("volumes"):
            from ..scene.load import measure

            measure(result)

    def _toggle(self, name: str, text: str, tip: str, show: Callable[[SceneResult, bool], None]) -> Widget:
        widget = button(name, text, tip, lambda: self._with_result(lambda result: show(result, widget.checked)))
        widget.checkable = True
        return widget

    def _with_result(self, action: Callable[[SceneResult], object]) -> None:
        if result := self.result:
            action(result)

    def _refresh(self) -> None:
        self._section.visible = bool(result := self.result)
        if not result:
            return
        record, is_segmentation = result.record, result.node.IsA("vtkMRMLSegmentationNode")
        for label, lines in ((self._warnings, record.get("warnings", [])), (self._notes, record.get("notes", []))):
            label.text, label.visible = "\n".join(lines), bool(lines)
        tables = [table_of(node) for node in result.tables()]
        if self._tabs.count != len(tables):
            self._tabs.clear()
            for view in self._tables[: len(tables)]:
                self._tabs.addTab(view, "")
        for index, (view, table) in enumerate(zip(self._tables, tables, strict=False)):
            show_table(view, table)
            self._tabs.setTabText(index, table.title)
        for widget in self._for_segmentations:
            widget.visible = is_segmentation
        self._save.visible = self._report[0] is result.node and bool(self._report[1])
        if is_segmentation:
            places = len(record.get("least_certain", []))
            self._show_3d.checked, self._confidence.checked = views.shows_3d(result), views.shows_confidence(result)
            self._confidence.text = "Show disagreement" if record.get("command") == "combine" else "Show confidence"
            self._confidence.enabled, self._add.enabled = bool(result.linked("confidence")), bool(result.linked("scan"))
            self._next.enabled = places > 0
            self._next.text = "Go to the least certain place" + f" ({self._place} of {places})" * bool(self._place)

    def _on_next(self) -> None:
        if result := self.result:
            places, world = result.record["least_certain"], [0.0, 0.0, 0.0]
            self._place = self._place % len(places) + 1
            result.node.TransformPointToWorld(places[self._place - 1], world)
            views.jump_to(world, mark=True)
            self._controls.refresh()

    def _on_save(self) -> None:
        if path := qt.QFileDialog.getSaveFileName(self._section, "Save the report", "report.html", "Web page (*.html)"):
            write_text(Path(path), self._report[1])
            qt.QDesktopServices.openUrl(qt.QUrl.fromLocalFile(path))
