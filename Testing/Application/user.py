"""Inside Slicer: a user's hands."""

import contextlib
import os
import re
import shutil
import time
from pathlib import Path

import qt
import slicer
from in_scene import data_nodes, in_slices, paint

from atlasfusion.runtime.own_packages import OPTIONAL

FOLDER = Path(os.environ["SCENARIO_FOLDER"])
PANELS = ("LabelFusion", "GroupwiseSeg", "LongitudinalJLF", "MultiRater")
_FOLDERS = re.compile(r"(?<!\S)(?:[A-Z]:)?[/\\](?:[^\s/\\]+[/\\])+")


def wait_until(condition, seconds=240):
    start = time.monotonic()
    slicer.app.processEvents()
    while not condition():
        assert time.monotonic() - start < seconds, "timed out"
        time.sleep(0.02)
        slicer.app.processEvents()


def is_reading():
    """Whether the panel in front is waiting for the worker to list a library or to read a study."""
    if (module := slicer.util.selectedModule()) not in PANELS:
        return False
    widget = slicer.util.getModuleWidget(module)
    return widget.choices.atlases.needs_listing or widget.review.steps.busy or widget.cohort.steps.busy


def settle():
    start = time.monotonic()
    wait_until(lambda: time.monotonic() - start > 0.15 and not is_reading())


@contextlib.contextmanager
def answering(*answers):
    """Press these buttons in the dialogs that open, or give a path to a file dialog. Yields the questions."""
    waiting, asked = list(answers), []

    def answer():
        dialog = qt.QApplication.activeModalWidget()
        if isinstance(dialog, qt.QFileDialog) and waiting:
            dialog.findChild(qt.QLineEdit, "fileNameEdit").setText(str(waiting.pop(0)))
            dialog.accept()
        elif dialog and dialog.inherits("QMessageBox") and waiting:
            asked.append(dialog.text)
            wanted = waiting.pop(0)
            next(b for b in dialog.buttons() if b.text.replace("&", "") == wanted).click()

    timer = qt.QTimer()
    timer.connect("timeout()", answer)
    timer.start(50)
    try:
        yield asked
    finally:
        timer.stop()
    assert not waiting, f"no dialog asked for {waiting}"


class Panel:
    def __init__(self, module, window=(1500, 1100)):
        slicer.util.mainWindow().resize(*window)
        slicer.app.layoutManager().setLayout(slicer.vtkMRMLLayoutNode.SlicerLayoutFourUpView)
        slicer.util.selectModule(module)
        self.widget = slicer.util.getModuleWidget(module)
        settle()

    def __getitem__(self, name):
        if is_reading():
            settle()
        return slicer.util.findChild(self.widget.parent, name)

    def in_sight(self, name):
        """Without scrolling."""
        return not self[name].visibleRegion().isEmpty()

    def press(self, name):
        assert self[name].enabled and self[name].visible, f"{name} cannot be pressed: {self['status'].text}"
        self[name].click()
        settle()

    def pick(self, name, text):
        """Choose an entry as the keyboard or the mouse would."""
        box = self[name] if isinstance(self[name], qt.QComboBox) else self[name].findChild(qt.QComboBox)
        index = box.findText(text)
        assert index >= 0, f"{name} does not offer {text}"
        box.setCurrentIndex(index)
        box.activated(index)
        settle()

    def untick(self, table, *rows):
        for row in rows:
            self[table].item(row, 0).setCheckState(qt.Qt.Unchecked)

    def run(self, name="apply"):
        """Press a button and wait for its work. Gives the message beneath Apply."""
        self.press(name)
        self.finish()
        return self["status"].text

    def finish(self):
        wait_until(lambda: self["apply"].text == "Apply")
        settle()

    def apply(self):
        before = self.result
        message = self.run()
        assert self.result is not None and (self.result is not before or self.widget.settings.node("output")), message
        return self.result

    def cancel_changes_nothing(self, under_way=lambda task: True):
        """Press Apply, and press it again once the task is under way."""
        before = data_nodes()
        self.press("apply")
        task = self.widget.runner.task
        wait_until(lambda: under_way(task))
        process = task.worker.process
        self.press("apply")
        assert self["status"].text == "Cancelled." and data_nodes() == before and not task.folder.exists()
        assert process.exit_code and not process.folder.exists()

    def edit_result(self):
        """Paint in Segment Editor, and come back."""
        self.press("edit")
        assert slicer.util.getModuleWidget("SegmentEditor").editor.segmentationNode() is self.result
        paint(self.result, "Segment_4", in_slices())
        slicer.util.selectModule(self.widget.moduleName)
        settle()

    def saved_report(self, section):
        path = FOLDER / f"{self.widget.moduleName} {section}.html"
        with answering(path):
            self.run(f"{section}.report")
        return path.read_text("utf-8")

    def copy_library(self, folder):
        """Choose a copy of the sample library's first three scans."""
        shutil.copytree(self["library"].currentPath, folder, ignore=shutil.ignore_patterns("*_0[45].*"))
        self["library"].currentPath = str(folder)

    def screenshot_of_results(self):
        self["Inputs"].collapsed = True
        screenshot(self.widget.moduleName)
        self["Inputs"].collapsed = False

    @property
    def result(self):
        return self.widget.settings.node("result")

    def volume(self, row):
        """A structure's cubic millimetres, to a tenth. Its row shows three digits."""
        return round(self["result.0"].item(row, 2).data(qt.Qt.UserRole), 1)

    def column(self, table, column):
        """By its number or its heading."""
        view = self[table]
        if isinstance(column, str):
            column = [view.horizontalHeaderItem(k).text() for k in range(view.columnCount)].index(column)
        return [view.item(row, column).text() for row in range(view.rowCount)]


def new_scene(module):
    qt.QSettings().remove("AtlasFusion/LastRun")
    slicer.app.revisionUserSettings().setValue("AtlasFusion/PackagesOffered", " ".join(OPTIONAL))
    slicer.mrmlScene.Clear()
    settle()
    return Panel(module)


def forget_libraries():
    for key in ("LastLibrary", "LastRaterLibrary", "LastRun"):
        qt.QSettings().remove(f"AtlasFusion/{key}")


def with_sample(module):
    panel = new_scene(module)
    panel.press("sample")
    return panel


def with_sample_tracings():
    """LabelFusion, set to combine three tracings of the phantom."""
    panel = new_scene("LabelFusion")
    panel.pick("mode", "Combine segmentations")
    panel.press("sample")
    return panel


def reopen_scene(module):
    """Save the scene, close it and load it again."""
    assert slicer.util.saveScene(str(FOLDER / "scene.mrb"))
    panel = new_scene(module)
    assert panel.result is None
    slicer.util.loadScene(str(FOLDER / "scene.mrb"))
    settle()
    return panel


def screenshot(name):
    if "ATLASFUSION_SCREENSHOTS" not in os.environ:
        return
    slicer.util.setDataProbeVisible(False)
    slicer.util.setStatusBarVisible(False)
    slicer.util.setModuleHelpSectionVisible(False)
    slicer.util.setApplicationLogoVisible(False)
    slicer.util.setPythonConsoleVisible(False)
    slicer.util.mainWindow().resizeDocks(
        [slicer.util.findChild(slicer.util.mainWindow(), "PanelDockWidget")], [480], qt.Qt.Horizontal
    )
    settle()
    save_picture(name, slicer.util.mainWindow())


def save_picture(name, window):
    """For the moment of the picture, each path in the window is cut to its last part, so that none of ours shows."""
    fields = [*window.findChildren(qt.QLineEdit), *window.findChildren(qt.QLabel)]
    with_paths = [(field, field.text) for field in fields if _FOLDERS.search(field.text)]
    slicer.util.forceRenderAllViews()
    for field, text in with_paths:
        field.blockSignals(True)
        field.setText(_FOLDERS.sub(".../", text))
    picture = window.grab()
    for field, text in with_paths:
        field.setText(text)
        field.blockSignals(False)
    folder = Path(os.environ["ATLASFUSION_SCREENSHOTS"])
    folder.mkdir(parents=True, exist_ok=True)
    assert picture.save(str(folder / f"{name}.png"))
