"""The GroupwiseSeg module's entry: metadata and wiring."""

import sys
from pathlib import Path
from typing import Any

from slicer.ScriptedLoadableModule import ScriptedLoadableModule

# In a checkout, Slicer may load this module before it has put LabelFusion's folder on the path.
if (_shared := Path(__file__).resolve().parents[1] / "LabelFusion").is_dir():
    sys.path.append(str(_shared))

from GroupwiseSegLib.logic import GroupwiseSegLogic
from GroupwiseSegLib.panel import GroupwiseSegWidget
from GroupwiseSegLib.self_test import GroupwiseSegTest
from LabelFusionLib.widgets.metadata import describe_module

__all__ = ["GroupwiseSeg", "GroupwiseSegLogic", "GroupwiseSegTest", "GroupwiseSegWidget"]


class GroupwiseSeg(ScriptedLoadableModule):
    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        describe_module(
            self, "Groupwise Segmentation", "Segments a whole cohort together, from one or two labelled scans."
        )
