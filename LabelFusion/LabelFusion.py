"""The LabelFusion module's entry: its description, its editor effect, and the test that "Reload and Test" runs."""

from typing import Any

import slicer
from slicer.ScriptedLoadableModule import ScriptedLoadableModule

from LabelFusionLib.logic import LabelFusionLogic
from LabelFusionLib.module import PhantomTest, describe_module, new_effect
from LabelFusionLib.panel import LabelFusionWidget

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

    def setup(self) -> None:
        slicer.qSlicerSegmentEditorEffectFactory.instance().registerEffect(new_effect())


class LabelFusionTest(PhantomTest):
    def check(self, scene: Any) -> None:
        from LabelFusionLib.scene.sample import sample_library, sample_scan

        node = LabelFusionLogic(scene).segment(sample_scan(scene, 6), atlases=sample_library(), preset="fast")
        self.assert_true_to_the_phantom(node, 6)
