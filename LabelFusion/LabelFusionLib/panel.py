"""The LabelFusion panel."""

from __future__ import annotations

from pathlib import Path

import qt

from atlasfusion.options.methods import CombineOptions
from atlasfusion.options.pipeline import SegmentOptions

from .choices import LabelFusionChoices
from .logic import LabelFusionLogic
from .widgets.atlas_list import AtlasList
from .widgets.form import MODEL_FILES, SCANS, Widget, button, side_by_side, with_button
from .widgets.node_list import NodeList
from .widgets.panel import Panel

_SEGMENTATION = "vtkMRMLSegmentationNode"


class LabelFusionWidget(Panel):
    Logic = LabelFusionLogic
    Choices = LabelFusionChoices

    def add_inputs(self, form: Widget) -> None:
        controls = self.controls
        modes = {"segment": "Segment a scan from atlases", "combine": "Combine segmentations"}
        form.addRow("Task:", controls.choice("mode", modes, "What to do."))
        tip = "The scan to segment. When combining it is optional, and gives the result its grid."
        form.addRow("Scan:", controls.node("scan", SCANS, tip))

        segmenting, combining = self._by_mode(form)
        self.atlas_list = AtlasList(controls, segmenting, self.choices.atlases)
        tip = "Segment each atlas from the others: shows the Dice to expect, and atlases that look mislabelled."
        validate = button(
            "validate", "Validate the atlases", tip, lambda: self.runner.start(self.choices.validate, self.show_outcome)
        )
        controls.on_refresh(lambda: validate.setEnabled(not self.choices.atlases.missing(least=2)))
        segmenting.addRow(side_by_side(validate, self.prepare_button()))
        tip = "Label only within this box (made in the Markups module) or segmentation."
        segmenting.addRow(
            "Region:", controls.node("region", ["vtkMRMLMarkupsROINode", _SEGMENTATION], tip, "The whole scan")
        )
        controls.options(segmenting, "options", SegmentOptions, only=["preset"])
        tip = "A model that corrects fusion's usual errors. The preset Accurate trains one by itself, on first use."
        model = controls.model_file(tip, placeholder="Optional: corrects the result")
        tip = "Learn from three or more atlases to correct fusion with the present settings, and save that as a model."
        train = button("train", "Train...", tip, self._on_train)
        controls.on_refresh(lambda: train.setEnabled(not self.choices.atlases.missing(least=3)))
        segmenting.addRow("Model:", with_button(model, train))

        NodeList(controls, combining, "inputs", {"Segmentation": _SEGMENTATION}, text=("Weight", "1"))
        controls.options(combining, "combine_options", CombineOptions, only=["method"])

        tip = "If you choose an existing segmentation, its segments are replaced."
        form.addRow("Output:", controls.node("output", [_SEGMENTATION], tip, "A new segmentation"))

    def add_advanced(self, form: Widget) -> None:
        segmenting, combining = self._by_mode(form)
        self.controls.options(segmenting, "options", SegmentOptions, but=["preset"])
        self.controls.options(combining, "combine_options", CombineOptions, but=["method"])

    def _on_train(self) -> None:
        start = self.settings.get("model") or str(Path.home() / "model.npz")
        if path := qt.QFileDialog.getSaveFileName(self.parent, "Save the model as", start, MODEL_FILES):
            path += ".npz" * (not Path(path).suffix and not Path(f"{path}.npz").exists())  # not every dialog adds it
            self.train(lambda: self.choices.train(path), "Apply now corrects with it.")

    def _by_mode(self, form: Widget) -> tuple[Widget, Widget]:
        group_when = self.controls.group_when
        return group_when(form, lambda: not self.choices.combining), group_when(form, lambda: self.choices.combining)
