"""The LabelFusion panel."""

from __future__ import annotations

from pathlib import Path

import qt
import slicer

from atlasfusion.options.methods import CombineOptions
from atlasfusion.options.pipeline import NETWORK_TRAINING_TIME, SegmentOptions, ValidateOptions

from .choices import LabelFusionChoices
from .logic import LabelFusionLogic
from .scene.nodes import Node
from .scene.scans import traced_scans
from .widgets.advanced import Advanced
from .widgets.form import MODEL_FILES, SCANS, Widget, button, with_button
from .widgets.node_list import NodeList
from .widgets.panel import Panel
from .widgets.scan_list import ScanList

_SEGMENTATION = "vtkMRMLSegmentationNode"


def _segmentations() -> list[Node]:
    return [labels for _, labels in traced_scans(slicer.mrmlScene) if labels.IsA(_SEGMENTATION)]


class LabelFusionWidget(Panel):
    Logic = LabelFusionLogic
    Choices = LabelFusionChoices
    Validation = ValidateOptions
    page = "label-fusion.md#in-slicer"

    def add_inputs(self, form: Widget) -> None:
        controls = self.controls
        segmenting = controls.group_when(form, self._is_segmenting)
        self.scans = ScanList(controls, segmenting, self.choices, self.runner)
        self.add_preset(segmenting, SegmentOptions, trains=lambda: not self.settings.get("model"))
        combining = controls.group_when(form, lambda: self.choices.combining)
        NodeList(controls, combining, "inputs", ["Segmentation"], _segmentations, ("Weight", "1"))
        combining.addRow("Scan:", controls.node("scan", SCANS, "Optional. It gives the result its grid."))
        controls.options(combining, "combine_options", CombineOptions, only=["method"])

    def add_advanced(self, advanced: Advanced) -> None:
        controls, choices = self.controls, self.choices
        modes = {"segment": "Segment scans from examples", "combine": "Combine segmentations"}
        advanced.top.addRow("Task:", controls.choice("mode", modes, "What Apply does."))
        tip = "Label only within this box (made in the Markups module) or segmentation."
        region = controls.node("region", ["vtkMRMLMarkupsROINode", _SEGMENTATION], tip, "The whole scan")
        advanced.add_row("Region:", "region", region, self._is_segmenting)
        tip = "An existing segmentation is replaced, or with a Region redone only there. That can be undone."
        advanced.add_row("Output:", "output", controls.node("output", [_SEGMENTATION], tip, "A new segmentation"))
        advanced.add_row("Results:", "results_folder", self.scans.results_field(), lambda: choices.from_folder)
        tip = "A model that corrects fusion's usual errors. The presets Accurate and Best train one on first use."
        model = controls.model_file(tip, placeholder="Optional: corrects the result")
        tip = (
            "Learn from three or more examples to correct fusion with the present settings, and save that as a model. "
            f"With the preset Best it holds a network too, which takes {NETWORK_TRAINING_TIME}."
        )
        train = button("train", "Train...", tip, self._on_train)
        controls.on_refresh(lambda: train.setEnabled(not choices.atlases.missing(least=3)))
        advanced.add_row("Model:", "model", with_button(model, train), self._is_segmenting)
        advanced.add("options", SegmentOptions, but=["preset"], when=self._is_segmenting)
        advanced.add("combine_options", CombineOptions, but=["method"], when=lambda: choices.combining)

    def _is_segmenting(self) -> bool:
        return not self.choices.combining

    def _on_train(self) -> None:
        start = self.settings.get("model") or str(Path.home() / "model.npz")
        if path := qt.QFileDialog.getSaveFileName(self.parent, "Save the model as", start, MODEL_FILES):
            if not Path(path).suffix and not Path(f"{path}.npz").exists():  # not every dialog adds it
                path += ".npz"
            self.train(lambda: self.choices.train(path), "Apply now corrects with it.")
