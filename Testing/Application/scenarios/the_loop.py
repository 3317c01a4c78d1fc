"""From ten untraced hearts in ATLASFUSION_DATA to a saved table, on a laptop, with real clicks and no typing.

The published labels stand in for the user's drawing.
"""

import csv
import os
import shutil
from pathlib import Path

import numpy as np
import qt
import SimpleITK as sitk
import slicer
from in_scene import in_slices, overlays
from mouse import LAPTOP, click, controls_in_sight, picture, press, wholly_in_sight
from scoring import dice, read
from user import FOLDER, Panel, answering, forget_libraries, new_scene, paused, settle, wait_until

HEARTS = Path(os.environ["ATLASFUSION_DATA"], "heart", "tuning")
SCANS = FOLDER / "hearts"
NAMES = ["Right ventricle", "Myocardium", "Left ventricle"]
seen = {}


def laptop():
    assert slicer.util.selectedModule() == "LabelFusion"
    return Panel("LabelFusion", LAPTOP)


def published(name):
    return read(HEARTS / "labels" / f"{name}.nii.gz")


def drawn(node):
    keys = node.GetSegmentation().GetSegmentIDs()
    masks = [slicer.util.arrayFromSegmentBinaryLabelmap(node, key, in_slices()) > 0 for key in keys]
    return sum(value * mask for value, mask in enumerate(masks, 1))


def paste(node, slices):
    labels = drawn(node)
    labels[slices] = published(in_slices().GetName())[slices]
    for value, key in enumerate(node.GetSegmentation().GetSegmentIDs(), 1):
        slicer.util.updateSegmentBinaryLabelmapFromArray(np.uint8(labels == value), node, key, in_slices())
    return labels


def table(path):
    with path.open(encoding="utf-8-sig") as file:
        return {row["scan"].removesuffix(".nii.gz"): row for row in csv.DictReader(file)}


def step_the_panel_picks_the_first_scan_to_trace():
    SCANS.mkdir()
    for path in sorted((HEARTS / "images").iterdir())[:10]:
        shutil.copy(path, SCANS)
    forget_libraries()
    new_scene("GroupwiseSeg")
    slicer.util.mainWindow().resize(*LAPTOP)
    panel = Panel("LabelFusion", LAPTOP)
    assert [panel.state(step) for step in panel.widget.steps] == ["none yet", "no scan yet", "no results yet"]
    picture("loop_nothing")
    with answering(SCANS):
        press("trace", panel)
    wait_until(lambda: not panel.widget.runner.busy)
    settle()
    assert panel["editor"].visible and panel["editor"].sourceVolumeNode() is in_slices(), panel.said
    assert panel["editor"].activeEffect().name == "Paint" and panel.state("Segment") == "10 scans in hearts"
    picture("loop_tracing")


def step_a_few_slices_are_completed_and_become_the_first_example():
    panel = laptop()
    tracing, name = panel["editor"].segmentationNode(), in_slices().GetName()
    for _ in NAMES[1:]:
        press("AddSegmentButton", panel)
    for number, structure in enumerate(NAMES):
        tracing.GetSegmentation().GetNthSegment(number).SetName(structure)
    slices = np.flatnonzero(published(name).any(axis=(1, 2)))
    sparse = paste(tracing, [*slices[::3], slices[-1]])
    press("trace.back", panel)
    press("Segment", panel)
    press("Examples", panel)
    press("trace", panel)
    assert panel["editor"].segmentationNode() is tracing and np.array_equal(drawn(tracing), sparse)
    press("Complete tracing", panel)
    press("complete.preview", panel)
    wait_until(lambda: panel["complete.apply"].enabled)
    picture("loop_completing")
    press("trace.add", panel)
    assert "preview" in panel["status"].text and panel.state("Examples") == "none yet"
    press("complete.apply", panel)
    assert dice(drawn(tracing), published(name)) > dice(sparse, published(name)) + 0.15
    press("trace.add", panel)
    assert panel.state("Examples").startswith("1 example"), panel.said
    assert wholly_in_sight(panel["apply"]) and len(controls_in_sight(panel["Segment.page"])) <= 1 + 6
    seen["traced"] = name
    picture("loop_segment")


def step_a_correction_is_made_while_the_run_goes_on():
    panel = laptop()
    click(panel["apply"])
    worker = panel.widget.runner.task.worker
    wait_until(lambda: panel["accept"].visible and panel["accept"].enabled and in_slices().GetName() != seen["traced"])
    with paused(worker):
        assert panel.widget.runner.busy and overlays() == [panel.result] and "/" not in panel["status"].text
        picture("loop_running")
        press("correct", panel)
        seen["corrected"], node = in_slices().GetName(), panel.result
        seen["labels"] = paste(node, slice(None))
        picture("loop_correcting")
    panel.finish()
    assert panel["editor"].segmentationNode() is node and np.array_equal(drawn(node), seen["labels"])
    assert all(wholly_in_sight(panel[name]) for name in ("Paint", "Complete tracing", "UndoButton", "accept"))
    press("correct", panel)
    wait_until(lambda: panel["check.best"].visible)
    picture("loop_advice")
    assert "best next example is patient" in panel["check.advice"].text and "outlines" not in panel["verdict"].text
    press("add_to_examples", panel)
    press("accept", panel)
    assert panel.state("Examples").startswith("2 examples") and in_slices().GetName() != seen["corrected"], panel.said
    picture("loop_grown")


def step_the_unchecked_scans_are_redone_and_the_table_is_saved():
    panel = laptop()
    (study,) = FOLDER.glob("hearts segmented*")

    def mean_dice():
        others = set(table(study / "summary.csv")) - {seen["traced"], seen["corrected"]}
        return np.mean([dice(read(study / "labels" / f"{name}.nii.gz"), published(name)) for name in others])

    before = mean_dice(), (study / "volumes.csv").read_text("utf-8")
    press("redo", panel)
    panel.finish()
    assert mean_dice() > 0.6 and "1 atlas" in before[1] and "2 atlases" in (study / "volumes.csv").read_text("utf-8")
    wait_until(lambda: "expected Dice 0." in panel.state("Examples"), 30)  # once the results have been listed
    assert not panel["redo"].visible
    press("all_slices", panel)
    sheet = slicer.util.findChild(slicer.util.mainWindow(), "sheet")
    wait_until(lambda: sheet.pixmap and not sheet.pixmap.isNull(), 30)
    picture("loop_all_slices")
    offsets = set()
    for point in (qt.QPoint(5, 5), qt.QPoint(sheet.pixmap.width() - 5, 5)):
        click(sheet, point)
        offsets.add(slicer.app.layoutManager().sliceWidget("Red").sliceLogic().GetSliceOffset())
    assert len(offsets) == 2
    press("all_slices", panel)
    while panel.state("Check") != "10 of 10 checked":
        press("accept", panel)
    with answering(None):
        press("save_table", panel)
    picture("loop_saved")
    rows = table(next(FOLDER.glob("hearts segmented*.csv")))
    assert len(rows) == 10 and sorted(row["review"] for row in rows.values()) == ["accepted"] * 9 + ["corrected"]
    millilitres = (
        np.sum(seen["labels"] == 3) * np.prod(sitk.ReadImage(SCANS / f"{seen['corrected']}.nii.gz").GetSpacing()) / 1000
    )
    assert abs(float(rows[seen["corrected"]]["Left ventricle mL"]) / millilitres - 1) < 0.001
    assert not slicer.util.mainWindow().height > LAPTOP[1]


def step_the_queue_shows_eight_rows_on_a_desktop_screen():
    queue = Panel("LabelFusion", (1600, 1000)).table("Scans")
    queue.scrollToTop()
    slicer.util.findChild(slicer.util.mainWindow(), "DataProbeCollapsibleWidget").collapsed = False
    settle()
    picture("loop_desktop")
    assert queue.viewport().visibleRegion().boundingRect().contains(queue.visualItemRect(queue.item(7, 0)))
    forget_libraries()
