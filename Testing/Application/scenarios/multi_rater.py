"""The MultiRater panel and its batch modules."""

import numpy as np
import qt
import SimpleITK as sitk
import slicer
from in_scene import chart, in_slices, labels_on, overlays, under_the_crosshair
from scoring import dice, read
from user import FOLDER, Panel, answering, reopen_scene, screenshot, with_sample, with_sample_tracings
from without_panel import console_example, run_batch

from atlasfusion.phantom import simulated_rater
from LabelFusionLib.scene.sample import sample_truth

RATERS = [f"{name} (simulated)" for name in ("Generous", "Shifted", "Tight")]
LIBRARY, MODEL = FOLDER / "raters", FOLDER / "raters.npz"


def outline(rater):
    return slicer.util.getNode(f"Phantom as {rater}")


def traced_by(rater):
    return sitk.GetArrayFromImage(simulated_rater(sample_truth(), rater.split()[0], seed=0))


def step_compare_the_raters():
    panel = with_sample("MultiRater")
    assert panel.column("library_atlases", 1) == [", ".join(RATERS)] * 5
    panel.run()
    overlaps, biases = (panel["tables"].tabText(index) for index in (0, 1))
    assert panel.table(overlaps).rowCount == 6 * 3 and all(0.3 < float(d) < 1 for d in panel.column(overlaps, "Dice"))
    bias = dict(zip(panel.column(biases, "Rater"), map(float, panel.column(biases, "Bias (%)")), strict=True))
    assert bias[RATERS[0]] > 0 > bias[RATERS[2]]
    panel.choose("plots", title := f"All structures: {RATERS[0]} less {RATERS[1]}")
    assert chart().GetTitle() == title
    screenshot("agreement")
    assert "ICC of volumes" in panel.saved_report("Report of the tables")


def step_train_and_segment():
    panel, scan = Panel("MultiRater"), slicer.util.getNode("Phantom")
    panel.copy_library(LIBRARY)
    panel.pick("step", "Segment a scan as each")
    assert "the task that trains one" in panel.said and not panel["apply"].enabled
    panel.pick("step", "Train on their tracings")
    panel["new_model"].currentPath = "raters"
    assert "Choose a folder and a name" in panel.said and not panel["apply"].enabled
    panel["new_model"].currentPath = str(MODEL.with_suffix(""))
    panel.cancel_changes_nothing(lambda task: task.worker.fraction > 0)
    assert not MODEL.exists()
    screenshot("raters_train")
    assert "saved as raters.npz" in panel.run()
    assert panel["step"].currentText == "Segment a scan as each" and panel["model"].currentPath == str(MODEL)
    consensus = panel.apply()
    assert in_slices() is scan and panel["outlines"].visible
    for rater in RATERS:
        scores = {other: dice(labels_on(outline(rater), scan), traced_by(other)) for other in RATERS}
        assert max(scores, key=scores.get) == rater and scores[rater] > 0.7, scores
    assert overlays() == [consensus, *map(outline, RATERS)] and panel["outlines"].rowCount == 3
    generous, _, tight = (np.count_nonzero(labels_on(outline(rater), scan)) for rater in RATERS)
    assert generous > np.count_nonzero(labels_on(consensus, scan)) > tight
    panel.table("Volumes by rater")
    screenshot("MultiRater")


def step_outlines_and_maps_can_be_switched():
    panel = Panel("MultiRater")
    panel.untick("outlines", 1)
    assert overlays() == [panel.result, outline(RATERS[0]), outline(RATERS[2])]
    panel.press("confidence")
    panel.press("disagreement")
    assert "disagreement" in in_slices("Foreground").GetName() and not panel["confidence"].checked
    assert panel.result.GetDisplayNode().GetVisibility2DOutline()
    screenshot("disagreement")
    panel.press("doubt")
    assert under_the_crosshair(in_slices("Foreground")) > 0
    panel.press("disagreement")
    assert in_slices("Foreground") is None and panel.result.GetDisplayNode().GetVisibility2DFill()


def step_a_model_is_not_replaced_unasked():
    panel, before = Panel("MultiRater"), MODEL.stat().st_mtime_ns
    panel.pick("step", "Train on their tracings")
    with answering("Cancel") as asked:
        panel.run()
    assert MODEL.name in asked[0] and MODEL.stat().st_mtime_ns == before
    panel.pick("step", "Segment a scan as each")


def step_the_result_survives_saving_the_scene_and_an_edit_is_warned_of():
    expected = labels_on(outline(RATERS[0]), slicer.util.getNode("Phantom"))
    panel, scan = reopen_scene("MultiRater"), slicer.util.getNode("Phantom")
    assert np.array_equal(labels_on(outline(RATERS[0]), scan), expected) and panel["disagreement"].enabled
    assert panel["outlines"].item(1, 0).checkState() == qt.Qt.Unchecked and "Edited" not in panel["warnings"].text
    assert len({tuple(outline(rater).GetDisplayNode().GetSegmentColor("Segment_4")) for rater in RATERS}) == 3
    panel.edit_result()
    assert "Edited since the run: Phantom consensus." in panel.table("Notes").plainText


def step_the_batch_modules_give_the_same_voxels():
    scan, model, output = slicer.util.getNode("Phantom"), FOLDER / "batch raters.npz", FOLDER / "as raters"
    assert slicer.util.exportNode(scan, str(FOLDER / "phantom.nrrd"))
    run_batch("AtlasFusionRatersAgreement", atlases=LIBRARY, output=FOLDER / "agreement")
    assert RATERS[2] in (FOLDER / "agreement" / "overlap.csv").read_text("utf-8")
    run_batch("AtlasFusionRatersTrain", atlases=LIBRARY, output=model)
    run_batch("AtlasFusionRatersSegment", scan=FOLDER / "phantom.nrrd", atlases=LIBRARY, model=model, output=output)
    for rater in RATERS:
        assert np.array_equal(read(output / "labels" / rater / "phantom.nrrd"), labels_on(outline(rater), scan))


def step_the_console_example():
    scan = slicer.util.getNode("Phantom")
    replacements = {"MRHead": "Phantom", "/data/raters": LIBRARY, "/data/raters.npz": FOLDER / "console.npz"}
    names = console_example("raters.md", **replacements)
    assert list(names["segmentations"]) == ["consensus", *RATERS] and names["tables"]["icc"].GetNumberOfRows() == 6
    assert np.array_equal(labels_on(names["segmentations"][RATERS[0]], scan), labels_on(outline(RATERS[0]), scan))


def step_tracings_from_the_scene():
    with_sample_tracings()
    panel = Panel("MultiRater")
    panel.pick("atlas_source", "Scans and segmentations in the scene")
    panel.pick("atlases.0", "Phantom")
    for number in (1, 2, 3):
        panel.pick("atlases.1", f"Simulated tracing {number}")
        panel.press("atlases.add")
    assert "Name the rater of Simulated tracing 1" in panel.said
    for row, rater in enumerate(("A/1", "A /2", "B")):
        panel["atlases"].item(row, 2).setText(rater)
    message = panel.run()
    overlaps = panel["tables"].tabText(0)
    assert set(panel.column(overlaps, "Kind")) == {"intra", "inter"}, message
    assert set(panel.column(overlaps, "Other rater")) == {"A", "B"}
    screenshot("scene_tracings")
