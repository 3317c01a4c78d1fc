"""The LongitudinalJLF panel and its batch module."""

import numpy as np
import slicer
from in_scene import chart, in_slices, labels_on, shown_labels
from scoring import GOOD, SPACING, dice, read, truth
from user import FOLDER, Panel, reopen_scene, screenshot, settle, with_sample
from without_panel import console_example, run_batch

from LabelFusionLib.scene.sample import sample_scan
from LongitudinalJLFLib.choices import SAMPLE_ATROPHY

TRUTHS = [truth(visit=n, atrophy=atrophy) for n, atrophy in enumerate(SAMPLE_ATROPHY.values())]
NAMES = [f"Simulated visit {n}" for n in (1, 2, 3)]


def sample():
    panel = with_sample("LongitudinalJLF")
    panel.untick("library_atlases", 3, 4)
    return panel


def go_to(panel, visit):
    """Gives the labels that the slice views then show."""
    panel.table("Scans").setCurrentCell(visit, 0)
    settle()
    return shown_labels()


def shows_scan(visit):
    return np.array_equal(slicer.util.arrayFromVolume(in_slices()), slicer.util.array(NAMES[visit]))


def step_the_order_and_the_dates_can_be_edited():
    panel = sample()
    panel["visits"].setCurrentCell(0, 0)
    panel.press("visits.later")
    assert panel.column("visits", 0) == [NAMES[1], NAMES[0], NAMES[2]] and panel["visits"].currentRow() == 1
    assert panel.column("visits", 1) == ["2023-03-01", "2021-03-01", "2025-03-01"]
    panel["visits"].item(2, 1).setText("03/04/2025")
    assert "could be read two ways" in panel.said and not panel["apply"].enabled
    panel["visits"].item(2, 1).setText("2025-03-01")
    assert panel["apply"].enabled


def step_apply_and_step_through_the_visits():
    panel = Panel("LongitudinalJLF")
    panel.apply()
    assert panel.column("Scans", 0) == [f"{n} ({date})" for n, date in zip(NAMES, SAMPLE_ATROPHY, strict=True)]
    assert panel.table("Scans").currentRow() == 0 and shows_scan(0) and not panel["warnings"].visible
    for visit in (2, 0, 1):
        labels = go_to(panel, visit)
        assert dice(labels, TRUTHS[visit]) > GOOD and shows_scan(visit)
        assert panel["verdict"].text.startswith(NAMES[visit])
        assert panel.volume(2) == (labels == 17).sum() * SPACING**3
    slicer.util.getNode("Visits browser").SetSelectedItemNumber(2)  # as Slicer's own toolbar does
    settle()
    assert panel.table("Scans").currentRow() == 2 and shows_scan(2)


def step_the_change_is_tabled_plotted_and_mapped():
    panel = Panel("LongitudinalJLF")
    rates = dict(
        zip(panel.column("Yearly rates", "Name"), map(float, panel.column("Yearly rates", "% per year")), strict=True)
    )
    assert rates["Left hippocampus"] < -1 and rates["Left ventricle"] > 1, rates
    panel.choose("plots", "Change from baseline")
    assert chart().GetTitle() == "Change from baseline" and chart().GetNumberOfPlotSeriesNodes() == 6
    plot = slicer.app.layoutManager().plotWidget(0).plotView().chart()
    slicer.util.forceRenderAllViews()
    assert plot.GetLegend().GetPoint()[0] >= plot.GetPoint2()[0], "the legend lies beside the lines"
    panel.press("change")
    assert slicer.util.arrayFromVolume(in_slices("Label")).any()
    go_to(panel, 0)
    assert not slicer.util.arrayFromVolume(in_slices("Label")).any()
    panel.press("change")
    assert in_slices("Label") is None
    panel.choose("plots", "Volume over time")
    assert chart().GetTitle() == "Volume over time"
    panel.press("show_3d")
    go_to(panel, 2)
    panel.press("change")
    panel.table("Yearly rates")
    screenshot("LongitudinalJLF")
    panel.press("change")
    assert (
        panel["show_3d"].checked
        and panel.result.GetClosedSurfaceInternalRepresentation("Segment_4").GetNumberOfPoints()
    )
    assert "Yearly rates" in panel.saved_report()


def step_the_batch_module_gives_the_same_voxels():
    panel = Panel("LongitudinalJLF")
    (scans := FOLDER / "visits").mkdir()
    for name in NAMES:
        assert slicer.util.exportNode(slicer.util.getNode(name), str(scans / f"{name}.nrrd"))
    panel.copy_library(library := FOLDER / "visit atlases")
    output = FOLDER / "visits out"
    run_batch("AtlasFusionLongitudinal", scans=scans, dates="; ".join(SAMPLE_ATROPHY), atlases=library, output=output)
    assert np.array_equal(read(output / "labels" / f"{NAMES[1]}.nrrd"), go_to(panel, 1))
    assert (output / "rates.csv").exists()


def step_an_edit_stays_with_its_visit_reaches_the_change_and_survives_saving_the_scene():
    panel = Panel("LongitudinalJLF")
    expected = [go_to(panel, visit) for visit in (0, 1, 2)]
    go_to(panel, 1)
    place = slicer.util.arrayFromTransformMatrix(in_slices().GetParentTransformNode())
    before = panel.column("Change from baseline", "Change (%)")
    panel.edit_result()
    expected[1][2:4, 2:4, 2:4] = 4
    go_to(panel, 2)
    after = Panel("LongitudinalJLF").column("Change from baseline", "Change (%)")
    assert float(after[1]) > float(before[1]) and [after[0], *after[2:]] == [before[0], *before[2:]]
    panel = reopen_scene("LongitudinalJLF")
    assert (
        panel.column("Change from baseline", "Change (%)") == after
        and panel.column("Scans", "Review")[1] == "corrected"
    )
    for visit in (0, 2, 1):
        assert np.array_equal(go_to(panel, visit), expected[visit]) and shows_scan(visit)
        assert panel["verdict"].text.startswith(NAMES[visit])
    assert np.allclose(slicer.util.arrayFromTransformMatrix(in_slices().GetParentTransformNode()), place, atol=1e-3)


def step_a_visit_joins_a_library_under_its_own_name():
    panel = Panel("LongitudinalJLF")
    panel.press("add_to_examples")
    panel.press("accept")
    panel.press("reject")
    assert panel.column("Scans", "Review") == ["", "corrected", "rejected"]
    assert np.array_equal(read(*(FOLDER / "visit atlases" / "labels").glob(f"{NAMES[1]}.*")), go_to(panel, 1))


def step_a_sequence_with_another_person_in_it_is_warned_of():
    panel = sample()
    sequence = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSequenceNode", "Mine")
    sequence.SetIndexUnit("months")
    stranger = sample_scan(slicer.mrmlScene, 8)
    slicer.util.updateVolumeFromArray(stranger, slicer.util.arrayFromVolume(stranger)[:, ::-1].copy())
    for scan, month in ((slicer.util.getNode(NAMES[0]), "0"), (stranger, "18")):
        sequence.SetDataNodeAtValue(scan, month)
    panel.pick("visit_source", "A Sequence")
    panel.pick("sequence", "Mine")
    assert panel.column("sequence_dates", 1) == ["0", "1.5"]
    panel["sequence_dates"].item(1, 1).setText("2")
    panel.cancel_changes_nothing()
    panel.apply()
    assert panel.column("Scans", 0) == ["Mine 0 (0)", "Mine 18 (2)"] and dice(go_to(panel, 0), TRUTHS[0]) > GOOD
    screenshot("sequence")
    go_to(panel, 1)
    warning = panel["verdict"].text.removeprefix("Mine 18 (2): check. ")
    assert "same person as Mine 0 (" in warning and f"Mine 18: {warning}" in panel.table("Notes").plainText


def step_the_console_example():
    sample()
    replacements = {"Baseline": NAMES[0], "Follow-up": NAMES[2], "/data/library": FOLDER / "visit atlases"}
    names = console_example("longitudinal.md", **replacements)
    assert dice(labels_on(names["follow_up"], slicer.util.getNode(NAMES[2])), TRUTHS[2]) > GOOD
    assert names["visits"].rates.GetNumberOfRows() == 6
