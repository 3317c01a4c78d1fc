"""One start of Slicer in the life of an installation. STAGE says which. The lines are those of the manual."""

import os
import re
from pathlib import Path

import qt
import slicer

OWN_START = True
MANUAL = (Path(__file__).parents[3] / "docs" / "install.md").read_text("utf-8")
INSTALL, REMOVE = re.findall(r"```text\n(.*)\n```", MANUAL)
OURS = ("LabelFusion", "GroupwiseSeg", "LongitudinalJLF", "MultiRater", "AtlasFusionSegment", "AtlasFusionLatent")
KEY = "Modules/AdditionalPaths"
SETTINGS = slicer.app.revisionUserSettings()
OTHER, CLONE = os.environ["OTHER_MODULES"], os.environ["CLONE"]


def paste(line, chosen=""):
    """Gives the messages that were shown. A restart is declined."""
    shown = []

    def answer():
        dialog = qt.QApplication.activeModalWidget()
        if isinstance(dialog, qt.QFileDialog):
            dialog.findChild(qt.QLineEdit, "fileNameEdit").setText(chosen)
            dialog.accept()
        elif dialog and dialog.inherits("QMessageBox"):
            shown.append(dialog.text)
            (dialog.button(qt.QMessageBox.No) or dialog.button(qt.QMessageBox.Ok)).click()

    timer = qt.QTimer()
    timer.connect("timeout()", answer)
    timer.start(50)
    exec(line, {"qt": qt, "slicer": slicer})
    timer.stop()
    return " ".join(shown)


def loaded():
    return [name for name in OURS if name in slicer.util.moduleNames()]


def install_from_a_download():
    assert not loaded() and not SETTINGS.value(KEY)
    assert "Unpack the whole zip file" in paste(INSTALL, os.environ["LONE_FILE"]) and not SETTINGS.value(KEY)
    SETTINGS.setValue(KEY, [OTHER, f"{CLONE}/LabelFusion"])  # another extension, and a copy that was added by hand
    assert paste(INSTALL, os.environ["DOWNLOAD"]) == ""
    assert loaded() == list(OURS) and slicer.util.selectedModule() == "LabelFusion"
    from in_scene import new_segmentation
    from user import screenshot, with_sample_tracings

    screenshot("installed")
    assert with_sample_tracings().apply().GetSegmentation().GetNumberOfSegments() == 6
    first, second = slicer.util.getNodesByClass("vtkMRMLSegmentationNode")[:2]
    output = new_segmentation()
    slicer.cli.runSync(
        slicer.modules.atlasfusioncombine, None, {"segmentation1": first, "segmentation2": second, "labels": output}
    )
    assert output.GetSegmentation().GetNumberOfSegments() == 6


def update_from_the_clone_and_remove():
    folder = Path(slicer.modules.labelfusion.path).parents[1]
    assert loaded() == list(OURS) and folder.parent.name == "atlasfusion-modules"
    paths = SETTINGS.value(KEY)
    (folder / "stale.py").touch()
    assert "Restart now?" in paste(INSTALL, f"{CLONE}/install.py")
    assert SETTINGS.value(KEY) == paths and not (folder / "stale.py").exists()
    assert "is removed" in paste(REMOVE)
    assert list(SETTINGS.value(KEY)) == [OTHER, f"{CLONE}/LabelFusion"]
    assert not list(folder.parent.glob(f"{folder.name}*")) and not SETTINGS.value("AtlasFusion/ReplacedModulePaths")


def step_stage():
    globals()[os.environ["STAGE"]]()
