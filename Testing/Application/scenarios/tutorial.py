"""The tutorials' steps in Slicer, by the words that the pages print in bold. They make the pages' screenshots."""

import re
import runpy
import shlex
from pathlib import Path

import qt
from in_scene import in_slices, labels_on, paint, under_the_crosshair
from mouse import click, click_cell
from scoring import GOOD, SPACING, dice, truth
from user import FOLDER, Panel, answering, forget_libraries, new_scene, screenshot, settle
from without_panel import run_command

DOCS = Path(__file__).parents[3] / "docs"
FIRST, STUDY = ((DOCS / page).read_text("utf-8") for page in ("tutorial-slicer.md", "tutorial-study.md"))


def wording(widget):
    return widget.text.replace("&", "").rstrip(".: ")


def press(panel, words, page=FIRST):
    assert f"**{words}**" in page
    (button,) = [
        own for own in panel.widget.parent.findChildren(qt.QAbstractButton) if own.visible and wording(own) == words
    ]
    click(button)
    settle()


def step_1_load_the_sample():
    forget_libraries()
    panel = new_scene("LabelFusion")
    press(panel, "Load sample data")
    assert (panel.state("Examples"), panel.state("Segment")) == ("5 examples", in_slices().GetName())
    screenshot("Sample")


def step_2_segment_it():
    panel = Panel("LabelFusion")
    assert panel["options.preset"].currentText == "Standard"
    press(panel, "Apply")
    panel.finish()
    assert dice(labels_on(panel.result, in_slices()), truth()) > GOOD


def step_3_read_the_result():
    panel = Panel("LabelFusion")
    shown = [*panel.widget.parent.findChildren(qt.QAbstractButton), *panel.widget.parent.findChildren(qt.QLabel)]
    offered = [*panel.widget.steps, "Trace the first example", "Paint", "Complete tracing"]
    assert set(re.findall(r"\*\*(.+?)\*\*", FIRST)) - {*map(wording, shown), *offered} == set()

    assert panel["verdict"].text.startswith("Good.") and all(panel.column("Structures", 3)) and panel["show_3d"].checked
    screenshot("LabelFusion")
    click_cell(panel.table("Structures"), 2, 1)
    assert under_the_crosshair(in_slices()) > 0 and panel.column("Structures", 1)[2] == "Left hippocampus"


def step_4_look_where_it_is_least_sure():
    panel = Panel("LabelFusion")
    press(panel, "Confidence")
    press(panel, "Next doubt")
    assert under_the_crosshair(in_slices("Foreground")) < 0.9
    screenshot("Confidence")


def step_5_correct_it_and_save_it():
    panel = Panel("LabelFusion")
    before = panel.volume(0)
    press(panel, "Confidence")
    press(panel, "Correct")
    screenshot("Correct")
    paint(panel.result, "Segment_4", in_slices())
    press(panel, "Accept")
    assert panel.volume(0) == before + 8 * SPACING**3
    with answering(FOLDER / "tutorial.csv"):
        press(panel, "Save the table")
    assert f",corrected,,{panel.volume(0) / 1000:.4g}," in (FOLDER / "tutorial.csv").read_text("utf-8-sig")


def step_review_the_study():
    practice, folder = runpy.run_path(str(DOCS / "practice_data.py")), FOLDER / "practice"
    practice["write_tracings"](folder / "tracings")
    practice["write_scans"](folder / "scans")
    words = shlex.split(re.search(r"(?m)^atlasfusion (segment scans .*)", STUDY)[1])
    run_command(*(folder / word if word in ("scans", "tracings", "study") else word for word in words))

    panel = new_scene("LabelFusion")
    panel.open("Check")
    with answering(folder / "study"):
        press(panel, "Review a folder of results", STUDY)
    settle()
    assert in_slices().GetName() == "patient_c" and "field of view" in panel["verdict"].text
    screenshot("Review")
    press(panel, "Accept", STUDY)
    settle()
    assert "accepted" in (folder / "study" / "volumes.csv").read_text("utf-8-sig")
