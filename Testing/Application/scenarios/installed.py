"""The extension as CMake installs it."""

import slicer
from user import decline_packages, new_scene

import atlasfusion


def step_the_panel_and_the_batch_module_run():
    assert "qt-scripted-modules" in atlasfusion.__file__ and "cli-modules" in slicer.modules.atlasfusioncombine.path
    assert slicer.modules.labelfusion.icon.availableSizes()[0].width() == 128
    decline_packages()
    panel = new_scene("LabelFusion")
    panel.pick("mode", "Combine segmentations")
    panel.press("sample")
    first, second, _ = slicer.util.getNodesByClass("vtkMRMLSegmentationNode")
    assert panel.apply().GetSegmentation().GetNumberOfSegments() == 6
    output = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode")
    slicer.cli.runSync(
        slicer.modules.atlasfusioncombine, None, {"segmentation1": first, "segmentation2": second, "labels": output}
    )
    assert output.GetSegmentation().GetNumberOfSegments() == 6
