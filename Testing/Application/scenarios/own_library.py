"""Building a library in the panel, and living with a large one. It reads real scans from ATLASFUSION_DATA."""

import os
import shutil
import sys
from pathlib import Path
from unittest import mock

import qt
import slicer
import vtk
from in_scene import in_slices, labels_on, overlays
from mouse import click_cell, click_tab, in_dialog, picture, press
from scoring import dice, read
from user import FOLDER, forget_libraries, new_scene, settle, wait_until

DATA = Path(os.environ["ATLASFUSION_DATA"])
LIVER = (
    "Segmentation category and type - 3D Slicer General Anatomy list~SCT^123037004^Anatomical Structure~"
    "SCT^10200004^Liver~^^~Anatomic codes - DICOM master list~^^~^^"
)


def load_traced(folder, file):
    """As a user who drags both files in, and gives the tracing the scan's name."""
    scan = slicer.util.loadVolume(str(folder / "images" / file))
    slicer.util.loadSegmentation(str(folder / "labels" / file)).SetName(f"{scan.GetName()} traced")
    return scan


def segment_names(node):
    segments = node.GetSegmentation()
    return [segments.GetNthSegment(n).GetName() for n in range(segments.GetNumberOfSegments())]


def step_three_traced_scans_become_a_library_that_segments_a_fourth():
    forget_libraries()
    panel, folder = new_scene("LabelFusion"), DATA / "hippocampus" / "atlases"
    *traced, fourth = sorted(path.name for path in (folder / "images").iterdir())[:4]
    scan = slicer.util.loadVolume(str(folder / "images" / fourth))
    names = [load_traced(folder, file).GetName() for file in traced]
    settle()
    press("from_scene", panel)
    picture("own_add")
    press("add.accept")
    panel.finish()
    library = Path(panel["library"].currentPath)
    assert library.name == "My library" and len(list(library.glob("*/*"))) == 6, panel.said
    assert panel.column("library_atlases", 0) == names and panel.state("Segment") == scan.GetName()
    picture("own_added")

    press("Examples", panel)
    press("details", panel)
    press("names", panel)
    in_dialog("names.list").item(0, 1).setText("Head")
    click_cell(in_dialog("names.list"), 1, 1)
    press("names.term")
    entry = slicer.vtkSlicerTerminologyEntry()
    assert slicer.modules.terminologies.logic().DeserializeTerminologyEntry(LIVER, entry)
    assert in_dialog("term.navigator").setTerminologyEntry(entry)
    picture("own_term")
    press("term.accept")
    picture("own_names")
    press("names.accept")
    panel.finish()
    assert panel.column("structures", 0) == ["Head", "Liver"], panel.said

    picture("own_details", panel["library_dialog"])
    press("library_close", panel)
    press("next", panel)
    press("apply", panel)
    panel.finish()
    assert segment_names(panel.result) == ["Head", "Liver"] and overlays() == [panel.result]
    panel.result.GetSegmentation().GetNthSegment(1).GetTag("TerminologyEntry", term := vtk.reference(""))
    assert "SCT^10200004" in str(term)
    assert dice(labels_on(panel.result, scan), read(folder / "labels" / fourth)) > 0.7


def step_a_study_from_the_dicom_database_starts_another_library():
    sys.path.append(str(Path(__file__).parents[2]))
    from Core.io import dicom_samples as dicom
    from stand_in_database import Database

    image = dicom.scan()
    series = dicom.slices(image)
    rois = {"Body": [dicom.box(2, 2, 20, 18, z) for z in (3, 4)], "Core": [dicom.box(5, 5, 9, 8, 4)]}
    files = {"CT": series, "RTSTRUCT": [dicom.structure_set(image, rois, series)]}
    database = Database({kind: [dicom.save_all(own, FOLDER / kind)] for kind, own in files.items()})
    with mock.patch.object(slicer, "dicomDatabase", database, create=True):
        forget_libraries()
        panel = new_scene("LabelFusion")
        panel.widget.enter()
        settle()
        press("from_dicom", panel)
        picture("own_dicom")
        press("studies.accept")
        panel.finish()
        click_cell(in_dialog("add.structures"), 0, tick=True)
        press("add.accept")
        panel.finish()
    assert panel.column("library_atlases", 0) == ["Study"] and panel.column("structures", 0) == ["Core"]
    press("libraries", panel)
    press("libraries.My library")
    assert len(panel.column("library_atlases", 0)) == 3


def step_a_library_of_over_130_structures_can_be_browsed_and_added_to():
    forget_libraries()
    panel, brains = new_scene("LabelFusion"), FOLDER / "brains"
    shutil.copytree(
        DATA / "brain" / "atlases", brains, ignore=lambda _, names: [n for n in names if n[0] == "1" and n > "1002"]
    )
    shutil.copy(DATA / "brain" / "label_names.csv", brains)
    panel["library"].currentPath = str(brains)
    settle()
    press("details", panel)
    press("check_files", panel)
    panel.finish()
    settle()
    assert panel["structures"].rowCount > 130, panel.said
    picture("large_checked", panel["library_dialog"])
    click_tab(panel["library_tabs"], 0)
    press("structures.none", panel)
    panel["structures.search"].text = "hippoc"
    press("structures.all", panel)
    click_cell(panel["structures"], panel.column("structures", 0).index("Right Hippocampus"), tick=True)
    settle()
    picked = panel.widget.choices.atlases.keywords()["structures"]
    assert "Left Hippocampus" in picked and "Right Hippocampus" not in picked and len(picked) < 5
    press("show_atlas", panel)
    panel.finish()
    settle()
    (shown,) = overlays()
    assert in_slices().GetName() == "Atlas 1000" and "Left Hippocampus" in segment_names(shown)
    picture("large_shown")
    click_cell(panel["library_atlases"], 1, 1)
    press("show_atlas", panel)
    panel.finish()
    settle()
    assert in_slices().GetName() == "Atlas 1001" and not slicer.mrmlScene.IsNodePresent(shown)
    press("names", panel)
    in_dialog("names.list").item(0, 1).setText("Third")
    qt.QApplication.activeModalWidget().reject()
    settle()
    press("library_close", panel)
    for file in ("1000.nii.gz", "1001.nii.gz", "1002.nii.gz"):
        load_traced(DATA / "brain" / "atlases", file)
    settle()
    press("Examples", panel)
    press("from_scene", panel)
    settle()
    in_dialog("add.target").currentIndex = 1
    press("add.accept")
    wait_until(lambda: panel.widget.runner.task and panel.widget.runner.task.worker)
    settle()
    press("cancel", panel)
    settle()
    forget_libraries()
    panel["structures.search"].text = ""
