"""The test that "Reload and Test" runs."""

from __future__ import annotations

import slicer

from LabelFusionLib.self_test import PhantomTest

from .logic import GroupwiseSegLogic


class GroupwiseSegTest(PhantomTest):
    def runTest(self) -> None:
        from LabelFusionLib.scene.sample import sample_library, sample_scan

        scene, seeds = slicer.vtkMRMLScene(), (6, 7)
        scans = [sample_scan(scene, seed) for seed in seeds]
        nodes = GroupwiseSegLogic(scene).groupwise(scans, atlases=sample_library(), max_atlases=1, effort="low")
        self.assert_true_to_the_phantoms(dict(zip(seeds, nodes, strict=True)))
