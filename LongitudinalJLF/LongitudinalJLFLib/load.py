"""The visits' results as Sequences, which one browser steps through together.

The scans are copied, so that the user's own nodes and Sequences stay as they are.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import SimpleITK as sitk
import slicer

from atlasfusion.data.case import CaseRecord
from atlasfusion.io.formats.images import read_image
from atlasfusion.io.outputs.records import read_run
from atlasfusion.methods.longitudinal.visits import GAINED, LOST, SWAPPED
from atlasfusion.runtime.own_packages import borrowed_packages
from LabelFusionLib.scene.cohort import load_findings
from LabelFusionLib.scene.load import fill_volume, load_result
from LabelFusionLib.scene.result import CHANGE, CONFIDENCE, SceneResult
from LabelFusionLib.scene.space import Space, motion_in_ras, to_vtk
from LabelFusionLib.scene.task import Node

_FIRST_COLUMNS = ("name", "visit", "change_percent", "percent_per_year", "volume_mm3", "mm3_per_year", "years")
_CHANGES = {LOST: ("Lost", 1.0, 0.15, 0.1), GAINED: ("Gained", 0.1, 0.85, 1.0), SWAPPED: ("Relabelled", 1.0, 0.9, 0.1)}


class Visit(NamedTuple):
    """A scan as the user knows it."""

    name: str
    date: str
    warped: bool

    def __str__(self) -> str:
        return f"{self.name} ({self.date})" if self.date else self.name


def load_visits(scene: Any, folder: Path, known: dict[str, Visit]) -> Node:
    """The table of visits, which refers to the browser and to the segmentation node that shows each visit in turn."""
    run = read_run(folder / "run.json")
    first = run.cases[0].name
    for case in run.cases:  # the worker knows the first visit only by its temporary file
        case.warnings = [text.replace(first, known[first].name) for text in case.warnings]
        case.reason = case.reason.replace(first, known[first].name)
    visits = load_findings(scene, run, "Visits", {key: str(visit) for key, visit in known.items()}, _FIRST_COLUMNS)
    # A doubt about any one visit is a doubt about the change.
    doubts = [f"{known[case.name].name}: {text}" for case in run.cases for text in case.warnings]
    visits.amend(warnings=visits.record["warnings"] + doubts)
    name = visits.node.GetName()
    shown = SceneResult(visits.companion("segmentation", "vtkMRMLSegmentationNode", f"{name} segmentation"))
    sequences: dict[Node, Node] = {}
    for index, case in enumerate(run.cases):
        for proxy in _show_visit(shown, name, folder, case, index, known[case.name]):
            if proxy not in sequences:
                sequences[proxy] = _new_sequence(scene, f"{proxy.GetName()} sequence")
            sequences[proxy].SetDataNodeAtValue(proxy, str(index + 1))
    shown.link("sequence", sequences[shown.node])
    _color_changes(shown.linked(CHANGE))
    if not scene.IsNodeClassRegistered("vtkMRMLSequenceBrowserNode"):  # only the application's own scene knows it
        scene.RegisterNodeClass(slicer.vtkMRMLSequenceBrowserNode())
    browser = visits.companion("browser", "vtkMRMLSequenceBrowserNode", f"{name} browser")
    state = browser.StartModify()  # or Slicer would make proxies of its own
    for proxy, sequence in sequences.items():
        browser.AddSynchronizedSequenceNode(sequence)
        browser.AddProxyNode(proxy, sequence, False)
        browser.SetSaveChanges(sequence, True)
    browser.SetSelectedItemNumber(len(run.cases) - 1)  # which is the one that the proxies hold
    browser.SetPlaybackRateFps(1)
    browser.SetIndexDisplayFormat("%.0f")
    browser.EndModify(state)
    return visits.node


@borrowed_packages()
def _show_visit(shown: SceneResult, name: str, folder: Path, case: CaseRecord, index: int, visit: Visit) -> list[Node]:
    """Fill the nodes with one visit, and give them."""
    assert case.scan_files
    image = read_image(Path(case.scan_files[0]))
    scene = shown.node.GetScene()
    alignment = shown.companion("alignment", "vtkMRMLLinearTransformNode", f"{name} alignment")
    # The core turns a single slice into a plane of its own, so its motion is not one of the scene.
    motion = case.to_baseline if min(image.GetSize()) > 1 else None
    alignment.SetMatrixTransformToParent(to_vtk(motion_in_ras(np.array(motion)) if motion else np.eye(4)))
    space = Space(alignment, np.eye(4), visit.warped)
    kind = "Vector" if image.GetNumberOfComponentsPerPixel() > 1 else "Scalar"
    scan = fill_volume(shown.companion("scan", f"vtkMRML{kind}VolumeNode", f"{name} scan"), image, space)
    unchanged = sitk.Image(image.GetSize(), sitk.sitkUInt8)
    unchanged.CopyInformation(image)
    fill_volume(shown.companion(CHANGE, "vtkMRMLLabelMapVolumeNode", f"{name} change map"), unchanged, space)
    load_result(scene, folder, space, "", scan, shown.node, index)
    added = shown.record["warnings"][len(case.warnings) :]
    shown.amend(visit=visit.name, reason=case.reason, warnings=case.warnings + added)
    return [scan, shown.node, shown.linked(CONFIDENCE), shown.linked(CHANGE), alignment]


def _new_sequence(scene: Any, name: str) -> Node:
    sequence = scene.AddNewNodeByClass("vtkMRMLSequenceNode", scene.GenerateUniqueName(name))
    sequence.SetIndexName("Visit")
    sequence.SetIndexUnit("")
    return sequence


def _color_changes(change: Node) -> None:
    scene = change.GetScene()
    colors = scene.AddNewNodeByClass("vtkMRMLColorTableNode", scene.GenerateUniqueName("Change colours"))
    colors.SetTypeToUser()
    colors.SetHideFromEditors(False)
    colors.SetNumberOfColors(max(_CHANGES) + 1)
    colors.SetColor(0, "Unchanged", 0, 0, 0, 0)
    for value, color in _CHANGES.items():
        colors.SetColor(value, *color, 1)
    change.GetDisplayNode().SetAndObserveColorNodeID(colors.GetID())
