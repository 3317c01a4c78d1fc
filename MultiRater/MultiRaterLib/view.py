"""What the MultiRater panel adds to the results: the raters' agreement, and the key to their outlines."""

from __future__ import annotations

import qt

from atlasfusion.data.table import Table
from LabelFusionLib.scene.result import SceneResult
from LabelFusionLib.scene.task import Node
from LabelFusionLib.widgets.cohort_view import CohortView
from LabelFusionLib.widgets.form import Controls
from LabelFusionLib.widgets.result_view import ResultView
from LabelFusionLib.widgets.tables import show_table, table_widget


class AgreementView(CohortView):
    title = "Agreement"


class OutlineKey:
    """Each rater's colour, and a tick that shows or hides the outline."""

    def __init__(self, controls: Controls, results: ResultView) -> None:
        self._results, self._view = results, table_widget("outlines")
        self._view.toolTip = "Untick a rater to hide the outline."
        results.add(self._view, first=True)
        controls.on_edit(self._view, "cellChanged(int,int)", self._on_tick)
        controls.on_refresh(self._refresh)

    def _outlines(self) -> list[Node]:
        return result.all_linked("outlines") if (result := self._results.segmentation) else []

    def _refresh(self) -> None:
        records = [SceneResult(node).record for node in self._outlines()]
        table = Table("", ["Outlines, as each rater would trace"], [[record["rater"]] for record in records])
        show_table(self._view, table, [bool(node.GetDisplayVisibility()) for node in self._outlines()])
        for row, record in enumerate(records):
            self._view.item(row, 0).setData(qt.Qt.DecorationRole, qt.QColor.fromRgbF(*record["color"]))

    def _on_tick(self, row: int, _: int) -> None:
        self._outlines()[row].SetDisplayVisibility(self._view.item(row, 0).checkState() == qt.Qt.Checked)
