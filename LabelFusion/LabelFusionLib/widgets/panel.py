"""What every AtlasFusion panel is: the steps Examples, Segment and Check, above a line of progress."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import ctk
import qt
import slicer
import vtk
from slicer.ScriptedLoadableModule import ScriptedLoadableModuleWidget

from atlasfusion.errors import AtlasFusionError
from atlasfusion.options.declaration import Options
from atlasfusion.options.pipeline import NETWORK_TRAINING_TIME, PipelineOptions
from atlasfusion.runtime.own_packages import LEARNING

from ..scene.atlas_choice import Choices
from ..scene.module_logic import ModuleLogic
from ..scene.nodes import Node
from ..scene.packages import needed_for
from ..scene.result import SceneResult
from ..scene.scan_choice import ScanChoices
from ..scene.scans import NewScans, remove_preview
from ..scene.settings import Settings
from ..scene.task import Task
from ..scene.worker import STANDBY
from . import views
from .advanced import Advanced
from .check import Check
from .editor import Editor
from .examples import Examples
from .form import Controls, Step, WheelGuard, Widget, align_labels, button, group, main_button, text_label, tool_button
from .installer import offer_all
from .loop import Loop
from .manual import Manual
from .runner import Runner

if TYPE_CHECKING:
    from ..scene.review import FolderQueue, SceneQueue

_SHORT_WINDOW = 900
"""In pixels. Below it, Slicer's Data Probe would take the room of a step's tables."""


class Panel(ScriptedLoadableModuleWidget):
    Logic: type[ModuleLogic]
    Choices: type[Choices]
    Validation: type[Options] = PipelineOptions
    """The kind of this panel's options with which a library is validated."""
    page: str
    """Of the manual."""

    def add_inputs(self, form: Widget) -> None:
        """Fill the step Segment."""
        raise NotImplementedError

    def add_advanced(self, advanced: Advanced) -> None:
        raise NotImplementedError

    def queue_of(self, subject: SceneResult) -> FolderQueue | SceneQueue:
        from ..scene.review import queue_of

        return queue_of(subject)

    def setup(self) -> None:
        super().setup()
        scene = slicer.mrmlScene
        self.settings = Settings(scene, self.moduleName, self._on_change)
        self.controls, self.logic = Controls(self.settings), self.Logic()
        self.choices: Any = self.Choices(scene, self.settings)
        self.layout.setSpacing(2)
        titles = enumerate(("Examples", "Segment", "Check"), 1)
        self.steps = {title: Step(self.layout, title, number, self.open_step) for number, title in titles}
        manual = tool_button("help", "Help", "This module's page of the manual.", self._on_help, "Help.png")
        self.runner = Runner(self.controls, self.layout, manual)
        self.runner.after_installing = self.choices.atlases.forget_listing
        self.editor = Editor(self.moduleName)
        self.atlas_list = Examples(self, self.steps["Examples"])
        self.check = Check(self, self.steps["Check"])
        self.loop = Loop(self)
        self._add_segment(self.steps["Segment"])
        for step in self.steps.values():
            self.controls.on_refresh(step.fit_width)

        self._wheel_guard = WheelGuard(self.parent)
        self._manual: Manual | None = None
        self._folded: Widget = None
        self.controls.on_refresh(self._make_room)
        self._new_scans = NewScans(scene)
        self._watch(scene)
        self._on_another_scene()

    def _add_segment(self, step: Step) -> None:
        inputs, form = group(step.body)
        self.add_inputs(form)
        align_labels(inputs)
        advanced = Advanced(self.controls, step.body)
        self.add_advanced(advanced)
        tip = "For speed, training and more file formats."
        advanced.form.addRow(button("install", "Install optional packages...", tip, self._on_install))
        align_labels(advanced.section)
        step.body.addStretch(1)
        missing, apply = text_label("missing"), main_button("apply", "Apply", "Start.", self.press_apply)
        step.footer.addWidget(missing)
        step.footer.addWidget(apply)

        def refresh() -> None:
            missing.text = self.runner.missing = self.choices.missing()
            missing.visible, apply.enabled = bool(missing.text), self.can_apply
            inputs.enabled = advanced.section.enabled = not self.runner.busy
            step.show_state(self.choices.state(), done=not missing.text)
            self.runner.refresh()

        self.controls.on_refresh(refresh)

    def _watch(self, scene: Any) -> None:
        # A scan may join the scene before its voxels are read. It is shown once they are.
        selection = slicer.app.applicationLogic().GetSelectionNode
        self.controls.watch(lambda: scene, scene.NodeAddedEvent, self._look_for_scans)
        self.controls.watch(selection, vtk.vtkCommand.ModifiedEvent, self._look_for_scans)
        for event in (scene.NodeRemovedEvent, scene.EndBatchProcessEvent):
            self.controls.watch(lambda: scene, event, self.controls.refresh)
        for event in (scene.EndImportEvent, scene.EndCloseEvent):
            self.controls.watch(lambda: scene, event, self._on_another_scene)
        self._observers = [
            scene.AddObserver(scene.StartCloseEvent, lambda *_: self._stop()),
            scene.AddObserver(scene.EndImportEvent, lambda *_: self._keep_saved_scans()),
        ]

    def open_step(self, title: str) -> None:
        """Open one step, and close the others. What was drawn in a step that closes stays."""
        if not self.steps[title].is_open:
            self.check.stop_correcting()
            self.editor.close()
        for own, step in self.steps.items():
            step.set_open(own == title)
        if title == "Check":
            self.check.catch_up()
        self.controls.refresh()

    def enter(self) -> None:
        self.runner.get_ready()
        self.atlas_list.recall()
        self._look_for_scans()
        self.check.enter()
        self.controls.refresh()

    def _make_room(self) -> None:
        """Fold the Data Probe on a small screen, once, until the user leaves the module."""
        window = slicer.util.mainWindow()
        if self.parent.isEntered and not self._folded and window and window.height < _SHORT_WINDOW:
            probe = window.findChild(ctk.ctkCollapsibleButton, "DataProbeCollapsibleWidget")
            if probe and not probe.collapsed:
                self._folded, probe.collapsed = probe, True

    def exit(self) -> None:
        self.check.exit()
        self.editor.close()
        if self._folded:
            self._folded.collapsed, self._folded = False, None

    def cleanup(self) -> None:
        self._stop()
        self.exit()
        self.editor.release()
        STANDBY.stop()
        self.controls.close()
        for observer in self._observers:
            slicer.mrmlScene.RemoveObserver(observer)

    def _stop(self) -> None:
        """End all work and store any edits, since the scene closes or the application quits."""
        self.loop.searching.stop()
        self.runner.cancel("")
        self.editor.close()
        self.check.close()

    def add_preset(self, form: Widget, kind: type[Options], trains: Callable[[], bool] = lambda: True) -> None:
        """Add the choice of preset. Under Best it says what to expect, as long as the panel `trains` a network."""
        self.controls.options(form, "options", kind, only=["preset"])
        text = (
            f"Best first trains a network on these examples, for {NETWORK_TRAINING_TIME}. "
            "The progress line then says how long it takes here. If you cancel, it carries on from there the next time."
        )
        form.addRow(remark := text_label("training_time", text))
        self.controls.shown_when(remark, lambda: self.settings.get("options", {}).get("preset") == "best" and trains())

    def train(self, begin: Callable[[], Task], then: str) -> None:
        """Run a task whose outcome is a model file, choose that file, and say what comes next."""

        def done(task: Task) -> None:
            self.choices.choose_trained(task.outcome)
            self.runner.say("\n".join([f"The model is saved as {task.outcome.name}. {then}", *task.remarks]))

        self.runner.start(begin, done, needs=[LEARNING])

    @property
    def can_apply(self) -> bool:
        return not (self.runner.busy or self.atlas_list.actions.adding.busy or self.choices.missing())

    def press_apply(self) -> None:
        if widget := qt.QApplication.focusWidget():  # on macOS, a value that is being typed is not stored otherwise
            widget.clearFocus()
        if self.can_apply:
            self.on_apply()

    def on_apply(self) -> None:
        examples, has_arrived = self.choices.atlases.identity(), False

        def show(node: Node, report: str = "") -> None:
            nonlocal has_arrived
            if not has_arrived and self.steps["Segment"].is_open:
                self.open_step("Check")
            self.check.show(node, report, is_new=not has_arrived)
            has_arrived = True

        def done(task: Task) -> None:
            show(task.outcome, task.report)
            self.loop.end_round(examples)

        remove_preview(slicer.mrmlScene)
        self.atlas_list.remember()
        self.loop.searching.stop()
        self.check.stop_correcting()
        self.check.save_edits()
        needs = needed_for(self.settings.get("options", {}))
        self.runner.start(self.choices.apply, done, needs=needs, arrived=show, stopped=self.check.catch_up)

    def _on_change(self, key: str) -> None:
        if key not in ("result", "cohort", "review", "round", "expected"):  # those are no choices of the user's
            self.runner.dismiss()
        self.controls.refresh()

    def _on_another_scene(self) -> None:
        """Open the step at which the scene's work stands."""
        self._keep_saved_scans()
        if self.parent.isEntered:
            self.enter()
        has_scans = isinstance(self.choices, ScanChoices) and not self.choices.missing_scans()
        if self.settings.node("tracing") or not (self.check.subject or (has_scans and self.choices.atlases.library)):
            self.open_step("Examples")
        else:
            self.open_step("Check" if self.check.subject else "Segment")

    def _keep_saved_scans(self) -> None:
        """Count a saved scene's scans as seen, if this panel had been used on them."""
        if self.settings.get("scans") or any(map(self.settings.node, ("scan", "result", "cohort"))):
            self._new_scans.take()

    def _look_for_scans(self) -> None:
        if not self.parent.isEntered or slicer.mrmlScene.IsBatchProcessing():
            return
        if (scans := self._new_scans.take()) and not self.choices.atlases.from_scene:  # or they may be its atlases
            self.choices.take_scans(scans)
            if scans[-1].GetID() == slicer.app.applicationLogic().GetSelectionNode().GetActiveVolumeID():
                remove_preview(slicer.mrmlScene)
                views.hide_overlays(of_results_only=True)
            if self.choices.atlases.library and not self.editor.segmentation:
                self.open_step("Segment")
        if scans:
            self.controls.refresh()

    def load_sample(self) -> None:
        try:
            with slicer.util.WaitCursor():
                views.hide_overlays()
                views.show_scan(self.choices.load_sample())
        except AtlasFusionError as error:
            self.runner.fail(error)
            return
        self.open_step("Segment")

    def _on_help(self) -> None:
        self._manual = self._manual or Manual()
        self._manual.open(self.page)

    def _on_install(self) -> None:
        message = offer_all()
        self.choices.atlases.forget_listing()  # the library may be readable now
        self.runner.say(message)
