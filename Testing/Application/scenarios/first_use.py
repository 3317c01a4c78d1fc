"""A newcomer on a laptop, from empty settings: a real scan, and a public library that is served on loopback."""

import os
from pathlib import Path

import qt
import slicer
from in_scene import in_slices, labels_on, overlays
from mouse import LAPTOP, click, clicks, in_dialog, picture, press, wheel_down, wholly_in_sight
from scoring import dice, read
from user import PANELS, Panel, settle

from atlasfusion.io.public.catalogue import read_catalogue

OWN_START = True
SCANS = sorted(Path(os.environ["ATLASFUSION_DATA"], "hippocampus", "targets", "images").iterdir())


def apply_declining_packages(panel):
    def decline():
        if (question := qt.QApplication.activeModalWidget()) and question.inherits("QMessageBox"):
            click(next(button for button in question.buttons() if button.text == "Go on without"))

    timer = qt.QTimer()
    timer.connect("timeout()", decline)
    timer.start(100)
    press("apply", panel)
    timer.stop()


def assert_named_overlay(panel, scan, path):
    segments = panel.result.GetSegmentation()
    names = [segments.GetNthSegment(n).GetName() for n in range(segments.GetNumberOfSegments())]
    assert names == [structure.name for structure in read_catalogue()["hippocampus"].structures.values()]
    assert overlays() == [panel.result] and in_slices() is scan
    assert dice(labels_on(panel.result, scan), read(path.parents[1] / "labels" / path.name)) > 0.7
    assert wholly_in_sight(panel["verdict"]) and wholly_in_sight(panel["accept"])


def step_six_clicks_from_a_loaded_scan_to_a_named_overlay():
    slicer.app.revisionUserSettings().remove("AtlasFusion/PackagesOffered")
    scan, offered = slicer.util.loadVolume(str(SCANS[0])), read_catalogue()["hippocampus"]
    clicks[:] = ["the list of modules", "Label Fusion"]
    panel = Panel("LabelFusion", LAPTOP)
    assert slicer.util.mainWindow().height == LAPTOP[1] and panel.state("Segment") == scan.GetName()
    picture("first_open")
    press("libraries", panel)
    assert all(text in in_dialog("libraries.hippocampus.about").text for text in (offered.terms, offered.credit))
    assert offered.size_text in in_dialog("libraries.hippocampus").text and not offered.default_folder.exists()
    picture("first_libraries")
    click(in_dialog("libraries.hippocampus"))  # not `press`, which may wait for as long as the download takes
    assert panel["progress"].visible and panel["cancel"].visible
    panel.finish()
    picture("first_downloaded")
    apply_declining_packages(panel)
    assert wholly_in_sight(panel["progress"]) and wholly_in_sight(panel["cancel"]), panel.said
    panel.finish()
    picture("first_result")
    assert len(clicks) <= 6, clicks
    assert_named_overlay(panel, scan, SCANS[0])


def step_the_second_patient_takes_one_click():
    panel = Panel("LabelFusion", LAPTOP)
    first, scan = panel.result, slicer.util.loadVolume(str(SCANS[1]))
    settle()
    assert panel.state("Segment") == scan.GetName() and not overlays()
    press("apply", panel)
    panel.finish()
    assert panel.result is not first and slicer.mrmlScene.IsNodePresent(first)
    assert_named_overlay(panel, scan, SCANS[1])
    slicer.mrmlScene.Clear()
    scan = slicer.util.loadVolume(str(SCANS[2]))
    settle()
    assert panel["apply"].enabled and panel["apply"].visible and panel.state("Segment") == scan.GetName(), (
        "also after closing the scene"
    )


def shown_in(control):
    return control.text if control.inherits("QAbstractSpinBox") else control.currentText


def step_the_wheel_scrolls_and_advanced_can_be_reset():
    panel = Panel("LabelFusion", LAPTOP)
    panel["Advanced"].collapsed = False
    settle()
    bar, selector = panel["Segment.body"].verticalScrollBar(), panel["region"].findChild(qt.QComboBox)
    for control in (panel["options.preset"], panel["mode"], selector, panel["options.alpha"]):
        panel["Segment.body"].ensureWidgetVisible(control)
        control.setFocus()
        place, before = bar.value, shown_in(control)
        scrolls = wheel_down(control)
        assert shown_in(control) == before and (bar.value > place or not scrolls), control.objectName
    assert not panel["reset"].enabled
    panel.pick("options.preset", "Best")
    assert not panel["training_time"].isHidden() and "minutes" in panel["training_time"].text
    panel.pick("options.preset", "Fast")
    assert panel["training_time"].isHidden()
    panel["options.search_radius"].value = 4
    assert panel["Advanced"].text == "Advanced (1 changed)"
    panel["Segment.body"].ensureWidgetVisible(panel["reset"])
    press("reset", panel)
    assert (panel["options.preset"].currentText, panel["options.search_radius"].value) == ("Fast", 1)
    panel["Advanced"].collapsed = True
    panel = Panel("MultiRater")
    panel.open("Segment")
    assert not panel["Segment.body"].verticalScrollBar().maximum
    wheel_down(panel["step"])
    assert panel["step"].currentIndex == 0, "also where there is nothing to scroll"


def step_each_panel_has_its_own_page_of_help():
    titles = ("Label fusion", "Cohorts", "Visits", "Raters")
    for module, title in zip(PANELS, titles, strict=True):
        panel = Panel(module, LAPTOP)
        press("help", panel)
        (window,) = [own for own in slicer.util.mainWindow().findChildren(qt.QDialog, "manual") if own.visible]
        text = slicer.util.findChild(window, "manual.text")
        assert f"\n{title}\n" in f"\n{text.plainText}" and text.textCursor().block().text() == "In Slicer"
        if module == "LongitudinalJLF":
            text.anchorClicked(qt.QUrl("label-fusion.md#batch-modules"))
            assert text.textCursor().block().text() == "Batch modules"
            picture("first_help", window)
        window.close()
