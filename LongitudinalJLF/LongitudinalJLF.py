"""The LongitudinalJLF module's entry: its description, and the test that "Reload and Test" runs."""

import sys
from pathlib import Path
from typing import Any

from slicer.ScriptedLoadableModule import ScriptedLoadableModule

# In a checkout, Slicer may load this module before it has put LabelFusion's folder on the path.
if (_shared := Path(__file__).resolve().parents[1] / "LabelFusion").is_dir():
    sys.path.append(str(_shared))

from LabelFusionLib.module import PhantomTest, describe_module
from LongitudinalJLFLib.logic import LongitudinalJLFLogic
from LongitudinalJLFLib.panel import LongitudinalJLFWidget

__all__ = ["LongitudinalJLF", "LongitudinalJLFLogic", "LongitudinalJLFTest", "LongitudinalJLFWidget"]


class LongitudinalJLF(ScriptedLoadableModule):
    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        describe_module(
            self,
            "Longitudinal Fusion",
            "Segments one person's visits together, and measures the change between them.",
            needs=["Sequences"],
        )


class LongitudinalJLFTest(PhantomTest):
    def check(self, scene: Any) -> None:
        from LabelFusionLib.scene.sample import sample_library, sample_scan

        scans = [sample_scan(scene, 6, visit=n, atrophy=0.2 * n) for n in (0, 1)]
        visits = LongitudinalJLFLogic(scene).segment(scans, atlases=sample_library(), preset="fast")
        for n in (0, 1):
            self.assert_true_to_the_phantom(visits.segmentations.GetNthDataNode(n), 6, visit=n, atrophy=0.2 * n)
