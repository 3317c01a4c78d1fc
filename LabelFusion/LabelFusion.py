"""The LabelFusion module's entry: metadata and wiring."""

from typing import Any

from slicer.ScriptedLoadableModule import ScriptedLoadableModule

from LabelFusionLib.logic import LabelFusionLogic
from LabelFusionLib.panel import LabelFusionWidget
from LabelFusionLib.self_test import LabelFusionTest
from LabelFusionLib.widgets.metadata import describe_module

__all__ = ["LabelFusion", "LabelFusionLogic", "LabelFusionTest", "LabelFusionWidget"]


class LabelFusion(ScriptedLoadableModule):
    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        describe_module(
            self,
            "Label Fusion",
            "Segments a scan from a few scans that are already labelled (atlases), "
            "or combines several segmentations of one scan into one.",
        )
