"""The Result section of a panel: the table of structures, the display controls, and export."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import qt
import slicer

from atlasfusion.data.table import Table
from atlasfusion.errors import AtlasFusionError
from atlasfusion.io.formats.tables import write_table
from atlasfusion.io.outputs.layout import DICOM_EXPORTS

from ..scene.nodes import Node
from ..scene.result import CONFIDENCE, SceneResult, can_undo
from ..scene.tables import table_of
from ..scene.task import Task
from . import views
from .form import Controls, Widget, button, named, side_by_side, text_label, with_button
from .runner import Runner
from .summary import Summary
from .tables import show_table

_TIP = "Click a structure to go there, or a heading to sort."
_KINDS = {
    "Report (HTML)": "report",
    "Volumes (CSV)": "volumes",
    "Label map (NIfTI)": "labels",
    "Slicer segmentation": "segmentation",
    "A mask for each structure": "masks",
    "Surfaces (STL)": "stl",
    "DICOM RT Structure Set": "rtstruct",
    "DICOM SEG": "seg",
}


class ResultView:
    def __init__(
        self, controls: Controls, layout: Widget, runner: Runner, add_to_library: Callable[[SceneResult], None]
    ) -> None:
        self._controls, self._summary = controls, Summary(controls, layout, "Result", "result")
        self._place = 0
        """The doubtful place last gone to, from 1."""
        self._expected = text_label("result.expected")
        self._summary.add_under_verdict(self._expected)
        structures = StructureTable(controls, self._summary.first_table, lambda: self.segmentation)
        self._summary.show_first_table = structures.show

        tip = "Correct the result by hand."
        edit = button("edit", "Open in Segment Editor", tip, lambda: self._with_result(views.open_in_editor))
        tip = "Save the scan and this segmentation, as you have corrected it, as a new atlas."
        self._add = button("add_to_library", "Add to library", tip, lambda: self._with_result(add_to_library))
        tip = "Return to this segmentation as it was before Apply, or Take back, changed it."
        self._undo = button("undo", "Undo", tip, lambda: self._with_result(self._on_undo))
        self._export = ExportRow(runner, lambda: self.segmentation, controls.refresh)
        actions = side_by_side(edit, self._add, self._undo)
        for row in (self._maps_row(), self._places_row(), self._labels_row(), actions, self._export.widget):
            self.add(row)
        controls.on_refresh(lambda: self._export.widget.setEnabled(not runner.busy))
        controls.on_refresh(lambda: self._with_result(self._refresh))
        controls.on_refresh(self._refresh_top)

    def _places_row(self) -> Widget:
        tip = "Step through the places that are most worth checking, worst first."
        self._next = button("least_certain", "", tip, lambda: self._step(1))
        self._previous = button("previous_place", "Previous", "The doubtful place before.", lambda: self._step(-1))
        row = side_by_side(self._previous, self._next)
        row.layout().setStretch(1, 1)
        return row

    def _labels_row(self) -> Widget:
        def fill(percent: int) -> None:
            self._with_result(lambda result: result.node.GetDisplayNode().SetOpacity2DFill(percent / 100))

        tip = "Hide the labels for a moment, to see the scan alone."
        shown = self._toggle("show_labels", "Show labels", tip, views.shows_labels, views.show_labels)
        self._fill = named(qt.QSlider(qt.Qt.Horizontal), "fill", "From outlines alone to solid colours.")
        self._fill.setRange(0, 100)
        self._controls.on_edit(self._fill, "valueChanged(int)", fill)
        return side_by_side(shown, qt.QLabel("Fill:"), self._fill)

    def _maps_row(self) -> Widget:
        tip = "Show the structures' surfaces in the 3D view."
        show_3d = self._toggle("show_3d", "Show 3D", tip, views.shows_3d, views.show_3d)
        tip = "Colour the voxels on which the atlases or inputs disagree, from yellow to red (most doubtful)."
        self._confidence = self._map_toggle("confidence", "Show confidence", tip, CONFIDENCE)
        self._toggles = side_by_side(show_3d, self._confidence)
        return self._toggles

    def add(self, row: Widget, first: bool = False) -> None:
        self._summary.add(self._controls.shown_when(row, lambda: bool(self.segmentation)), first)

    def add_map(self, name: str, text: str, tip: str, role: str) -> None:
        """Add a button that lays one more of the result's maps over the scan."""
        self._toggles.layout().addWidget(self._map_toggle(name, text, tip, role))

    def show(self, node: Node, report: str = "") -> None:
        if node.IsA("vtkMRMLSegmentationNode"):
            another_visit = node is self._controls.settings.node("result") and SceneResult(node).linked("sequence")
            views.show_result(SceneResult(node), centre=not another_visit)
            report = ""  # Export makes one, which follows corrections
        self._place = 0
        self._summary.show(node, report)

    def measure_again(self) -> None:
        """Follow any corrections that the user has made in another module."""
        self._place = 0
        if (result := self.segmentation) and result.linked("volumes"):
            from ..scene.load import measure

            measure(result)
            if result.record.get("tables"):
                self._summary.look_for_edits([result.node, *result.all_linked("outlines")])

    @property
    def segmentation(self) -> SceneResult | None:
        result = self._summary.result
        return result if result and result.node.IsA("vtkMRMLSegmentationNode") else None

    def _toggle(
        self,
        name: str,
        text: str,
        tip: str,
        shows: Callable[[SceneResult], bool],
        show: Callable[[SceneResult, bool], None],
    ) -> Widget:
        def toggle() -> None:
            self._with_result(lambda result: show(result, widget.checked))
            self._controls.refresh()  # one map may have displaced another

        widget = button(name, text, tip, toggle)
        widget.checkable = True
        self._controls.on_refresh(lambda: self._with_result(lambda result: widget.setChecked(shows(result))))
        return widget

    def _map_toggle(self, name: str, text: str, tip: str, role: str) -> Widget:
        shows, show = functools.partial(views.shows_map, role=role), functools.partial(views.show_map, role=role)
        widget = self._toggle(name, text, tip, shows, show)
        self._controls.on_refresh(
            lambda: self._with_result(lambda result: widget.setEnabled(bool(result.linked(role))))
        )
        return widget

    def _on_undo(self, result: SceneResult) -> None:
        from ..scene.load import undo_change

        undo_change(result)
        self._controls.refresh()

    def _with_result(self, action: Callable[[SceneResult], object]) -> None:
        if result := self.segmentation:
            action(result)

    def _refresh_top(self) -> None:
        if result := self._summary.result:
            self._summary.set_title(f"Result: {result.name}")
        self._expected.text = _expectation(self.segmentation) if self.segmentation else ""
        self._expected.visible = bool(self._expected.text)

    def _refresh(self, result: SceneResult) -> None:
        record = result.record
        places = len(record.get("least_certain", []))
        self._confidence.text = "Show disagreement" if record.get("command") == "combine" else "Show confidence"
        self._add.enabled = bool(result.linked("scan"))
        self._undo.visible = can_undo(result)
        self._next.enabled, self._previous.enabled = places > 0, self._place > 0
        self._next.text = "Go to the least certain place"
        if self._place:
            self._next.text = f"Next doubtful place (at {self._place} of {places})"
        if display := result.node.GetDisplayNode():
            self._fill.value = round(100 * display.GetOpacity2DFill())

    def _step(self, by: int) -> None:
        result = self.segmentation
        assert result
        places, world = result.record["least_certain"], [0.0, 0.0, 0.0]
        self._place = (self._place - 1 + by) % len(places) + 1
        result.node.TransformPointToWorld(places[self._place - 1], world)
        views.jump_to(world, mark=True)
        self._controls.refresh()


def _expectation(result: SceneResult) -> str:
    sentences = []
    if result.mean_expected_dice is not None and result.record["verdict"] != "good":  # whose reason gives it
        sentences.append(f"Expected Dice {result.mean_expected_dice:.2f}, the mean over the structures as computed.")
    if correction := result.record.get("correction"):
        sentences.append(f"Corrected, and saved as {correction}")
    return " ".join(sentences)


class StructureTable:
    def __init__(self, controls: Controls, view: Widget, segmentation: Callable[[], SceneResult | None]) -> None:
        self._view, self._segmentation = view, segmentation
        self._table = Table("", [], [])
        self._order: list[int] = []
        """For each row that is shown, its place in the table, which is also its segment's."""
        self._sorted_by, self._descending = "", False
        view.horizontalHeader().connect("sectionClicked(int)", self._on_heading)
        controls.on_row(view, self._go_to)

    def show(self, table: Table) -> None:
        """Show the rows in the order that the user last chose, which so carries over to the next result."""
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
        """Word a heading in two lines, without Qt's wide sort arrow: five columns must fit a narrow panel."""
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
    """Sort label values, which are stored as text, as numbers."""
    if isinstance(cell, str):
        return (int(cell), "") if cell.isdecimal() else (float("inf"), cell.casefold())
    return cell, ""


class ExportRow:
    def __init__(
        self, runner: Runner, segmentation: Callable[[], SceneResult | None], changed: Callable[[], None]
    ) -> None:
        self._changed = changed
        self._runner, self._segmentation, self._folder = runner, segmentation, ""
        self._kind = named(qt.QComboBox(), "export_kind", "What to export.")
        self._kind.addItems(list(_KINDS))
        self._kind.setSizePolicy(qt.QSizePolicy.Ignored, qt.QSizePolicy.Fixed)
        tip = "Write this result, as you have corrected it, into a folder. No file is replaced."
        self.widget = with_button(self._kind, button("export", "Export...", tip, self._on_export))

    def _on_export(self) -> None:
        from ..scene.records import scan_name
        from ..scene.result_export import require_counted, series_of, start_export

        result, kind = self._segmentation(), _KINDS[self._kind.currentText]
        assert result
        series: list[str] = []
        try:
            if kind != "report":
                self._offer_to_accept(result)
                require_counted(result)
            if kind == "volumes":
                save_table(self.widget, self._runner, table_of(result.linked("volumes")), scan_name(result))
                return
            if kind in DICOM_EXPORTS:
                database = getattr(slicer, "dicomDatabase", None)
                series = series_of(result, database.fileForInstance if database else None) or self._ask_for_series()
                if not series:
                    return
        except AtlasFusionError as error:
            self._runner.fail(error)
            return
        if folder := qt.QFileDialog.getExistingDirectory(self.widget, "Export into a folder", self._folder):
            self._folder = folder
            self._runner.start(
                lambda: start_export(slicer.mrmlScene, result, kind, folder, series), self._done, packages=False
            )

    def _offer_to_accept(self, result: SceneResult) -> None:
        """Ask whether a failed result is accepted, since outside a review it has no Accept button."""
        from ..scene.load import measure
        from ..scene.records import case_record

        question = f"{result.name} failed. {result.record.get('reason')}\n\nHave you checked it, and do you accept it?"
        if (
            "decision" not in result.record
            and not case_record(result).counts
            and slicer.util.confirmYesNoDisplay(question)
        ):
            result.amend(decision="accepted")
            measure(result)
            self._changed()

    def _ask_for_series(self) -> list[str]:
        folder = qt.QFileDialog.getExistingDirectory(self.widget, "Choose the folder of this scan's DICOM series")
        return [folder] if folder else []

    def _done(self, task: Task) -> None:
        self._runner.say("\n".join(task.remarks))


def save_table(parent: Widget, runner: Runner, table: Table, name: str) -> None:
    """Ask for a file, and write volumes into it."""
    if path := qt.QFileDialog.getSaveFileName(parent, "Save the volumes", f"{name} volumes.csv", "Table (*.csv)"):
        write_table(Path(path), table.columns, table.rows)
        runner.say(f"Saved as {path}")
