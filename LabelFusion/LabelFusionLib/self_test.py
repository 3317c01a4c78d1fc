"""The test that "Reload and Test" runs. It works in a scene of its own, and leaves the user's alone."""

from __future__ import annotations

import slicer
from slicer.ScriptedLoadableModule import ScriptedLoadableModuleTest

from .logic import LabelFusionLogic
from .scene.task import Node


class PhantomTest(ScriptedLoadableModuleTest):
    def assert_true_to_the_phantoms(self, segmentations: dict[int, Node]) -> None:
        """By the phantoms' seeds."""
        import SimpleITK as sitk

        from atlasfusion.measures.overlap import confusion, dice
        from atlasfusion.phantom import STRUCTURES, phantom

        from .scene.export import LABELMAP, voxels

        for seed, node in segmentations.items():
            found = voxels(node.GetSegmentation().GetNthSegment(0).GetRepresentation(LABELMAP))
            scores = dice(confusion(found, sitk.GetArrayFromImage(phantom(seed)[1]), max(STRUCTURES) + 1))
            self.assertGreater(scores[list(STRUCTURES)].min(), 0.85)
        self.delayDisplay("Test passed")


class LabelFusionTest(PhantomTest):
    def runTest(self) -> None:
        from .scene.sample import sample_library, sample_scan

        scene = slicer.vtkMRMLScene()
        node = LabelFusionLogic(scene).segment(sample_scan(scene, 6), atlases=sample_library(), preset="fast")
        self.assert_true_to_the_phantoms({6: node})
