"""The MultiRater panel, with the key to the raters' outlines."""

from __future__ import annotations

import slicer

from atlasfusion.data.table import Table
from atlasfusion.options.methods import RatersOptions
from atlasfusion.options.pipeline import FusionOptions
from LabelFusionLib.scene.nodes import Node
from LabelFusionLib.scene.result import DISAGREEMENT, SceneResult
from LabelFusionLib.scene.task import Task
from LabelFusionLib.widgets.advanced import Advanced
from LabelFusionLib.widgets.cohort_view import CohortView
from LabelFusionLib.widgets.form import SCANS, Controls, Widget
from LabelFusionLib.widgets.panel import Panel
from LabelFusionLib.widgets.result_view import ResultView
from LabelFusionLib.widgets.tables import is_ticked, show_table, table_widget

from .choices import MultiRaterChoices
from .logic import MultiRaterLogic

_STEPS = {"compare": "1. Compare the raters", "train": "2. Train on their tracings", "segment": "3. Segment a scan"}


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
        ticks = [bool(node.GetDisplayVisibility()) for node in self._outlines()]
        show_table(self._view, table, ticks, colors=[record["color"] for record in records])

    def _on_tick(self, row: int, _: int) -> None:
        self._outlines()[row].SetDisplayVisibility(is_ticked(self._view, row))


class MultiRaterWidget(Panel):
    Logic = MultiRaterLogic
    Choices = MultiRaterChoices
    Cohort = AgreementView
    page = "multi-rater-panel.md"

    def add_inputs(self, form: Widget) -> None:
        controls = self.controls
        tip = "Comparing is optional. A model that is trained once serves for any number of scans."
        form.addRow("Step:", controls.choice("step", _STEPS, tip))
        self.add_atlases(form)
        tip = "Where to write the model. It replaces only an earlier model."
        self._in(form, "train").addRow("Save model as:", controls.model_file(tip, new=True))
        segmenting = self._in(form, "segment")
        segmenting.addRow("Model:", controls.model_file("It must have been trained on these raters, with this preset."))
        segmenting.addRow("Scan:", controls.node("scan", SCANS, "The scan to segment."))
        controls.options(self._in(form, "train", "segment"), "options", FusionOptions, only=["preset"])

    def add_advanced(self, advanced: Advanced) -> None:
        choices = self.choices
        advanced.add("options", RatersOptions, only=["rounds", "cleaning"], when=lambda: choices.step == "segment")
        advanced.add("options", FusionOptions, but=["preset", "threads"], when=lambda: choices.step != "compare")
        advanced.add("options", FusionOptions, only=["threads"])

    def offer_scan(self, scan: Node) -> None:
        self.settings.set_node("scan", scan)

    def add_to_result(self) -> None:
        tip = "Colour where the raters would disagree, from yellow to red (half of them or more)."
        self.results.add_map("disagreement", "Show disagreement", tip, DISAGREEMENT)
        self._key = OutlineKey(self.controls, self.results)

    def on_apply(self) -> None:
        if self.choices.step != "train":
            super().on_apply()
        elif not (old := self.choices.model_to_replace()) or slicer.util.confirmOkCancelDisplay(f"Replace {old}?"):
            self.train(self.choices.apply, "Step 3 now segments with it.")

    def show_outcome(self, task: Task) -> None:
        super().show_outcome(task)
        if self.choices.step == "compare":
            self.runner.say("To learn each rater's way of tracing, go on to step 2.")

    def _in(self, form: Widget, *steps: str) -> Widget:
        return self.controls.group_when(form, lambda: self.choices.step in steps)
