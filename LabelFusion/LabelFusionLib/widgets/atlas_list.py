"""Choosing atlases, from a library folder or from the scene."""

from __future__ import annotations

import qt

from atlasfusion.data.table import Table

from ..scene.atlas_choice import AtlasChoice
from .form import Controls, Widget
from .node_list import NodeList
from .tables import show_table, table_widget

_FOLDER_TIPS = {
    False: "A folder with images/ and labels/ that hold files of the same names.",
    True: "A folder with images/, and each rater's label maps in labels/RATER/ or labels/RATER/TRIAL/.",
}


class AtlasList:
    def __init__(self, controls: Controls, form: Widget, choice: AtlasChoice) -> None:
        self._choice, self._settings = choice, controls.settings
        sources = {"library": "A library folder", "scene": "Scans and segmentations in the scene"}
        self._last_library = f"AtlasFusion/Last{'Rater' * choice.raters}Library"
        title = "Tracings from:" if choice.raters else "Atlases from:"
        form.addRow(title, controls.choice("atlas_source", sources, "The scans that are already labelled."))

        rows = controls.group_when(form, lambda: not choice.from_scene)
        tip = f"{_FOLDER_TIPS[choice.raters]} A table's path can be typed."
        rows.addRow("Library:", controls.path("library", tip, self.choose_library))
        self._view = table_widget("library_atlases")
        rows.addRow(self._view)
        controls.on_edit(self._view, "cellChanged(int,int)", self._on_tick)
        controls.on_refresh(self._refresh)

        rows = controls.group_when(form, lambda: choice.from_scene)
        kinds = {"Scan": "vtkMRMLScalarVolumeNode", "Segmentation": "vtkMRMLSegmentationNode"}
        NodeList(controls, rows, "atlases", kinds, ("Rater, or rater/trial", "") if choice.raters else None)

    def choose_library(self, path: str) -> None:
        self._choice.choose_library(path)
        if self._choice.library_atlases() and not self._choice.is_sample:
            qt.QSettings().setValue(self._last_library, path)

    def recall(self) -> None:
        """Look at the library again, and offer the last one in a scene that has none."""
        self._choice.forget_listing()
        if self._settings.get("library") is None and (last := qt.QSettings().value(self._last_library)):
            self._choice.choose_library(last)

    def _refresh(self) -> None:
        atlases = self._choice.library_atlases()
        count = f"({sum(atlases.values())} of {len(atlases)} switched on)"
        table = Table("", [f"Atlases {count}"], [[name] for name in atlases])
        if self._choice.raters:
            rows = [[name, ", ".join(self._choice.tracers_of(name))] for name in atlases]
            table = Table("", [f"Scans {count}", "Traced by"], rows)
        show_table(self._view, table, list(atlases.values()))
        self._view.visible = bool(atlases)

    def _on_tick(self, row: int, _: int) -> None:
        item = self._view.item(row, 0)
        self._choice.switch(item.text(), item.checkState() == qt.Qt.Checked)
