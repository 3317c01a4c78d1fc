"""The LabelFusion panel, from a newcomer's first click on."""

import os
import shutil
import signal
import subprocess
from pathlib import Path
from unittest import mock

import numpy as np
import qt
import slicer
from in_scene import data_nodes, in_slices, labels_on, under_the_crosshair
from scoring import GOOD, SPACING, dice, read, truth
from user import (
    FOLDER,
    Panel,
    answering,
    new_scene,
    reopen_scene,
    screenshot,
    wait_until,
    with_sample,
    with_sample_tracings,
)
from without_panel import console_example, run_batch

from LabelFusionLib.scene import packages
from LabelFusionLib.scene.sample import sample_library

TRUTH = truth()


def lacking(*names):
    """As in a Slicer that lacks these packages, and has not offered them yet."""
    slicer.app.revisionUserSettings().remove("AtlasFusion/PackagesOffered")
    return mock.patch.object(packages, "missing_packages", return_value=dict.fromkeys(names, packages.ABSENT))


def quick_panel():
    panel = with_sample("LabelFusion")
    panel.pick("options.preset", "Fast")
    return panel


def living(group):
    listing = subprocess.run(["ps", "-A", "-o", "pgid=,stat="], capture_output=True, text=True, check=True).stdout
    return [line for line in listing.splitlines() if line.split()[0] == str(group) and "Z" not in line]


def started(panel):
    """Press Apply, and wait until the worker is at it."""
    panel.press("apply")
    task = panel.widget.runner.task
    wait_until(lambda: task.worker.step != "Starting")
    return task.worker.process.pid, task.folder


def step_sample_data_and_apply_with_the_packages_declined():
    panel = with_sample("LabelFusion")
    assert len(panel.column("library_atlases", 0)) == 5
    with lacking("numba"), answering("Go on without") as asked:
        panel.press("apply")
    assert "numba" in asked[0]
    assert panel["apply"].text == "Cancel" and panel["progress"].visible
    wait_until(lambda: panel["progress"].value > 0)
    screenshot("running")
    panel.finish()
    assert dice(labels_on(panel.result, slicer.util.getNode("Phantom")), TRUTH) > GOOD
    assert panel.column("result.0", 1)[0] == "Left ventricle"


def step_result_buttons():
    panel = Panel("LabelFusion")
    red, result = slicer.app.layoutManager().sliceWidget("Red"), panel.result
    panel.press("show_3d")
    assert result.GetClosedSurfaceInternalRepresentation("Segment_4").GetNumberOfPoints() > 0
    panel.press("confidence")
    confidence = in_slices("Foreground")
    assert confidence.GetName() == "Phantom segmentation confidence"
    places = set()
    for _ in range(3):
        panel.press("least_certain")
        place = slicer.util.getNode("Crosshair").GetCrosshairRAS()
        assert under_the_crosshair(confidence) < 0.9
        assert abs(red.sliceLogic().GetSliceOffset() - place[2]) < 0.01
        places.add(place)
    assert len(places) == 3
    panel.press("confidence")
    assert in_slices("Foreground") is None


def step_showing_a_result_pans_only_the_views_that_would_miss_it():
    panel, red = Panel("LabelFusion"), slicer.app.layoutManager().sliceWidget("Red").mrmlSliceNode()
    for aside, pans in ((0, False), (1000, True)):
        red.JumpSliceByCentering(aside, 0, 0)
        panel.widget.results.show(panel.result)
        assert (red.GetSliceToRAS().GetElement(0, 3) != aside) == pans


def step_correct_in_segment_editor_and_add_to_a_library():
    panel, scan = Panel("LabelFusion"), slicer.util.getNode("Phantom")
    before = panel.volume(0)
    panel.edit_result()
    assert panel.volume(0) == before + 8 * SPACING**3

    shutil.copytree(panel["library"].currentPath, FOLDER / "mine")
    panel["library"].currentPath = str(FOLDER / "mine")
    with answering("OK"):
        panel.press("add_to_library")
    panel.finish()
    assert "Phantom" in panel.column("library_atlases", 0), panel["status"].text
    added = read(*(FOLDER / "mine" / "labels").glob("Phantom.*"))
    assert np.array_equal(added, labels_on(panel.result, scan))
    assert new_scene("LabelFusion")["library"].currentPath == str(FOLDER / "mine"), "the last library is remembered"


def step_settings_and_result_survive_saving_the_scene():
    panel = quick_panel()
    panel["options.patch_radius"].value = 1
    panel.untick("library_atlases", 3, 4)
    labels, notes = labels_on(panel.apply(), slicer.util.getNode("Phantom")), panel["result.notes"].text
    reopen_scene("LabelFusion")
    assert (panel["options.preset"].currentText, panel["options.patch_radius"].value) == ("Fast", 1)
    assert panel["library_atlases"].item(3, 0).checkState() == qt.Qt.Unchecked
    assert panel["apply"].enabled and panel["least_certain"].enabled and panel["result.notes"].text == notes
    assert np.array_equal(labels_on(panel.result, panel["scan"].currentNode()), labels)
    panel["Advanced"].collapsed = False
    screenshot("advanced")
    panel["Advanced"].collapsed = True


def step_cancel_ends_every_process_and_changes_nothing():
    panel = quick_panel()
    before, (group, folder) = data_nodes(), started(panel)
    panel["apply"].click()
    wait_until(lambda: not living(group))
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
    panel = with_sample_tracings()
    panel.pick("mode", "Segment a scan from atlases")
    atlas = slicer.util.getNode("Simulated tracing 1")
    scan = slicer.util.loadVolume(str(sample_library() / "images" / "phantom_01.nrrd"))
    wanted = truth(1)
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
    labels, middle = labels_on(output, scan), wanted.shape[2] // 2
    wanted[:, :, :middle] = 0
    assert not labels[:, :, :middle].any() and dice(labels, wanted * np.isin(wanted, (4, 10, 17))) > 0.65
    screenshot("scene_atlases")

    region.SetCenter(bounds[1], bounds[2:4].mean(), bounds[4:].mean())
    panel.apply()
    both = labels_on(output, scan)
    assert np.array_equal(both[:, :, middle + 1 :], labels[:, :, middle + 1 :]) and both[:, :, :middle].any()
    screenshot("region_redone")
    panel.press("undo")
    assert np.array_equal(labels_on(output, scan), labels) and not panel["undo"].visible


def step_a_failed_installation_falls_back():
    panel, offline = quick_panel(), {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(FOLDER), "PIP_CONFIG_FILE": os.devnull}
    panel.untick("library_atlases", 3, 4)
    with lacking("numba", "nibabel"), mock.patch.dict(os.environ, offline), answering("Install"):
        panel.apply()
    assert "numba, nibabel could not be installed" in panel["status"].text


def step_train_a_model_and_correct_with_it_as_the_batch_modules_do():
    panel, scan = quick_panel(), slicer.util.getNode("Phantom")
    panel.untick("library_atlases", 2, 3, 4)
    assert not panel["train"].enabled
    panel.copy_library(FOLDER / "three")
    panel["model"].currentPath = str(FOLDER / "none.npz")
    assert "There is no model file" in panel["status"].text and not panel["apply"].enabled
    panel["model"].currentPath = ""
    assert panel["apply"].enabled, "the model is optional"
    with answering(FOLDER / "model"):
        panel.press("train")
    panel.finish()
    assert "saved as model.npz" in panel["status"].text, panel["status"].text
    assert panel["model"].currentPath == str(FOLDER / "model.npz")
    screenshot("trained")
    labels = labels_on(panel.apply(), scan)
    assert "learned model" in panel["result.notes"].text and dice(labels, TRUTH) > GOOD
    panel.pick("options.preset", "Standard")
    assert "other fusion settings" in panel.run()

    shared, output = {"atlases": FOLDER / "three", "preset": "fast"}, FOLDER / "corrected"
    run_batch("AtlasFusionTrain", **shared, output=FOLDER / "batch.npz")
    run_batch("AtlasFusionSegment", **shared, scan=scan, model=FOLDER / "batch.npz", output=output)
    assert np.array_equal(read(next(output.glob("labels/*"))), labels)


def step_validate_the_library_and_save_the_report():
    panel = quick_panel()
    panel.untick("library_atlases", 3, 4)
    panel.run("validate")
    assert all(float(score) > 0.75 for score in panel.column("result.0", 2)) and panel["result.0"].rowCount == 6
    assert sorted(panel.column("result.1", 0)) == ["phantom_01", "phantom_02", "phantom_03"]
    screenshot("validate")
    assert "The Dice to expect" in panel.saved_report("result")


def step_prepare_the_library():
    panel = quick_panel()
    panel.untick("library_atlases", 0, 1, 2)
    before = set(Path(os.environ["ATLASFUSION_CACHE"]).glob("libraries/*"))
    assert panel.run("prepare") == "The atlases are prepared."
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
    assert dice(labels_on(names["segmentation"], slicer.util.getNode("Phantom")), TRUTH) > GOOD
