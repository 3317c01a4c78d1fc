"""The Cases section: a table of many scans' results, where a click shows one."""

from __future__ import annotations

from collections.abc import Callable

import qt
import slicer

from atlasfusion.errors import AtlasFusionError

from ..scene.task import Node
from .form import Controls, Widget, button
from .summary import Summary


class CohortView:
    def __init__(
        self, controls: Controls, layout: Widget, show: Callable[[Node], None], fail: Callable[[Exception], None]
    ) -> None:
        self._settings, self._show, self._fail = controls.settings, show, fail
        self._summary = Summary(controls, layout, "Cohort", "cohort")
        self._summary.tables[0].selectionMode = qt.QAbstractItemView.SingleSelection
        self._summary.tables[0].toolTip = "Click a line to see that scan with its result."
        controls.on_edit(self._summary.tables[0], "currentCellChanged(int,int,int,int)", lambda row, *_: self.open(row))
        plot = button("plot", "Show the plot", "Open the plot in a view.", self.show_plot)
        self._summary.finish(
            [controls.shown_when(plot, lambda: bool((cohort := self._summary.result) and cohort.linked("chart")))]
        )

        controls.on_refresh(self._mark_the_shown_case)

    def _mark_the_shown_case(self) -> None:
        cohort, shown = self._summary.result, self._settings.node("result")
        rows = range(len(cohort.record["cases"])) if cohort and shown else ()
        row = next((row for row in rows if cohort and cohort.linked(f"case_{row}") is shown), -1)
        if self._summary.tables[0].currentRow() != row:
            self._summary.tables[0].setCurrentCell(row, 0)

    def show(self, node: Node, report: str) -> None:
        self._summary.show(node, report)
        self.open(0)
        self.show_plot()

    def open(self, row: int) -> None:
        from ..scene.cohort import open_case

        if (cohort := self._summary.result) and 0 <= row < len(cohort.record["cases"]):
            try:
                with slicer.util.WaitCursor():
                    self._show(open_case(cohort, row))
            except AtlasFusionError as error:
                self._fail(error)

    def show_plot(self) -> None:
        if (cohort := self._summary.result) and (chart := cohort.linked("chart")) and slicer.app.layoutManager():
            slicer.app.layoutManager().setLayout(slicer.vtkMRMLLayoutNode.SlicerLayoutFourUpPlotView)
            slicer.modules.plots.logic().ShowChartInLayout(chart)
