"""The MultiRater panel."""

from __future__ import annotations

import slicer

from atlasfusion.options.methods import RatersOptions
from atlasfusion.options.pipeline import FusionOptions
from LabelFusionLib.scene.result import DISAGREEMENT
from LabelFusionLib.scene.task import Node, Task
from LabelFusionLib.widgets.advanced import Advanced
from LabelFusionLib.widgets.form import SCANS, Widget
from LabelFusionLib.widgets.panel import Panel

from .choices import MultiRaterChoices
from .logic import MultiRaterLogic
from .view import AgreementView, OutlineKey

_STEPS = {"compare": "1. Compare the raters", "train": "2. Train on their tracings", "segment": "3. Segment a scan"}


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
        advanced.add("options", RatersOptions, only=["rounds"], when=lambda: choices.step == "segment")
        advanced.add(
            "options", FusionOptions, but=["preset", "threads", "device"], when=lambda: choices.step != "compare"
        )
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
