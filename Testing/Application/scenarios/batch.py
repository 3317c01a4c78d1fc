"""LabelFusion's batch CLI modules, and the command's files in Slicer."""

import numpy as np
import qt
import slicer
import vtk
from in_scene import labels_on, new_segmentation
from scoring import GOOD, dice, read, truth
from user import FOLDER, screenshot, settle, wait_until, with_sample, with_sample_tracings
from without_panel import run_batch, run_command

TRUTH = truth()
LIVER = (
    "Segmentation category and type - 3D Slicer General Anatomy list~SCT^123037004^Anatomical Structure~"
    "SCT^10200004^Liver~^^~Anatomic codes - DICOM master list~^^~^^"
)


def sample():
    panel = with_sample("LabelFusion")
    return slicer.util.getNode("Phantom"), panel["library"].currentPath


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
    scan, library = sample()
    (FOLDER / "batch").mkdir()
    assert slicer.util.saveNode(scan, str(FOLDER / "batch" / "phantom_06.nii.gz"))
    (FOLDER / "batch" / "broken.nii.gz").write_text("not a scan")
    parameters = {"scans": str(FOLDER / "batch"), "atlases": library, "output": str(FOLDER / "out"), "preset": "fast"}
    node = slicer.cli.runSync(slicer.modules.atlasfusionsegment, None, parameters)
    assert node.GetStatusString() == "Completed with errors" and "broken.nii.gz" in node.GetErrorText()
    assert dice(read(FOLDER / "out" / "labels" / "phantom_06.nii.gz"), TRUTH) > GOOD


def step_combine_equals_the_panel():
    panel = with_sample_tracings()
    scan, inputs = slicer.util.getNode("Phantom"), slicer.util.getNodesByClass("vtkMRMLSegmentationNode")
    parameters = {f"segmentation{n}": node for n, node in enumerate(inputs, 1)}
    output = new_segmentation()
    run_batch("AtlasFusionCombine", **parameters, reference=scan, labels=output)
    assert np.array_equal(labels_on(output, scan), labels_on(panel.apply(), scan))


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
    assert dice(labels_on(output, scan), TRUTH) > GOOD
    assert output.GetSegmentation().GetNthSegment(0).GetName() == "Left ventricle"
    screenshot("batch")


def step_the_commands_seg_nrrd_opens_with_names_colours_and_terminology():
    with_sample_tracings()
    scan, drawn = slicer.util.getNode("Phantom"), slicer.util.getNode("Simulated tracing 1")
    segment = drawn.GetSegmentation().GetNthSegment(0)
    segment.SetName("Lébér: 50%")
    segment.SetTag("TerminologyEntry", LIVER)
    for node, path in ((scan, FOLDER / "own/images/a.nrrd"), (drawn, FOLDER / "own/labels/a.seg.nrrd")):
        path.parent.mkdir(parents=True)
        assert slicer.util.saveNode(node, str(path))
    path = FOLDER / "result.seg.nrrd"
    run_command(
        "segment",
        FOLDER / "own/images/a.nrrd",
        "--atlases",
        FOLDER / "own",
        "--registered",
        "--method",
        "vote",
        "--output",
        path,
    )
    opened = slicer.util.loadSegmentation(str(path))
    assert opened.GetSegmentation().GetNumberOfSegments() == 6
    for n in range(6):
        theirs, ours = (node.GetSegmentation().GetNthSegment(n) for node in (drawn, opened))
        assert ours.GetName() == theirs.GetName() and np.allclose(ours.GetColor(), theirs.GetColor(), atol=1e-3)
        masks = [
            slicer.util.arrayFromSegmentBinaryLabelmap(node, node.GetSegmentation().GetNthSegmentID(n), scan)
            for node in (drawn, opened)
        ]
        assert np.array_equal(*masks)
    text, entry = vtk.reference(""), slicer.vtkSlicerTerminologyEntry()
    opened.GetSegmentation().GetNthSegment(0).GetTag("TerminologyEntry", text)
    assert slicer.modules.terminologies.logic().DeserializeTerminologyEntry(str(text), entry)
    assert entry.GetTypeObject().GetCodeMeaning() == "Liver"
