"""The tutorials' steps in Slicer, by the words that the pages print in bold. They make the pages' screenshots."""

import re
import runpy
import shlex
from pathlib import Path

import qt
from in_scene import in_slices, labels_on, paint, under_the_crosshair
from mouse import click, click_cell
from scoring import GOOD, SPACING, dice, truth
from user import FOLDER, Panel, answering, new_scene, screenshot, settle
from without_panel import run_command

DOCS = Path(__file__).parents[3] / "docs"
FIRST, STUDY = ((DOCS / page).read_text("utf-8") for page in ("tutorial-slicer.md", "tutorial-study.md"))


def wording(widget):
    return widget.text.replace("&", "").rstrip(".:")


def press(panel, words, page=FIRST):
    assert f"**{words}**" in page
    (button,) = [
        own for own in panel.widget.parent.findChildren(qt.QPushButton) if own.visible and wording(own) == words
    ]
    panel["body"].ensureWidgetVisible(button)
    settle()
    click(button)
    settle()


def step_1_load_the_sample():
    panel = new_scene("LabelFusion")
    press(panel, "Load sample data")
    assert panel["scan"].currentNode() is in_slices() and len(panel.column("library_atlases", 0)) == 5
    screenshot("Sample")


def step_2_segment_it():
    panel = Panel("LabelFusion")
    assert panel["options.preset"].currentText == "Standard"
    press(panel, "Apply")
    panel.finish()
    assert dice(labels_on(panel.result, in_slices()), truth()) > GOOD


def step_3_read_the_result():
    panel = Panel("LabelFusion")
    shown = [*panel.widget.parent.findChildren(qt.QPushButton), *panel.widget.parent.findChildren(qt.QLabel)]
    offered = [panel["export_kind"].itemText(k) for k in range(panel["export_kind"].count)]
    assert set(re.findall(r"\*\*(.+?)\*\*", FIRST)) - {*map(wording, shown), *offered} == set()

    press(panel, "Show 3D")
    assert panel["result.verdict"].text.startswith("Good.") and all(panel.column("result.0", 3))
    screenshot("LabelFusion")
    click_cell(panel["result.0"], 2, 1)
    assert under_the_crosshair(in_slices()) > 0 and panel.column("result.0", 1)[2] == "Left hippocampus"


def step_4_look_where_it_is_least_sure():
    panel = Panel("LabelFusion")
    press(panel, "Show confidence")
    press(panel, "Go to the least certain place")
    assert under_the_crosshair(in_slices("Foreground")) < 0.9
    screenshot("Confidence")


def step_5_correct_it_and_save_it():
    panel = Panel("LabelFusion")
    before = panel.volume(0)
    press(panel, "Open in Segment Editor")
    paint(panel.result, "Segment_4", in_slices())
    panel = Panel("LabelFusion")
    assert panel.volume(0) == before + 8 * SPACING**3
    panel.pick("export_kind", "Volumes (CSV)")
    with answering(FOLDER / "tutorial.csv"):
        press(panel, "Export")
    assert f"Left ventricle,{panel.volume(0)}" in (FOLDER / "tutorial.csv").read_text("utf-8-sig")


def step_review_the_study():
    practice, folder = runpy.run_path(str(DOCS / "practice_data.py")), FOLDER / "practice"
    practice["write_tracings"](folder / "tracings")
    practice["write_scans"](folder / "scans")
    words = shlex.split(re.search(r"(?m)^atlasfusion (segment .*)", STUDY)[1])
    run_command(*(folder / word if word in ("scans", "tracings", "study") else word for word in words))

    panel = new_scene("LabelFusion")
    with answering(folder / "study"):
        press(panel, "Review a folder of results", STUDY)
    settle()
    assert in_slices().GetName() == "patient_c" and "field of view" in panel["result.verdict"].text
    screenshot("Review")
    press(panel, "Accept", STUDY)
    settle()
    assert "accepted" in (folder / "study" / "volumes.csv").read_text("utf-8-sig")
