"""What the four modules' entry files need: their description, the effect, and the base of "Reload and Test"."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import qt
import slicer
from slicer.ScriptedLoadableModule import ScriptedLoadableModuleTest

from .scene.nodes import Node


def describe_module(module: Any, title: str, summary: str, needs: Sequence[str] = ()) -> None:
    parent = module.parent
    parent.title, parent.categories = title, ["Segmentation"]
    parent.dependencies, parent.contributors = (
        ["Segmentations", "Tables", "Plots", *needs],
        ["The AtlasFusion developers"],
    )
    parent.helpText = f"{summary} To try it, press <b>Load sample data</b> and then <b>Apply</b>."
    parent.helpText += " The button <b>Help</b> at the top opens this module's page of the manual."
    parent.acknowledgementText = "Research software, not a medical device. Each result's report says what to cite."
    # In a checkout the icons are at the top; once installed they are where the base class has found them.
    icon = Path(parent.path).parents[1] / "Resources" / "Icons" / f"{module.moduleName}.png"
    if icon.exists():
        parent.icon = qt.QIcon(str(icon))


def new_effect() -> Any:
    """Make the Segment Editor effect. Each editor has its own."""
    effects = importlib.import_module("qSlicerSegmentationsEditorEffectsPythonQt")
    effect = effects.qSlicerSegmentEditorScriptedEffect(None)
    effect.setPythonSource((Path(__file__).parent / "AtlasFusionEffects" / "CompleteTracingEffect.py").as_posix())
    return effect


class PhantomTest(ScriptedLoadableModuleTest):
    """It works in a scene of its own, and leaves the user's alone."""

    def assert_true_to_the_phantom(self, segmentation: Node, seed: int, **visit: Any) -> None:
        import SimpleITK as sitk

        from atlasfusion.measures.overlap import confusion, dice
        from atlasfusion.phantom import STRUCTURES

        from .scene.export import LABELMAP, voxels
        from .scene.sample import sample_truth

        found = voxels(segmentation.GetSegmentation().GetNthSegment(0).GetRepresentation(LABELMAP))
        scores = dice(confusion(found, sitk.GetArrayFromImage(sample_truth(seed, **visit)), max(STRUCTURES) + 1))
        self.assertGreater(scores[list(STRUCTURES)].min(), 0.85)

    def runTest(self) -> None:
        self.check(slicer.vtkMRMLScene())
        self.delayDisplay("Test passed")

    def check(self, scene: Any) -> None:
        raise NotImplementedError
