"""Choosing atlases, from a library folder or from the scene."""

from __future__ import annotations

import qt

from atlasfusion.findings import Table

from ..scene.atlas_choice import AtlasChoice
from .form import Controls, Widget
from .tables import NodeList, show_table, table_widget

_LAST_LIBRARY = "AtlasFusion/LastLibrary"


class AtlasList:
    def __init__(self, controls: Controls, form: Widget, choice: AtlasChoice) -> None:
        self._choice, self._settings = choice, controls.settings
        sources = {"library": "A library folder", "scene": "Scans and segmentations in the scene"}
        form.addRow(
            "Atlases from:", controls.choice("atlas_source", sources, "Atlases are scans that are already labelled.")
        )

        rows = controls.group_when(form, lambda: not choice.from_scene)
        tip = "A folder with images/ and labels/ that hold files of the same names. A table's path can be typed."
        rows.addRow("Library:", controls.path("library", tip, self.choose_library))
        self._view = table_widget("library_atlases")
        rows.addRow(self._view)
        controls.on_edit(self._view, "cellChanged(int,int)", self._on_tick)
        controls.on_refresh(self._refresh)

        rows = controls.group_when(form, lambda: choice.from_scene)
        NodeList(
            controls, rows, "atlases", {"Scan": "vtkMRMLScalarVolumeNode", "Segmentation": "vtkMRMLSegmentationNode"}
        )

    def choose_library(self, path: str) -> None:
        self._choice.choose_library(path)
        if self._choice.library_atlases() and not self._choice.is_sample:
            qt.QSettings().setValue(_LAST_LIBRARY, path)

    def recall(self) -> None:
        """Look at the library again, and offer the last one in a scene that has none."""
        self._choice.forget_listing()
        if self._settings.get("library") is None and (last := qt.QSettings().value(_LAST_LIBRARY)):
            self._choice.choose_library(last)

    def _refresh(self) -> None:
        atlases = self._choice.library_atlases()
        title = f"Atlases ({sum(atlases.values())} of {len(atlases)} switched on)"
        show_table(self._view, Table("", [title], [[name] for name in atlases]), list(atlases.values()))
        self._view.visible = bool(atlases)

    def _on_tick(self, row: int, _: int) -> None:
        item = self._view.item(row, 0)
        self._choice.switch(item.text(), item.checkState() == qt.Qt.Checked)
