"""The MultiRater panel, with the key to the raters' outlines."""

from __future__ import annotations

import slicer

from atlasfusion.data.table import Table
from atlasfusion.options.methods import RatersOptions
from atlasfusion.options.pipeline import FusionOptions
from LabelFusionLib.scene.nodes import Node
from LabelFusionLib.scene.result import SceneResult
from LabelFusionLib.widgets.advanced import Advanced
from LabelFusionLib.widgets.form import SCANS, Widget, named
from LabelFusionLib.widgets.panel import Panel
from LabelFusionLib.widgets.tables import is_ticked, show_table, table_widget

from .choices import MultiRaterChoices
from .logic import MultiRaterLogic

_TASKS = {"compare": "Compare the raters", "train": "Train on their tracings", "segment": "Segment a scan as each"}


class MultiRaterWidget(Panel):
    Logic = MultiRaterLogic
    Choices = MultiRaterChoices
    page = "raters.md#in-slicer"

    def add_inputs(self, form: Widget) -> None:
        controls = self.controls
        tip = "Comparing is optional. A model that is trained once serves for any number of scans."
        form.addRow("Task:", controls.choice("step", _TASKS, tip))
        tip = "Where to write the model. It replaces only an earlier model."
        self._in(form, "train").addRow("Save model as:", controls.model_file(tip, new=True))
        segmenting = self._in(form, "segment")
        segmenting.addRow("Model:", controls.model_file("It must have been trained on these raters, with this preset."))
        segmenting.addRow("Scan:", controls.node("scan", SCANS, "The scan to segment."))
        controls.options(self._in(form, "train", "segment"), "options", FusionOptions, only=["preset"])
        self._add_key()

    def add_advanced(self, advanced: Advanced) -> None:
        choices = self.choices
        advanced.add("options", RatersOptions, only=["rounds", "cleaning"], when=lambda: choices.step == "segment")
        advanced.add("options", FusionOptions, but=["preset", "threads"], when=lambda: choices.step != "compare")
        advanced.add("options", FusionOptions, only=["threads"])

    def _add_key(self) -> None:
        """Add each rater's colour to the step Check, with a tick that shows or hides the outline."""
        self._key = named(table_widget("outlines"), "outlines", "Untick a rater to hide the outline.")
        self._key.horizontalHeader().hide()
        self.steps["Check"].body.addWidget(self._key)
        self.controls.on_edit(self._key, "cellChanged(int,int)", self._on_tick)
        self.controls.on_refresh(self._refresh_key)

    def _outlines(self) -> list[Node]:
        return self.check.result.all_linked("outlines") if self.check.result else []

    def _refresh_key(self) -> None:
        records = [SceneResult(node).record for node in self._outlines()]
        table = Table("", ["Rater"], [[f"Outline as {record['rater']} would trace"] for record in records])
        ticks = [bool(node.GetDisplayVisibility()) for node in self._outlines()]
        show_table(self._key, table, ticks, colors=[record["color"] for record in records], most_rows=0)
        self._key.visible = bool(records) and not self.editor.segmentation
        self._key.setFixedHeight((min(len(records), 3) + 0.3) * self._key.verticalHeader().defaultSectionSize)

    def _on_tick(self, row: int, _: int) -> None:
        self._outlines()[row].SetDisplayVisibility(is_ticked(self._key, row))

    def on_apply(self) -> None:
        if self.choices.step != "train":
            super().on_apply()
        elif not (old := self.choices.model_to_replace()) or slicer.util.confirmOkCancelDisplay(f"Replace {old}?"):
            self.train(self.choices.apply, "Apply now segments with it.")

    def _in(self, form: Widget, *steps: str) -> Widget:
        return self.controls.group_when(form, lambda: self.choices.step in steps)
