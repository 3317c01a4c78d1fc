"""The Visits section: the tables of change, and stepping through the visits."""

from __future__ import annotations

from collections.abc import Callable

import slicer

from atlasfusion.errors import bad_input
from LabelFusionLib.scene.result import SceneResult
from LabelFusionLib.scene.task import Node
from LabelFusionLib.widgets.cohort_view import CohortView
from LabelFusionLib.widgets.form import Controls, Widget, named
from LabelFusionLib.widgets.runner import Runner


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

    def _update(self, cohort: SceneResult) -> None:
        from .load import follow_edits

        follow_edits(cohort)

    def _charts(self) -> list[Node]:
        """Change comes first: beside the differences between structures, it is lost in a plot of volumes."""
        return sorted(super()._charts(), key=lambda chart: chart.GetYAxisTitle() != "%")

    def _first_row(self, cohort: SceneResult) -> int:
        """The last visit has changed most."""
        return len(cohort.record["cases"]) - 1

    def _case(self, cohort: SceneResult, row: int) -> Node:
        if not (self.browser and cohort.linked("segmentation")):
            raise bad_input(cohort.node.GetName(), "its results were deleted from the scene", "Run the module again")
        self.browser.SetSelectedItemNumber(row)
        return cohort.linked("segmentation")

    def _row_of(self, cohort: SceneResult, shown: Node) -> int:
        return self.browser.GetSelectedItemNumber() if self.browser else -1
