"""What every AtlasFusion panel is: sample data, inputs, Advanced, Apply, and the result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import qt
import slicer
from slicer.ScriptedLoadableModule import ScriptedLoadableModuleWidget

from atlasfusion.errors import AtlasFusionError
from atlasfusion.options.pipeline import ProgramOptions

from ..scene.atlas_choice import AtlasChoice
from ..scene.module_logic import ModuleLogic
from ..scene.packages import LEARNING, needed_for
from ..scene.result import SceneResult
from ..scene.settings import Settings
from ..scene.task import Node, Task
from . import views
from .atlas_list import AtlasList
from .cohort_view import CohortView
from .form import Controls, Widget, align_labels, button, group
from .installer import offer_all
from .result_view import ResultView
from .runner import Runner


class Choices(Protocol):
    """A module's decisions, which need no widgets."""

    atlases: AtlasChoice

    def missing(self) -> str: ...

    def apply(self) -> Task: ...

    def load_sample(self) -> Node:
        """Gives the scan to show."""


class Panel(ScriptedLoadableModuleWidget):
    Logic: Callable[[], ModuleLogic]
    Choices: Callable[[Any, Settings], Choices]
    Cohort = CohortView
    atlas_list: AtlasList

    def add_inputs(self, form: Widget) -> None:
        """Fill the Inputs section, and set `atlas_list`."""
        raise NotImplementedError

    def add_advanced(self, form: Widget) -> None:
        raise NotImplementedError

    def add_to_result(self) -> None:
        """Add the module's own rows to `results`."""

    def setup(self) -> None:
        super().setup()
        scene = slicer.mrmlScene
        self.settings = Settings(scene, self.moduleName, self._on_change)
        self.controls, self.logic = Controls(self.settings), type(self).Logic()
        self.choices: Any = type(self).Choices(scene, self.settings)
        sample = button("sample", "Load sample data", "Try the module on a synthetic phantom.", self._on_sample)
        self.layout.addWidget(sample)
        inputs, form = group(self.layout, "Inputs")
        self.add_inputs(form)
        align_labels(inputs)
        advanced, form = group(self.layout, "Advanced", collapsed=True)
        self.add_advanced(form)
        form.addRow(button("install", "Install optional packages...", "For speed and accuracy.", self._on_install))
        align_labels(advanced)
        self.runner = Runner(self.controls, self.layout, self.choices.missing, self.on_apply)
        self.cohort = self.Cohort(self.controls, self.layout, lambda node: self.results.show(node), self.runner.fail)
        self.results = ResultView(self.controls, self.layout, self._add_to_library)
        self.add_to_result()
        self.layout.addStretch(1)
        self.controls.on_refresh(lambda: [part.setEnabled(not self.runner.busy) for part in (sample, inputs, advanced)])

        for event in (scene.NodeRemovedEvent, scene.EndBatchProcessEvent):
            self.controls.watch(lambda: scene, event, self._on_scene_changed)
        self.controls.watch(
            lambda: scene, scene.EndImportEvent, lambda: self.enter() if self.parent.isEntered else None
        )
        self._closing = scene.AddObserver(scene.StartCloseEvent, lambda *_: self.runner.cancel(""))
        self.controls.refresh()

    def enter(self) -> None:
        self.atlas_list.recall()
        self.results.measure_again()
        self.cohort.look_for_edits()
        self.controls.refresh()

    def cleanup(self) -> None:
        self.runner.cancel()
        self.controls.close()
        slicer.mrmlScene.RemoveObserver(self._closing)

    def prepare_button(self) -> Widget:
        def start() -> Task:
            from ..tasks import start_prepare

            options = self.settings.chosen("options", ProgramOptions)
            return start_prepare(slicer.mrmlScene, **self.choices.atlases.keywords(), **options)

        tip = "Register the atlases to a template now. The preset Fast otherwise does this on first use."
        prepare = button(
            "prepare",
            "Prepare the atlases",
            tip,
            lambda: self.runner.start(start, lambda _: self.runner.say("The atlases are prepared.")),
        )
        self.controls.on_refresh(lambda: prepare.setEnabled(not self.choices.atlases.missing()))
        return prepare

    def show_outcome(self, task: Task) -> None:
        whole_run = "cases" in SceneResult(task.outcome).record
        self.cohort.fold(not whole_run)
        (self.cohort if whole_run else self.results).show(task.outcome, task.report)
        self.runner.reveal_results()

    def train(self, begin: Callable[[], Task], then: str) -> None:
        """Run a task whose outcome is a model file, choose that file, and say what comes next."""

        def done(task: Task) -> None:
            self.choices.choose_trained(task.outcome)
            self.runner.say("\n".join([f"The model is saved as {task.outcome.name}. {then}", *task.remarks]))

        self.runner.start(begin, done, needs=[LEARNING])

    def on_apply(self) -> None:
        self.runner.start(self.choices.apply, self.show_outcome, needs=needed_for(self.settings.get("options", {})))

    def _on_change(self) -> None:
        self.runner.dismiss()
        self.controls.refresh()

    def _on_scene_changed(self) -> None:
        if self.parent.isEntered and self.settings.get("library") is None:
            self.atlas_list.recall()
        self.controls.refresh()

    def _on_sample(self) -> None:
        try:
            with slicer.util.WaitCursor():
                views.hide_overlays()
                scan = self.choices.load_sample()
        except AtlasFusionError as error:
            self.runner.fail(error)
            return
        views.show_scan(scan)
        self.controls.refresh()

    def _on_install(self) -> None:
        self.runner.say(offer_all())

    def _add_to_library(self, result: SceneResult) -> None:
        from ..tasks import start_add

        scan, library = result.linked("scan"), self.choices.atlases.growing_library()
        visit = result.record.get("visit")
        name = visit or scan.GetName()
        if not library:
            library = qt.QFileDialog.getExistingDirectory(
                self.parent, "Choose a library, or an empty folder for a new one"
            )
        elif not slicer.util.confirmOkCancelDisplay(
            f"Add {name} with {result.node.GetName()} to the library {library}?\n\n"
            "Check and correct the segmentation first: its errors will be passed on to later results."
        ):
            return

        def done(_: Task) -> None:
            self.choices.atlases.forget_listing()
            self.runner.say(f"Added {name} to {library}.")

        if library:
            self.runner.start(
                lambda: start_add(slicer.mrmlScene, library, scan, result.node, visit), done, packages=False
            )
