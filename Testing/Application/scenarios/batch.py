"""The batch CLI modules."""

import shutil

import numpy as np
import qt
import SimpleITK as sitk
import slicer
from user import FOLDER, Panel, decline_packages, dice, labels_on, new_scene, read, screenshot, settle, wait_until

from atlasfusion.phantom import phantom

TRUTH = sitk.GetArrayFromImage(phantom(6)[1])


def sample():
    decline_packages()
    panel = new_scene("LabelFusion")
    panel.press("sample")
    return slicer.util.getNode("Phantom"), panel["library"].currentPath


def new_segmentation():
    return slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode", "Result")


def step_progress_and_cancel():
    (scan, library), output = sample(), new_segmentation()
    node = slicer.cli.run(
        slicer.modules.atlasfusionsegment,
        None,
        {"scan": scan, "atlases": library, "labels": output},
        update_display=False,
    )
    wait_until(lambda: node.GetProgress() > 0 or not node.IsBusy())
    assert node.IsBusy(), node.GetErrorText()
    node.Cancel()
    wait_until(lambda: not node.IsBusy(), 5)
    assert node.GetStatusString() == "Cancelled" and output.GetSegmentation().GetNumberOfSegments() == 0


def step_a_folder_of_scans_with_a_bad_one():
    _, library = sample()
    shutil.copytree(f"{library}/../targets/images", FOLDER / "scans")
    (FOLDER / "scans" / "broken.nii.gz").write_text("not a scan")
    parameters = {"scans": str(FOLDER / "scans"), "atlases": library, "output": str(FOLDER / "out"), "preset": "fast"}
    node = slicer.cli.runSync(slicer.modules.atlasfusionsegment, None, parameters)
    assert node.GetStatusString() == "Completed with errors" and "broken.nii.gz" in node.GetErrorText()
    assert dice(read(FOLDER / "out" / "labels" / "phantom_06.nii.gz"), TRUTH) > 0.9


def step_combine_equals_the_panel():
    panel = new_scene("LabelFusion")
    panel.pick("mode", "Combine segmentations")
    panel.press("sample")
    scan, inputs = slicer.util.getNode("Phantom"), slicer.util.getNodesByClass("vtkMRMLSegmentationNode")
    parameters = {f"segmentation{n}": node for n, node in enumerate(inputs, 1)}
    output = new_segmentation()
    node = slicer.cli.runSync(
        slicer.modules.atlasfusioncombine, None, {**parameters, "reference": scan, "labels": output}
    )
    assert node.GetStatusString() == "Completed", node.GetErrorText()
    assert np.array_equal(labels_on(output, scan), labels_on(Panel("LabelFusion").apply(), scan))


def step_the_generated_panel():
    (scan, library), output = sample(), new_segmentation()
    slicer.util.selectModule("AtlasFusionSegment")
    panel = slicer.modules.atlasfusionsegment.widgetRepresentation()
    node = panel.currentCommandLineModuleNode()
    slicer.cli.setNodeParameters(node, {"scan": scan, "atlases": library, "labels": output, "preset": "fast"})
    settle()
    panel.findChild(qt.QPushButton, "ApplyPushButton").click()
    wait_until(lambda: node.GetStatusString().startswith("Completed"))
    assert node.GetStatusString() == "Completed", node.GetErrorText()
    assert dice(labels_on(output, scan), TRUTH) > 0.9
    assert output.GetSegmentation().GetNthSegment(0).GetName() == "Left ventricle"
    screenshot("batch")
