"""After review_begun, in a new start of the application."""

import os
from pathlib import Path

import numpy as np
from in_scene import shown_labels
from mouse import click_cell, picture
from reviewing import review
from scoring import read
from user import FOLDER, Panel, answering, settle

OWN_START = True
RESULTS = Path(os.environ["RESULTS"])


def corrected(name):
    labels = read(RESULTS / ".atlasfusion/computed" / f"{name}.nii.gz")
    labels[2:4, 2:4, 2:4] = 4
    return labels


def step_decisions_and_corrections_are_there():
    panel = review(RESULTS)
    assert panel.column("review.queue", 1) == ["rejected", "accepted", "corrected", *["accepted"] * 6, "corrected"]
    assert panel.column("review.statistics", "Scans") == ["9"] * 5 + ["0"], "one is rejected, and the last is cut off"
    for row, name in ((9, "p0"), (2, "p7")):
        click_cell(panel["review.queue"], row)
        settle()
        assert np.array_equal(shown_labels(), corrected(name))
    picture("review_resumed")


def step_a_corrected_scan_is_exported_and_joins_a_library():
    panel = Panel("LabelFusion")
    for folder in ("exported", "grown"):
        (FOLDER / folder).mkdir()
    panel.pick("export_kind", "Label map (NIfTI)")
    with answering(FOLDER / "exported"):
        assert "p7_labels.nii.gz" in panel.run("export")
    assert np.array_equal(read(FOLDER / "exported/p7_labels.nii.gz"), corrected("p7"))
    panel["library"].currentPath = ""
    with answering(FOLDER / "grown"):
        assert "Added" in panel.run("add_to_library")
    (added,) = (FOLDER / "grown/labels").iterdir()
    assert np.array_equal(read(added) > 0, corrected("p7") > 0)
    picture("review_exported")
