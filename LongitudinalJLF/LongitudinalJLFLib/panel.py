"""The LongitudinalJLF panel, with its section on the visits."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import slicer
import vtk

from atlasfusion.data.table import Table
from atlasfusion.errors import AtlasFusionError, bad_input
from atlasfusion.options.methods import LongitudinalOptions
from LabelFusionLib.scene.nodes import Node
from LabelFusionLib.scene.result import CHANGE, SceneResult
from LabelFusionLib.widgets.advanced import Advanced
from LabelFusionLib.widgets.cohort_view import CohortView
from LabelFusionLib.widgets.form import Controls, Widget, named
from LabelFusionLib.widgets.node_list import ScanList
from LabelFusionLib.widgets.panel import Panel
from LabelFusionLib.widgets.runner import Runner
from LabelFusionLib.widgets.tables import show_table, table_widget

from .choices import LongitudinalJLFChoices
from .logic import LongitudinalJLFLogic

_DATE = "Date or age (optional)"


class VisitsView(CohortView):
    title = "Visits"

    def __init__(self, controls: Controls, layout: Widget, show: Callable[[Node], None], runner: Runner) -> None:
        super().__init__(controls, layout, show, runner)
        slider = named(slicer.qMRMLSequenceBrowserSeekWidget(), "visit", "Step through the visits.")
        slider.setMRMLScene(slicer.mrmlScene)
        self._summary.add(slider)
        controls.on_refresh(lambda: slider.setMRMLSequenceBrowserNode(self.browser))

    @property
    def browser(self) -> Node:
        return visits.linked("browser") if (visits := self._summary.result) else None

    def show(self, node: Node, report: str, open_first: bool = True) -> None:
        super().show(node, report, open_first)
        slicer.modules.sequences.showSequenceBrowser(self.browser)

    def catch_up(self) -> None:
        if visits := self._summary.result:
            from .tasks import follow_edits

            with contextlib.suppress(AtlasFusionError):  # the user may have deleted some of its nodes
                follow_edits(visits)

    def _charts(self) -> list[Node]:
        """Put the plot of change first: beside the differences between structures, it is lost in one of volumes."""
        return sorted(super()._charts(), key=lambda chart: chart.GetYAxisTitle() != "%")

    def _first_row(self, cohort: SceneResult) -> int:
        """Begin with the last visit, which has changed most."""
        return len(cohort.record["cases"]) - 1

    def open(self, row: int) -> None:
        if not ((visits := self._summary.result) and 0 <= row < len(visits.record["cases"])):
            return
        if self.browser and visits.linked("segmentation"):
            self.browser.SetSelectedItemNumber(row)
            self._show(visits.linked("segmentation"))
        else:
            self._runner.fail(bad_input(visits.name, "its results were deleted from the scene", "Run the module again"))

    def _row_of(self, cohort: SceneResult, shown: Node) -> int:
        return self.browser.GetSelectedItemNumber() if self.browser else -1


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
        advanced.form.addRow(self.library_buttons())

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
