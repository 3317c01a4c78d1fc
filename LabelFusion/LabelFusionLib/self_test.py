"""The test that "Reload and Test" runs."""

from __future__ import annotations

import slicer
from slicer.ScriptedLoadableModule import ScriptedLoadableModuleTest

from .logic import LabelFusionLogic


class LabelFusionTest(ScriptedLoadableModuleTest):
    def runTest(self) -> None:
        """Segment the phantom in a scene of its own, and compare with its true labels."""
        import SimpleITK as sitk

        from atlasfusion.phantom import STRUCTURES, phantom

        from .scene.export import LABELMAP, voxels
        from .scene.sample import sample_library, sample_scan

        scene = slicer.vtkMRMLScene()
        node = LabelFusionLogic(scene).segment(sample_scan(scene, 6), atlases=sample_library(), preset="fast")
        found = voxels(node.GetSegmentation().GetNthSegment(0).GetRepresentation(LABELMAP))[..., 0]
        truth = sitk.GetArrayFromImage(phantom(6)[1])
        for value in STRUCTURES:
            dice = 2 * ((found == value) & (truth == value)).sum() / ((found == value).sum() + (truth == value).sum())
            self.assertGreater(dice, 0.85)
        self.delayDisplay("Test passed")
