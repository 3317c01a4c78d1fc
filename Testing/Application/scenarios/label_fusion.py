"""The LabelFusion panel, from a newcomer's first click on."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

IMPORTED_AT_START = [name for name in sys.modules if name.startswith(("atlasfusion.geometry", "SimpleITK", "numba"))]

import numpy as np  # noqa: E402
import qt  # noqa: E402
import SimpleITK as sitk  # noqa: E402
import slicer  # noqa: E402
from user import (  # noqa: E402
    FOLDER,
    Panel,
    answering,
    console_example,
    data_nodes,
    dice,
    labels_on,
    new_scene,
    screenshot,
    settle,
    wait_until,
)

from atlasfusion.phantom import phantom  # noqa: E402
from LabelFusionLib.scene import packages  # noqa: E402

TRUTH = sitk.GetArrayFromImage(phantom(6)[1])


def quick_panel():
    panel = new_scene("LabelFusion")
    panel.press("sample")
    panel.pick("options.preset", "Fast")
    return panel


def living(group):
    listing = subprocess.run(["ps", "-A", "-o", "pgid=,stat="], capture_output=True, text=True, check=True).stdout
    return [line for line in listing.splitlines() if line.split()[0] == str(group) and "Z" not in line]


def started(panel):
    """Press Apply, and wait until the worker has children."""
    panel.press("apply")
    task = panel.widget.runner.task
    wait_until(lambda: len(living(task.worker.pid)) > 1)
    return task.worker.pid, task.folder


def step_start_up_imports_no_numerics():
    assert not IMPORTED_AT_START
    assert slicer.modules.labelfusion.categories == ("Segmentation",)


def step_disabled_apply_says_what_is_missing():
    panel = Panel("LabelFusion")
    assert not panel["apply"].enabled and "Choose the scan" in panel["status"].text
    screenshot("empty")


def step_sample_data_and_apply_without_the_packages():
    panel = Panel("LabelFusion")
    panel.press("sample")
    assert len(panel.column("library_atlases", 0)) == 5
    with answering(*["Go on without"] * bool(packages.missing_packages())) as asked:
        panel.press("apply")
    assert all(name in "".join(asked) for name in packages.missing_packages())
    assert panel["apply"].text == "Cancel" and panel["progress"].visible
    wait_until(lambda: "left" in panel["status"].text and panel["progress"].value > 0)
    screenshot("running")
    panel.finish()
    assert dice(labels_on(panel.result, slicer.util.getNode("Phantom")), TRUTH) > 0.93
    assert panel.column("result.0", 1)[0] == "Left ventricle"
    assert all(name in panel["result.notes"].text for name in packages.missing_packages())


def step_result_buttons():
    panel = Panel("LabelFusion")
    red, result = slicer.app.layoutManager().sliceWidget("Red"), panel.result
    panel.press("show_3d")
    assert result.GetClosedSurfaceInternalRepresentation("Segment_4").GetNumberOfPoints() > 0
    screenshot("LabelFusion")
    panel.press("confidence")
    confidence = red.sliceLogic().GetForegroundLayer().GetVolumeNode()
    assert confidence.GetName() == "Phantom segmentation confidence"
    to_index, places = slicer.util.vtkMatrixFromArray(np.eye(4)), set()
    confidence.GetRASToIJKMatrix(to_index)
    for _ in range(3):
        panel.press("least_certain")
        place = slicer.util.getNode("Crosshair").GetCrosshairRAS()
        i, j, k, _ = np.round(to_index.MultiplyPoint([*place, 1])).astype(int)
        assert slicer.util.arrayFromVolume(confidence)[k, j, i] < 0.9
        assert abs(red.sliceLogic().GetSliceOffset() - place[2]) < 0.01
        places.add(place)
    assert len(places) == 3
    screenshot("confidence")
    panel.press("confidence")
    assert red.sliceLogic().GetForegroundLayer().GetVolumeNode() is None


def step_correct_in_segment_editor_and_add_to_a_library():
    panel, scan = Panel("LabelFusion"), slicer.util.getNode("Phantom")
    before = float(panel.column("result.0", 2)[0])
    panel.press("edit")
    assert slicer.util.getModuleWidget("SegmentEditor").editor.segmentationNode() is panel.result
    drawn = slicer.util.arrayFromSegmentBinaryLabelmap(panel.result, "Segment_4", scan)
    drawn[2:4, 2:4, 2:4] = 1
    slicer.util.updateSegmentBinaryLabelmapFromArray(drawn, panel.result, "Segment_4", scan)
    panel = Panel("LabelFusion")
    assert float(panel.column("result.0", 2)[0]) == before + 8 * 8

    shutil.copytree(panel["library"].currentPath, FOLDER / "mine")
    panel["library"].currentPath = str(FOLDER / "mine")
    with answering("OK"):
        panel.press("add_to_library")
    panel.finish()
    assert "Phantom" in panel.column("library_atlases", 0), panel["status"].text
    added = sitk.GetArrayFromImage(sitk.ReadImage(str(FOLDER / "mine" / "labels" / "Phantom.nii.gz")))
    assert np.array_equal(added, labels_on(panel.result, scan))
    assert new_scene("LabelFusion")["library"].currentPath == str(FOLDER / "mine"), "the last library is remembered"


def step_settings_and_result_survive_saving_the_scene():
    panel = quick_panel()
    panel["options.patch_radius"].value = 1
    panel["library_atlases"].item(1, 0).setCheckState(qt.Qt.Unchecked)
    first, second = panel.apply(), panel.apply()
    assert first is not second and first.GetSegmentation().GetNumberOfSegments() == 6
    labels, notes = labels_on(second, slicer.util.getNode("Phantom")), panel["result.notes"].text
    assert slicer.util.saveScene(str(FOLDER / "scene.mrb"))
    assert not new_scene("LabelFusion")["Result"].visible
    slicer.util.loadScene(str(FOLDER / "scene.mrb"))
    settle()
    assert (panel["options.preset"].currentText, panel["options.patch_radius"].value) == ("Fast", 1)
    assert panel["library_atlases"].item(1, 0).checkState() == qt.Qt.Unchecked
    assert panel["apply"].enabled and panel["least_certain"].enabled and panel["result.notes"].text == notes
    assert np.array_equal(labels_on(panel.result, panel["scan"].currentNode()), labels)
    panel["Advanced"].collapsed = False
    screenshot("advanced")
    panel["Advanced"].collapsed = True


def step_cancel_ends_every_process_and_changes_nothing():
    panel = quick_panel()
    before, (group, folder) = data_nodes(), started(panel)
    start = time.monotonic()
    panel["apply"].click()
    wait_until(lambda: not living(group))
    assert time.monotonic() - start < 2
    assert data_nodes() == before and not folder.exists() and panel["status"].text == "Cancelled."


def step_a_killed_worker_gives_a_message_and_the_log():
    panel = quick_panel()
    for kill, words in ((signal.SIGSEGV, "crashed"), (signal.SIGKILL, "memory")):
        before, (group, _) = data_nodes(), started(panel)
        os.kill(group, kill)
        panel.finish()
        assert words in panel["status"].text and data_nodes() == before and not living(group)
        if kill == signal.SIGSEGV:
            with answering("OK"):
                panel.press("log")


def step_deleting_the_scan_or_closing_the_scene_in_mid_run():
    panel = quick_panel()
    slicer.mrmlScene.AddNewNodeByClass("vtkMRMLScalarVolumeNode", "Another")
    group, _ = started(panel)
    slicer.mrmlScene.RemoveNode(slicer.util.getNode("Phantom"))
    panel.finish()
    assert "Phantom was removed" in panel["status"].text and not living(group)
    assert panel["scan"].currentNode() is None, "no other scan takes its place"
    group, folder = started(quick_panel())
    new_scene("LabelFusion")
    wait_until(lambda: not living(group), 2)
    assert not data_nodes() and not folder.exists()


def step_atlases_from_the_scene_with_a_region_and_a_chosen_output():
    panel = quick_panel()
    atlas = panel.apply()
    scan = slicer.util.loadVolume(str(Path(panel["library"].currentPath, "images", "phantom_01.nii.gz")))
    truth = sitk.GetArrayFromImage(phantom(1)[1])
    panel.pick("atlas_source", "Scans and segmentations in the scene")
    assert "Add an atlas" in panel["status"].text
    panel.pick("atlases.0", "Phantom")
    panel.pick("atlases.1", atlas.GetName())
    panel.press("atlases.add")
    panel.pick("scan", "phantom_01")
    panel.pick("output", atlas.GetName())
    assert "both an input and the output" in panel["status"].text
    output = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode", "Mine")
    panel.pick("output", "Mine")
    bounds, region = np.zeros(6), slicer.mrmlScene.AddNewNodeByClass("vtkMRMLMarkupsROINode", "Left half")
    scan.GetRASBounds(bounds)
    region.SetCenter(bounds[0], bounds[2:4].mean(), bounds[4:].mean())
    region.SetSize(bounds[1] - bounds[0], 400, 400)
    panel.pick("region", "Left half")
    assert panel.apply() is output
    truth[:, :, :30] = 0
    labels = labels_on(output, scan)
    assert not labels[:, :, :30].any() and dice(labels, truth * np.isin(truth, (4, 10, 17))) > 0.85
    screenshot("scene_atlases")


def step_a_failed_installation_falls_back():
    panel, calls, real = quick_panel(), [], slicer.util.pip_install

    def offline(arguments):
        calls.append(arguments)
        raise subprocess.CalledProcessError(1, "pip")

    slicer.app.revisionUserSettings().remove("AtlasFusion/PackagesOffered")
    slicer.util.pip_install = offline
    try:
        with answering(*["Install"] * bool(packages.missing_packages())):
            panel.apply()
    finally:
        slicer.util.pip_install = real
    assert [call[0] for call in calls] == packages.missing_packages()
    assert ("could not be installed" in panel["status"].text) == bool(calls)


def step_validate_the_library_and_save_the_report():
    panel = quick_panel()
    for row in (3, 4):
        panel["library_atlases"].item(row, 0).setCheckState(qt.Qt.Unchecked)
    panel.press("validate")
    panel.finish()
    assert all(float(score) > 0.85 for score in panel.column("result.0", 2)) and panel["result.0"].rowCount == 6
    assert sorted(panel.column("result.1", 0)) == ["phantom_01", "phantom_02", "phantom_03"]
    screenshot("validate")
    with answering(FOLDER / "validation.html"):
        panel.press("result.report")
    assert "The Dice to expect" in (FOLDER / "validation.html").read_text()


def step_prepare_the_library():
    panel = quick_panel()
    for row in (0, 1, 2):
        panel["library_atlases"].item(row, 0).setCheckState(qt.Qt.Unchecked)
    before = set(Path(os.environ["ATLASFUSION_CACHE"]).glob("libraries/*"))
    panel.press("prepare")
    panel.finish()
    assert panel["status"].text == "The atlases are prepared."
    assert len(set(Path(os.environ["ATLASFUSION_CACHE"]).glob("libraries/*")) - before) == 1


def step_combine_segmentations():
    panel = new_scene("LabelFusion")
    panel.pick("mode", "Combine segmentations")
    assert "at least two" in panel["status"].text
    panel.press("sample")
    scan, inputs = slicer.util.getNode("Phantom"), slicer.util.getNodesByClass("vtkMRMLSegmentationNode")
    best_input = max(dice(labels_on(node, scan), TRUTH) for node in inputs)
    assert dice(labels_on(panel.apply(), scan), TRUTH) > best_input
    assert panel["result.1"].rowCount == 3 * 6 and panel["confidence"].text == "Show disagreement"
    panel["result.tables"].currentIndex = 1
    panel.press("confidence")
    screenshot("Combine")
    panel["inputs"].item(0, 1).setText("heavy")
    assert "positive number" in panel["status"].text
    panel["inputs"].item(0, 1).setText("5")
    panel.pick("combine_options.method", "Majority voting")
    assert np.array_equal(labels_on(panel.apply(), scan), labels_on(inputs[0], scan))


def step_the_console_example():
    library = quick_panel()["library"].currentPath
    names = console_example("label-fusion.md", **{"MRHead": "Phantom", "/data/library": library})
    assert dice(labels_on(names["segmentation"], slicer.util.getNode("Phantom")), TRUTH) > 0.93


def step_reload_and_test():
    Panel("LabelFusion").widget.onReload()
    slicer.selfTests["LabelFusion"](msec=1)
    assert Panel("LabelFusion")["apply"].enabled
