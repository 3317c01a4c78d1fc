"""The LongitudinalJLF panel."""

from __future__ import annotations

import functools
from typing import Any

import slicer
import vtk

from atlasfusion.data.table import Table
from atlasfusion.options.methods import LongitudinalOptions
from LabelFusionLib.scene.nodes import Node
from LabelFusionLib.scene.result import SceneResult
from LabelFusionLib.scene.scans import plain_scans
from LabelFusionLib.widgets.advanced import Advanced
from LabelFusionLib.widgets.form import Widget, button, side_by_side
from LabelFusionLib.widgets.node_list import NodeList
from LabelFusionLib.widgets.panel import Panel
from LabelFusionLib.widgets.tables import show_table, table_widget

from .choices import LongitudinalJLFChoices
from .logic import LongitudinalJLFLogic

_DATE = "Date or age (optional)"


class LongitudinalJLFWidget(Panel):
    Logic = LongitudinalJLFLogic
    Choices = LongitudinalJLFChoices
    page = "longitudinal.md#in-slicer"

    def add_inputs(self, form: Widget) -> None:
        controls, choices = self.controls, self.choices
        sources = {"scene": "Scans in the scene, earliest first", "sequence": "A Sequence"}
        tip = "One person's scans. If they have dates or ages, those decide the order."
        form.addRow("Visits:", controls.choice("visit_source", sources, tip))
        rows = controls.group_when(form, lambda: not choices.from_sequence)
        visits = NodeList(controls, rows, "visits", ["Scan"], lambda: plain_scans(slicer.mrmlScene), (_DATE, ""))
        movers = [
            button(
                f"visits.{name}",
                name.capitalize(),
                f"Move the selected line one place {name}.",
                functools.partial(visits.move, step),
            )
            for name, step in (("earlier", -1), ("later", 1))
        ]
        rows.addRow(side_by_side(*movers))
        self._add_sequence(controls.group_when(form, lambda: choices.from_sequence))
        self.add_preset(form, LongitudinalOptions)
        controls.watch(self._browser, vtk.vtkCommand.ModifiedEvent, self.check.follow_visit)

    def add_advanced(self, advanced: Advanced) -> None:
        advanced.add("options", LongitudinalOptions, only=["method"])
        advanced.add("options", LongitudinalOptions, but=["preset", "method"])

    def queue_of(self, subject: SceneResult) -> Any:
        from .tasks import VisitsQueue

        is_visits = "cases" in subject.record and "folder" not in subject.record
        return VisitsQueue(subject) if is_visits else super().queue_of(subject)

    def _browser(self) -> Node:
        return self.check.cohort.linked("browser") if self.check.cohort else None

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
