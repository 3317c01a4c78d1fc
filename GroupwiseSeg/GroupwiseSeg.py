"""The GroupwiseSeg module's entry: its description, and the test that "Reload and Test" runs."""

import sys
from pathlib import Path
from typing import Any

from slicer.ScriptedLoadableModule import ScriptedLoadableModule

# In a checkout, Slicer may load this module before it has put LabelFusion's folder on the path.
if (_shared := Path(__file__).resolve().parents[1] / "LabelFusion").is_dir():
    sys.path.append(str(_shared))

from GroupwiseSegLib.logic import GroupwiseSegLogic
from GroupwiseSegLib.panel import GroupwiseSegWidget
from LabelFusionLib.module import PhantomTest, describe_module

__all__ = ["GroupwiseSeg", "GroupwiseSegLogic", "GroupwiseSegTest", "GroupwiseSegWidget"]


class GroupwiseSeg(ScriptedLoadableModule):
    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        describe_module(
            self, "Groupwise Segmentation", "Segments a whole cohort together, from one or two labelled scans."
        )


class GroupwiseSegTest(PhantomTest):
    def check(self, scene: Any) -> None:
        from LabelFusionLib.scene.sample import sample_library, sample_scan

        seeds = (6, 7)
        scans = [sample_scan(scene, seed) for seed in seeds]
        nodes = GroupwiseSegLogic(scene).groupwise(scans, atlases=sample_library(), max_atlases=1, effort="low")
        for seed, node in zip(seeds, nodes, strict=True):
            self.assert_true_to_the_phantom(node, seed)
