"""The MultiRater module's entry: its description, and the test that "Reload and Test" runs."""

import sys
from pathlib import Path
from typing import Any

from slicer.ScriptedLoadableModule import ScriptedLoadableModule

# In a checkout, Slicer may load this module before it has put LabelFusion's folder on the path.
if (_shared := Path(__file__).resolve().parents[1] / "LabelFusion").is_dir():
    sys.path.append(str(_shared))

from LabelFusionLib.module import PhantomTest, describe_module
from MultiRaterLib.logic import MultiRaterLogic
from MultiRaterLib.panel import MultiRaterWidget

__all__ = ["MultiRater", "MultiRaterLogic", "MultiRaterTest", "MultiRaterWidget"]


class MultiRater(ScriptedLoadableModule):
    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        describe_module(
            self,
            "Multi-Rater Fusion",
            "Compares raters, learns each one's way of tracing, and segments a scan as each would.",
        )


class MultiRaterTest(PhantomTest):
    def check(self, scene: Any) -> None:
        """Only compare the raters, since training needs a package that may not be installed."""
        from LabelFusionLib.scene.sample import sample_rater_library
        from LabelFusionLib.scene.tables import table_of

        bias = table_of(MultiRaterLogic(scene).agreement(atlases=sample_rater_library())["bias"])
        percents = list(zip(bias.column("rater"), bias.column("bias_percent"), strict=True))
        self.assertGreater(min(percent for rater, percent in percents if rater.startswith("Generous")), 0)
        self.assertLess(max(percent for rater, percent in percents if rater.startswith("Tight")), 0)
