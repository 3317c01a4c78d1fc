"""Choosing the scene's traced scans that are to join a library."""

from __future__ import annotations

from collections.abc import Callable, Collection
from pathlib import Path

import qt
import slicer

from ...scene.library.in_scene import Pair, segment_structures, traced_scans
from ...scene.library.saved import free_name, new_library, why_not_new
from ...scene.result import SceneResult
from ...scene.scan_list import plain_scans
from ..form import named, side_by_side
from ..scrolling import WheelGuard
from .dialog import Dialog, cell, is_ticked, plain_table, show_color

_LEAD = "Tick the tracings to copy, and check that each has its own scan. Their errors are passed on to later results."


class AddDialog:
    def __init__(
        self, library: str, add: Callable[[str, list[Pair], list[str]], object], ticked: Collection[Pair] = ()
    ) -> None:
        """`library` is one that can grow, if there is any. `add` gets a folder, the pairs, and the names to leave out.

        Unless some are given as `ticked`, those are ticked that are in view, have a clear scan and are no results.
        """
        self._library, self._scans = library, [None, *plain_scans(slicer.mrmlScene)]
        self._dialog = Dialog(
            "add", "Add atlases", _LEAD, "Add", lambda: add(self._folder(), self._pairs(), sorted(self._left_out))
        )
        self._left_out: set[str] = set()
        self._add_tracings(ticked)
        self._structures = plain_table("add.structures", ["Structures to keep"], 0)
        self._dialog.layout.addWidget(self._structures, 1)
        self._add_target()
        self._tracings.connect("cellChanged(int,int)", lambda *_: self._refresh())
        self._structures.connect("cellChanged(int,int)", self._on_structure)
        self._refresh()
        self._dialog.open()

    def _add_tracings(self, ticked: Collection[Pair]) -> None:
        given = {pair.labels: pair.scan for pair in ticked}
        pairs = [Pair(given.get(labels, scan), labels) for scan, labels in traced_scans(slicer.mrmlScene)]
        self._labels = [pair.labels for pair in pairs]
        self._tracings = plain_table("add.tracings", ["Tracing", "Its scan"], len(pairs))
        for row, (scan, labels) in enumerate(pairs):
            likely = bool(scan and labels.GetDisplayVisibility() and not SceneResult(labels).record)
            cell(self._tracings, row, 0, labels.GetName(), labels in given if given else likely)
            box = qt.QComboBox()
            box.addItems(["Choose its scan", *(node.GetName() for node in self._scans[1:] if node)])
            box.currentIndex = self._scans.index(scan) if scan in self._scans else 0
            box.connect("currentIndexChanged(int)", lambda _, row=row: self._on_scan(row))
            self._tracings.setCellWidget(row, 1, box)
        self._tracings.resizeColumnsToContents()
        self._wheel_guard = WheelGuard(self._tracings)
        self._dialog.layout.addWidget(self._tracings, 1)

    def _add_target(self) -> None:
        self._target = named(qt.QComboBox(), "add.target")
        self._target.addItems([f"The library {Path(self._library).name}"] * bool(self._library) + ["A new library"])
        self._name = named(qt.QLineEdit(free_name()), "add.name", "Its name, or the whole path of a new folder.")
        self._target.connect("currentIndexChanged(int)", lambda _: self._check())
        self._name.connect("textChanged(QString)", lambda _: self._check())
        self._dialog.layout.addWidget(side_by_side(qt.QLabel("Add them to:"), self._target, self._name))

    @property
    def _is_new(self) -> bool:
        return bool(self._target.currentIndex == self._target.count - 1)

    def _folder(self) -> str:
        return str(new_library(self._name.text)) if self._is_new else self._library

    def _pairs(self) -> list[Pair]:
        return [
            Pair(self._scans[self._tracings.cellWidget(row, 1).currentIndex], labels)
            for row, labels in enumerate(self._labels)
            if is_ticked(self._tracings, row)
        ]

    def _on_scan(self, row: int) -> None:
        self._tracings.item(row, 0).setCheckState(qt.Qt.Checked)
        self._check()

    def _on_structure(self, row: int, _: int) -> None:
        name = self._structures.item(row, 0).text()
        (self._left_out.discard if is_ticked(self._structures, row) else self._left_out.add)(name)

    def _refresh(self) -> None:
        structures = segment_structures(pair.labels for pair in self._pairs())
        self._structures.blockSignals(True)
        self._structures.setRowCount(len(structures))
        for row, (name, structure) in enumerate(structures.items()):
            show_color(cell(self._structures, row, 0, name, name not in self._left_out), structure.color)
        self._structures.blockSignals(False)
        self._check()

    def _check(self) -> None:
        self._name.enabled = self._is_new
        self._dialog.set_missing(self._missing())

    def _missing(self) -> str:
        pairs = self._pairs()
        if not self._labels:
            return "The scene has no tracing. Load a scan with its segmentation, or trace one in Segment Editor."
        if not pairs:
            return "Tick at least one tracing."
        if alone := [pair.labels.GetName() for pair in pairs if not pair.scan]:
            return f"Choose the scan of {alone[0]}."
        scans = [pair.scan for pair in pairs]
        if twice := [scan.GetName() for scan in scans if scans.count(scan) > 1]:
            return f"Two tracings have the scan {twice[0]}. Untick one, or choose its own scan."
        return why_not_new(self._name.text) if self._is_new else ""
