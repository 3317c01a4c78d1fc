"""The LongitudinalJLF panel."""

from __future__ import annotations

import vtk

from atlasfusion.data.table import Table
from atlasfusion.options.methods import LongitudinalOptions
from LabelFusionLib.scene.result import CHANGE
from LabelFusionLib.scene.task import Node
from LabelFusionLib.widgets.advanced import Advanced
from LabelFusionLib.widgets.form import Widget, side_by_side
from LabelFusionLib.widgets.node_list import ScanList
from LabelFusionLib.widgets.panel import Panel
from LabelFusionLib.widgets.tables import show_table, table_widget

from .choices import LongitudinalJLFChoices
from .logic import LongitudinalJLFLogic
from .view import VisitsView

_DATE = "Date or age (optional)"


class LongitudinalJLFWidget(Panel):
    Logic = LongitudinalJLFLogic
    Choices = LongitudinalJLFChoices
    Cohort = VisitsView
    page = "longitudinal-panel.md"
    cohort: VisitsView

    def add_inputs(self, form: Widget) -> None:
        controls, choices = self.controls, self.choices
        sources = {"scene": "Scans in the scene, earliest first", "sequence": "A Sequence"}
        tip = "One person's scans. If they have dates or ages, those decide the order."
        form.addRow("Visits:", controls.choice("visit_source", sources, tip))
        rows = controls.group_when(form, lambda: not choices.from_sequence)
        self._scans = ScanList(controls, rows, "visits", (_DATE, ""))
        self._scans.allow_reordering()
        self._add_sequence(controls.group_when(form, lambda: choices.from_sequence))
        self.add_atlases(form)
        self.add_preset(form, LongitudinalOptions)

    def add_advanced(self, advanced: Advanced) -> None:
        advanced.add("options", LongitudinalOptions, only=["method"])
        advanced.add("options", LongitudinalOptions, but=["preset", "method"])
        advanced.form.addRow(side_by_side(self.validate_button(), self.prepare_button()))

    def offer_scan(self, scan: Node) -> None:
        self._scans.offer(scan)

    def add_to_result(self) -> None:
        tip = "Colour what this visit has lost (red), gained (blue) or relabelled (yellow) since the first."
        self.results.add_map("change", "Show change", tip, CHANGE)
        self.controls.watch(lambda: self.cohort.browser, vtk.vtkCommand.ModifiedEvent, self._on_visit)

    def _add_sequence(self, form: Widget) -> None:
        controls, choices, view = self.controls, self.choices, table_widget("sequence_dates")
        tip = "A Sequence with one volume per visit."
        form.addRow("Sequence:", controls.node("sequence", ["vtkMRMLSequenceNode"], tip, store=choices.choose_sequence))
        form.addRow(controls.shown_when(view, lambda: bool(choices.sequence_dates())))
        controls.on_refresh(
            lambda: show_table(view, Table.of("", ["Item", _DATE], choices.sequence_dates().items()), editable=1)
        )
        controls.on_edit(
            view,
            "cellChanged(int,int)",
            lambda row, _: choices.set_sequence_date(view.item(row, 0).text(), view.item(row, 1).text()),
        )

    def _on_visit(self) -> None:
        self.results.measure_again()
        self.controls.refresh()
