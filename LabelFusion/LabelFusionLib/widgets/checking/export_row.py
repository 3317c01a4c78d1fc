"""The row that exports the result that is shown, as the user has corrected it."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import qt
import slicer

from atlasfusion.data.table import Table
from atlasfusion.errors import AtlasFusionError
from atlasfusion.io.formats.tables import write_table
from atlasfusion.io.outputs.exports.kinds import DICOM_EXPORTS

from ...scene.result import SceneResult
from ...scene.tables import table_of
from ...scene.task import Task
from ..form import Widget, button, named, with_button
from ..runner import Runner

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
        from ...scene.checking.export import require_counted, series_of, start_export
        from ...scene.checking.records import scan_name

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
        """A result outside a review has no Accept button."""
        from ...scene.checking.records import case_record
        from ...scene.load import measure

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
