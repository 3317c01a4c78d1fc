"""The GroupwiseSeg panel and its batch modules."""

import csv

import numpy as np
import SimpleITK as sitk
import slicer
from in_scene import chart, in_slices, labels_on, overlays, shown_labels
from scoring import GOOD, SPACING, dice, read, truth
from user import FOLDER, Panel, answering, new_scene, reopen_scene, screenshot, settle, with_sample
from without_panel import console_example, run_batch

from atlasfusion.phantom import phantom

SEEDS = (6, 7, 8, 9)
TRUTHS = [truth(seed) for seed in SEEDS]


def click_case(panel, row):
    """Gives the labels that the slice views then show."""
    panel["cohort.0"].setCurrentCell(row, 0)
    settle()
    return shown_labels()


def write_cohort(count=2):
    (folder := FOLDER / f"{count} scans").mkdir(exist_ok=True)
    for seed in SEEDS[:count]:
        sitk.WriteImage(phantom(seed, SPACING)[0], str(folder / f"p{seed}.nii.gz"))
    return str(folder)


def volumes_in(study):
    with (study / "volumes.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def step_sample_data_apply_and_click_through_the_cases():
    panel = with_sample("GroupwiseSeg")
    panel.apply()
    assert panel.column("cohort.0", 0) == ["Phantom", "Phantom_1", "Phantom_2", "Phantom_3"]
    for row in (2, 1):
        assert dice(click_case(panel, row), TRUTHS[row]) > GOOD
    assert chart().GetTitle() == "Convergence" and chart().GetNthPlotSeriesNode(0).GetTableNode().GetNumberOfRows()
    panel.screenshot_of_results()


def step_the_cohort_survives_saving_the_scene():
    panel = reopen_scene("GroupwiseSeg")
    assert (
        panel["apply"].enabled and dice(click_case(panel, 3), TRUTHS[3]) > GOOD and not panel["cohort.warnings"].visible
    )
    panel.edit_result()
    assert panel.column("cohort.0", "Review") == ["", "", "", "corrected"]


def step_a_cohort_in_the_scene_is_reviewed_and_the_scene_keeps_that():
    panel = Panel("GroupwiseSeg")
    panel.press("review")
    for name in ("review.reject", "review.accept"):
        panel.press(name)
    screenshot("review_in_scene")
    panel = reopen_scene("GroupwiseSeg")
    assert panel["review.progress"].text == "3 of 4 reviewed: 1 accepted, 1 corrected, 1 rejected."
    with answering(FOLDER / "reviewed.csv"):
        panel.press("review.volumes")
    assert (FOLDER / "reviewed.csv").read_text("utf-8").count(",rejected") == 6


def step_a_review_in_the_scene_outlives_suggestions_another_panel_and_apply():
    panel = Panel("GroupwiseSeg")
    progress, volumes = panel["review.progress"].text, panel.column("cohort.0", "Total (mL)")
    panel.run("suggest")
    assert Panel("LabelFusion")["review.progress"].text == progress
    panel = Panel("GroupwiseSeg")
    panel.run()
    assert panel["review.progress"].text == progress == "3 of 4 reviewed: 1 accepted, 1 corrected, 1 rejected."
    decided = [row for row, state in enumerate(panel.column("cohort.0", "Review")) if state]
    assert [panel.column("cohort.0", "Total (mL)")[row] for row in decided] == [volumes[row] for row in decided]
    panel.widget.cohort.fold(False)
    report = panel.saved_report("cohort")
    assert "Corrected in the review" in report and "Rejected in the review" in report


def step_review_correct_add_to_the_library_and_apply_again():
    panel = with_sample("GroupwiseSeg")
    panel.copy_library(FOLDER / "growing")
    panel.pick("cohort_source", "A folder of scans")
    panel["scans_folder"].currentPath, panel["results_folder"].currentPath = write_cohort(3), str(FOLDER / "study")
    panel.apply()
    panel.widget.cohort.open(2)  # the review is begun while that case is still being read
    panel.widget.review.start(panel.widget.settings.node("cohort"))
    settle()
    assert overlays() == [panel.result] and panel["review.reject"].enabled
    panel.press("review.reject")
    name = in_slices().GetName()
    panel.edit_result()
    corrected = shown_labels()
    with answering("OK"):
        assert "Added" in panel.run("add_to_library")
    before = volumes_in(FOLDER / "study")

    message = panel.run()
    screenshot("second_apply_of_a_review")
    assert panel["review.progress"].text == "2 of 3 reviewed: 1 corrected, 1 rejected.", message
    after = volumes_in(FOLDER / "study")
    assert [row for row in after if row["review"]] == [row for row in before if row["review"]]
    assert {row["library"] for row in after if not row["review"]}.isdisjoint(row["library"] for row in before)
    (row,) = (row for row in after if (row["scan"], row["label"]) == (f"{name}.nii.gz", "4"))
    assert float(row["volume_mm3"]) == np.sum(corrected == 4) * SPACING**3
    assert np.array_equal(read(FOLDER / "study/labels" / row["scan"]), corrected) and corrected[2, 2, 2] == 4


def step_cancel():
    panel = with_sample("GroupwiseSeg")
    panel.cancel_changes_nothing(lambda task: list(task.worker.process.folder.glob("atlasfusion-*/*/0")))


def step_which_scan_to_trace_next():
    panel = with_sample("GroupwiseSeg")
    panel["scans"].selectAll()
    panel.press("scans.remove")
    assert not panel["apply"].enabled and "at least two scans" in panel["status"].text
    panel.press("add_all")
    message = panel.run("suggest")
    assert sorted(panel.column("suggestions.0", 1)) == ["Phantom", "Phantom_1", "Phantom_2", "Phantom_3"], message
    assert not panel["suggestions.0"].selectedItems(), "a marked line would look like the advice"
    screenshot("suggest")


def step_a_latent_atlas_from_a_sphere():
    panel = with_sample("GroupwiseSeg")
    panel.pick("method", "Latent atlas")
    panel.pick("start", "A sphere on the first scan")
    assert "Place a line" in panel["status"].text
    panel.press("place")
    statistics = sitk.LabelShapeStatisticsImageFilter()
    statistics.Execute(phantom(6, SPACING)[1])
    for side in (-10, 10):
        panel["sphere"].currentNode().AddControlPointWorld(
            np.array(statistics.GetCentroid(10)) * (-1, -1, 1) + (side, 0, 0)
        )
    settle()
    panel.apply()
    assert dice(click_case(panel, 1), TRUTHS[1] == 10) > 0.8 and slicer.util.getNode("Latent atlas atlas 1")
    screenshot("latent")


def step_a_folder_equals_the_batch_module_and_stays_on_disk():
    library = with_sample("GroupwiseSeg")["library"].currentPath
    panel = new_scene("GroupwiseSeg")
    panel.pick("cohort_source", "A folder of scans")
    panel.pick("options.preset", "Fast")
    for name, path in (
        ("library", library),
        ("scans_folder", write_cohort()),
        ("results_folder", str(FOLDER / "panel")),
    ):
        panel[name].currentPath = path
    panel.apply()
    assert panel["cohort.0"].currentRow() == 0, "the marked line is the case that is shown"
    shown = click_case(panel, 1)
    assert len(slicer.util.getNodesByClass("vtkMRMLSegmentationNode")) == 1
    parameters = {"scans": panel["scans_folder"].currentPath, "atlases": library, "preset": "fast"}
    for module, name, least in (("AtlasFusionGroupwise", "groupwise", GOOD), ("AtlasFusionLatent", "latent", 0.8)):
        run_batch(module, **parameters, output=FOLDER / name)
        assert dice(read(FOLDER / name / "labels" / "p7.nii.gz"), TRUTHS[1]) > least
    assert np.array_equal(shown, read(FOLDER / "groupwise" / "labels" / "p7.nii.gz"))


def step_the_console_example():
    library = with_sample("GroupwiseSeg")["library"].currentPath
    names = console_example("groupwise.md", **{"Case 1": "Phantom", "Case 2": "Phantom_1", "/data/library": library})
    assert dice(labels_on(names["segmentations"][1], slicer.util.getNode("Phantom_1")), TRUTHS[1]) > GOOD
