"""The section for a whole run: its tables, where a click shows one case, and its plots."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from pathlib import Path

import qt
import slicer

from atlasfusion.errors import AtlasFusionError

from ..scene.nodes import Node
from ..scene.result import SceneResult
from ..scene.task import Work
from . import views
from .form import Controls, Widget, button, named, with_button
from .runner import Runner, Steps
from .summary import Summary, save_page


class CohortView:
    title = "Cohort"

    def __init__(self, controls: Controls, layout: Widget, show: Callable[[Node], None], runner: Runner) -> None:
        self._settings, self._show = controls.settings, show
        self._controls, self._runner, self.steps = controls, runner, Steps(runner.fail)
        self._summary = Summary(controls, layout, self.title, "cohort")
        self._summary.save_report = self._save_report
        self._table = self._summary.first_table
        controls.on_row(self._table, self.open, lambda: self.steps.busy)
        self._plots = named(qt.QComboBox(), "plots", "The plot to show.")
        self._plots.setSizePolicy(qt.QSizePolicy.Ignored, qt.QSizePolicy.Fixed)
        controls.on_edit(self._plots, "activated(int)", lambda _: self.show_plot())
        row = with_button(self._plots, button("plot", "Show the plot", "Open the plot in a view.", self.show_plot))
        self._summary.add(controls.shown_when(row, lambda: bool(self._charts())))
        controls.on_refresh(self._refresh)

    def show(self, node: Node, report: str, open_first: bool = True) -> None:
        self._table.setCurrentCell(-1, -1)
        self._summary.show(node, report)
        if not open_first:
            return
        self.open(self._first_row(SceneResult(node)))
        self.show_plot()

    def offer_review(self, start: Callable[[Node], None]) -> None:
        """Add the button that hands the cohort to the review queue."""

        def review() -> None:
            self.fold(True)
            start(self._settings.node("cohort"))

        def is_batch() -> bool:
            record = cohort.record if (cohort := self._summary.result) else {}
            return bool(record.get("cases")) and "folder" in record  # a person's visits are no batch

        widget = button("review", "Review, worst first", "Accept, correct or reject each result.", review)
        self._summary.add_under_verdict(self._controls.shown_when(widget, is_batch))

    def fold(self, folded: bool) -> None:
        self._summary.fold(folded)

    def open(self, row: int) -> None:
        if (cohort := self._summary.result) and 0 <= row < len(cohort.record["cases"]):
            self.steps.start_showing(cohort.node, self._showing(cohort, row))

    def _showing(self, cohort: SceneResult, row: int) -> Work[None]:
        from ..scene.review import queue_of

        queue = queue_of(cohort)
        node = yield from queue.opening(row)
        if cohort.record["folder"]:  # reading it took a while
            yield
        self._show(node)
        yield
        queue.drop_cases(but=row)

    def show_plot(self) -> None:
        if charts := self._charts():
            views.show_chart(charts[self._plots.currentIndex])

    def catch_up(self) -> None:
        """Bring the tables and plots up to date with the user's edits."""
        if (cohort := self._summary.result) and cohort.record["cases"] and not self.steps.busy:
            self.steps.start(cohort.node, self._updating(cohort))

    def _updating(self, cohort: SceneResult) -> Work[None]:
        from ..scene.review import queue_of

        with contextlib.suppress(AtlasFusionError):  # a saved scene may have outlived its folder
            yield from queue_of(cohort).reading()
        self._controls.refresh()

    def _save_report(self, path: Path) -> None:
        from ..scene.records import members_of
        from ..scene.result_export import start_report
        from ..scene.review import queue_of

        cohort = SceneResult(self._settings.node("cohort"))
        queue_of(cohort).save_edits()
        study, members = queue_of(cohort).standing().study, list(members_of(cohort).values())
        if cohort.record.get("folder"):
            save_page(path, Path(cohort.record["folder"], "report.html").read_text("utf-8"))
            return
        study.warnings, study.notes = (
            cohort.record["warnings"],
            list(dict.fromkeys(cohort.record["notes"] + study.notes)),
        )
        scene = slicer.mrmlScene
        self._runner.start(lambda: start_report(scene, study, members, path), lambda _: save_page(path), packages=False)

    def _first_row(self, cohort: SceneResult) -> int:
        return 0

    def _row_of(self, cohort: SceneResult, shown: Node) -> int:
        rows = range(len(cohort.record["cases"]))
        return next((row for row in rows if cohort.linked(f"case_{row}") is shown), -1)

    def _charts(self) -> list[Node]:
        return cohort.all_linked("chart") if (cohort := self._summary.result) else []

    def _refresh(self) -> None:
        titles = [chart.GetTitle() for chart in self._charts()]
        if titles != [self._plots.itemText(index) for index in range(self._plots.count)]:
            self._plots.clear()
            self._plots.addItems(titles)
        if (cohort := self._summary.result) and cohort.record["cases"]:
            self._table.toolTip = "Click a line to see that scan with its result."
            row = self._row_of(cohort, shown) if (shown := self._settings.node("result")) else -1
            if self._table.currentRow() != row:
                self._table.setCurrentCell(row, 0)
        else:
            self._table.toolTip = ""
