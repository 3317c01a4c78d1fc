"""The LabelFusion panel."""

from __future__ import annotations

from pathlib import Path

import qt

from atlasfusion.options.methods import CombineOptions
from atlasfusion.options.pipeline import NETWORK_TRAINING_TIME, SegmentOptions, ValidateOptions

from .choices import LabelFusionChoices
from .logic import LabelFusionLogic
from .scene.nodes import Node
from .widgets.advanced import Advanced
from .widgets.form import MODEL_FILES, SCANS, Widget, button, with_button
from .widgets.node_list import NodeList
from .widgets.panel import Panel

_SEGMENTATION = "vtkMRMLSegmentationNode"


class LabelFusionWidget(Panel):
    Logic = LabelFusionLogic
    Choices = LabelFusionChoices
    page = "label-fusion.md#the-panel"

    def add_inputs(self, form: Widget) -> None:
        controls = self.controls
        modes = {"segment": "Segment a scan from atlases", "combine": "Combine segmentations"}
        form.addRow("Task:", controls.choice("mode", modes, "What to do."))
        tip = "The scan to segment. When combining it is optional, and gives the result its grid."
        form.addRow("Scan:", controls.node("scan", SCANS, tip))

        segmenting = controls.group_when(form, lambda: not self.choices.combining)
        combining = controls.group_when(form, lambda: self.choices.combining)
        self.add_atlases(segmenting)
        segmenting.addRow(self.library_buttons(ValidateOptions))
        tip = "Label only within this box (made in the Markups module) or segmentation."
        segmenting.addRow(
            "Region:", controls.node("region", ["vtkMRMLMarkupsROINode", _SEGMENTATION], tip, "The whole scan")
        )
        self.add_preset(segmenting, SegmentOptions, trains=lambda: not self.settings.get("model"))
        tip = "A model that corrects fusion's usual errors. The presets Accurate and Best train one on first use."
        model = controls.model_file(tip, placeholder="Optional: corrects the result")
        tip = (
            "Learn from three or more atlases to correct fusion with the present settings, and save that as a model. "
            f"With the preset Best it holds a network too, which takes {NETWORK_TRAINING_TIME}."
        )
        train = button("train", "Train...", tip, self._on_train)
        controls.on_refresh(lambda: train.setEnabled(not self.choices.atlases.missing(least=3)))
        segmenting.addRow("Model:", with_button(model, train))

        NodeList(controls, combining, "inputs", {"Segmentation": _SEGMENTATION}, text=("Weight", "1"))
        controls.options(combining, "combine_options", CombineOptions, only=["method"])

        tip = "An existing segmentation is replaced, or with a Region redone only there. Undo takes that back."
        form.addRow("Output:", controls.node("output", [_SEGMENTATION], tip, "A new segmentation"))

    def add_advanced(self, advanced: Advanced) -> None:
        advanced.add("options", SegmentOptions, but=["preset"], when=lambda: not self.choices.combining)
        advanced.add("combine_options", CombineOptions, but=["method"], when=lambda: self.choices.combining)

    def offer_scan(self, scan: Node) -> None:
        if not self.choices.combining:  # there, a scan would give the result its grid
            self.choices.take_scan(scan)

    def _on_train(self) -> None:
        start = self.settings.get("model") or str(Path.home() / "model.npz")
        if path := qt.QFileDialog.getSaveFileName(self.parent, "Save the model as", start, MODEL_FILES):
            if not Path(path).suffix and not Path(f"{path}.npz").exists():  # not every dialog adds it
                path += ".npz"
            self.train(lambda: self.choices.train(path), "Apply now corrects with it.")
