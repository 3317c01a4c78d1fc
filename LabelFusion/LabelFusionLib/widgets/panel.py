"""What every AtlasFusion panel is: sample data, inputs, Advanced and the result, above an Apply that stays in sight."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import qt
import slicer
import vtk
from slicer.ScriptedLoadableModule import ScriptedLoadableModuleWidget

from atlasfusion.errors import AtlasFusionError
from atlasfusion.options.declaration import KernelOptions, Options
from atlasfusion.options.pipeline import NETWORK_TRAINING_TIME, PipelineOptions
from atlasfusion.runtime.own_packages import LEARNING

from ..scene.atlas_choice import Choices
from ..scene.module_logic import ModuleLogic
from ..scene.nodes import Node
from ..scene.packages import needed_for
from ..scene.result import SceneResult
from ..scene.scans import NewScans, Pair, plain_scans, remove_preview, traced_scans
from ..scene.settings import Settings
from ..scene.task import Task
from ..scene.worker import STANDBY
from . import views
from .advanced import Advanced
from .atlas_list import AtlasList
from .cohort_view import CohortView
from .form import (
    Controls,
    ScrollingBody,
    WheelGuard,
    Widget,
    align_labels,
    button,
    group,
    side_by_side,
    text_label,
    with_button,
)
from .installer import offer_all
from .manual import Manual
from .result_view import ResultView
from .review_view import ReviewView
from .runner import Runner


class Panel(ScriptedLoadableModuleWidget):
    Logic: type[ModuleLogic]
    Choices: type[Choices]
    Cohort = CohortView
    page: str
    """Of the manual."""
    atlas_list: AtlasList
    layout: Widget
    """From `setup` on, that of the part which scrolls."""
    results: ResultView

    def add_inputs(self, form: Widget) -> None:
        """Fill the Inputs section, and call `add_atlases`."""
        raise NotImplementedError

    def add_advanced(self, advanced: Advanced) -> None:
        raise NotImplementedError

    def offer_scan(self, scan: Node) -> None:
        """Have a scan that the user has just loaded ready for use."""
        raise NotImplementedError

    def add_to_result(self) -> None:
        """Add the module's own rows to `results`."""

    def setup(self) -> None:
        super().setup()
        scene = slicer.mrmlScene
        self.settings = Settings(scene, self.moduleName, self._on_change)
        self.controls, self.logic = Controls(self.settings), self.Logic()
        self.choices: Any = self.Choices(scene, self.settings)
        sample = button("sample", "Load sample data", "Try the module on a synthetic phantom.", self._on_sample)
        manual = button("help", "Help", "This module's page of the manual.", self._on_help)
        self.body = ScrollingBody(self.layout)
        self.runner = Runner(self.controls, self.layout, self.choices.missing, self.on_apply)
        self.runner.after_installing = self.choices.atlases.forget_listing
        self.layout = self.body.layout
        self.layout.addWidget(with_button(sample, manual))
        inputs, form = group(self.layout, "Inputs")
        self.add_inputs(form)
        align_labels(inputs)
        advanced = self._add_advanced()
        self._add_results()
        if self.developerMode:
            self.layout.addWidget(self.reloadCollapsibleButton)
        self.layout.addStretch(1)
        self.controls.on_refresh(lambda: [part.setEnabled(not self.runner.busy) for part in (sample, inputs, advanced)])

        self._wheel_guard = WheelGuard(self.body.area)
        self.controls.on_refresh(self.body.fit_width)
        self._manual: Manual | None = None
        self._new_scans = NewScans(scene)
        self._keep_saved_scan()
        self._watch(scene)
        self.controls.refresh()

    def _add_advanced(self) -> Widget:
        advanced = Advanced(self.controls, self.layout)
        self.add_advanced(advanced)
        tip = "For speed, training and more file formats."
        advanced.form.addRow(button("install", "Install optional packages...", tip, self._on_install))
        align_labels(advanced.section)
        return advanced.section

    def _add_results(self) -> None:
        def show(node: Node) -> None:
            self.results.show(node)

        self._above_results = qt.QWidget()
        self.layout.addWidget(self._above_results)
        self.cohort = self.Cohort(self.controls, self.layout, show, self.runner)
        self.review = ReviewView(self.controls, self.layout, self.runner, show, self.body.reveal)
        self.cohort.offer_review(self.review.start)
        self.layout.insertWidget(self.layout.indexOf(self._above_results), self.review.folder_button)
        self.results = ResultView(self.controls, self.layout, self.runner, self._add_to_library)
        self.add_to_result()

    def _watch(self, scene: Any) -> None:
        # A scan may join the scene before its voxels are read. It is shown once they are.
        selection = slicer.app.applicationLogic().GetSelectionNode
        self.controls.watch(lambda: scene, scene.NodeAddedEvent, self._look_for_scans)
        self.controls.watch(selection, vtk.vtkCommand.ModifiedEvent, self._look_for_scans)
        for event in (scene.NodeRemovedEvent, scene.EndBatchProcessEvent):
            self.controls.watch(lambda: scene, event, self._on_scene_changed)
        self.controls.watch(
            lambda: scene, scene.EndImportEvent, lambda: self.enter() if self.parent.isEntered else None
        )
        self._observers = [
            scene.AddObserver(scene.StartCloseEvent, lambda *_: self.runner.cancel("")),
            scene.AddObserver(scene.EndImportEvent, lambda *_: self._keep_saved_scan()),
        ]

    def enter(self) -> None:
        self.runner.get_ready()
        self.atlas_list.recall()
        self._look_for_scans()
        self.review.enter()
        self.results.measure_again()
        self.cohort.catch_up()
        self.controls.refresh()

    def cleanup(self) -> None:
        self.runner.cancel()
        self.review.close()
        self.cohort.steps.stop()
        STANDBY.stop()
        self.controls.close()
        for observer in self._observers:
            slicer.mrmlScene.RemoveObserver(observer)

    def add_atlases(self, form: Widget) -> None:
        self.atlas_list = AtlasList(self.controls, form, self.choices.atlases, self.runner, self._on_added)

    def add_preset(self, form: Widget, kind: type[Options], trains: Callable[[], bool] = lambda: True) -> None:
        """Add the choice of preset. Under Best it says what to expect, as long as the panel `trains` a network."""
        self.controls.options(form, "options", kind, only=["preset"])
        text = (
            f"Best first trains a network on these atlases, for {NETWORK_TRAINING_TIME}. That is needed only once. "
            "If you cancel, it carries on from there the next time."
        )
        form.addRow(remark := text_label("training_time", text))
        self.controls.shown_when(remark, lambda: self.settings.get("options", {}).get("preset") == "best" and trains())

    def library_buttons(self, kind: type[Options] = PipelineOptions) -> Widget:
        """Make the buttons that validate and prepare the atlases. Validation takes this panel's options of a `kind`."""

        def start(function: str, options: type[Options], done: Callable[[Task], object]) -> None:
            from .. import tasks

            def begin() -> Task:
                keywords = {**self.choices.atlases.keywords(), **self.settings.chosen("options", options)}
                return getattr(tasks, function)(slicer.mrmlScene, **keywords)

            self.runner.start(begin, done)

        def prepared(_: Task) -> None:
            self.runner.say("The atlases are prepared.")

        tip = "Segment each atlas from the others: shows the Dice to expect, and atlases that look mislabelled."
        text = "Measure the Dice to expect"
        validate = button("validate", text, tip, lambda: start("start_validate", kind, self.show_outcome))
        tip = "Register the atlases to a template now. The preset Fast otherwise does this on first use."
        prepare = button("prepare", "Prepare the atlases", tip, lambda: start("start_prepare", KernelOptions, prepared))
        self.controls.on_refresh(lambda: validate.setEnabled(not self.choices.atlases.missing(least=2)))
        self.controls.on_refresh(lambda: prepare.setEnabled(not self.choices.atlases.missing()))
        return side_by_side(validate, prepare)

    def show_outcome(self, task: Task) -> None:
        whole_run = "cases" in SceneResult(task.outcome).record
        if task.outcome is self.settings.node("review"):  # the review goes on, with what is still undecided
            self.cohort.show(task.outcome, task.report, open_first=False)
            self.review.start(task.outcome)
            return
        self.cohort.fold(not whole_run)
        (self.cohort if whole_run else self.results).show(task.outcome, task.report)
        self.body.reveal(self._above_results)

    def train(self, begin: Callable[[], Task], then: str) -> None:
        """Run a task whose outcome is a model file, choose that file, and say what comes next."""

        def done(task: Task) -> None:
            self.choices.choose_trained(task.outcome)
            self.runner.say("\n".join([f"The model is saved as {task.outcome.name}. {then}", *task.remarks]))

        self.runner.start(begin, done, needs=[LEARNING])

    def on_apply(self) -> None:
        remove_preview(slicer.mrmlScene)
        self.atlas_list.remember()
        self.review.save_edits()
        self.runner.start(self.choices.apply, self.show_outcome, needs=needed_for(self.settings.get("options", {})))

    def _on_change(self) -> None:
        self.runner.dismiss()
        self.controls.refresh()

    def _on_scene_changed(self) -> None:
        if self.parent.isEntered and self.settings.get("library") is None:
            self.atlas_list.recall()
        self.controls.refresh()

    def _keep_saved_scan(self) -> None:
        """Count a saved scene's scans as seen, if this panel had been used on them."""
        if any(map(self.settings.node, ("scan", "result", "cohort"))):
            self._new_scans.newest()

    def _look_for_scans(self) -> None:
        if not self.parent.isEntered or slicer.mrmlScene.IsBatchProcessing():
            return
        if not (scan := self._new_scans.newest()) or scan is self.settings.node("scan"):
            return
        if self.settings.node("scan") and self.choices.atlases.from_scene:
            return  # it may as well be the next atlas
        self.offer_scan(scan)
        if scan.GetID() == slicer.app.applicationLogic().GetSelectionNode().GetActiveVolumeID():
            remove_preview(slicer.mrmlScene)
            views.hide_overlays(of_results_only=True)
        if self.settings.node("scan") is scan and not self.runner.busy:
            self.runner.say(f"The scan to segment is now {scan.GetName()}.")

    def _on_added(self, pairs: list[Pair]) -> None:
        """Let go of the scan to segment if it has become an atlas. If only one scan is untraced, choose that."""
        if self.settings.node("scan") in [pair.scan for pair in pairs]:
            traced = [pair.scan for pair in (*pairs, *traced_scans(slicer.mrmlScene))]
            untraced = [scan for scan in plain_scans(slicer.mrmlScene) if scan not in traced]
            self.offer_scan(untraced[0] if len(untraced) == 1 else None)
            if scan := self.settings.node("scan"):
                views.show_scan(scan)

    def _on_help(self) -> None:
        self._manual = self._manual or Manual()
        self._manual.open(self.page)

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
        message = offer_all()
        self.choices.atlases.forget_listing()  # the library may be readable now
        self.runner.say(message)

    def _add_to_library(self, result: SceneResult) -> None:
        from ..tasks import start_add

        scan, library = result.linked("scan"), self.choices.atlases.extendable_library()
        visit = result.record.get("visit")
        name = visit or scan.GetName()
        caution = "Check and correct the segmentation first: its errors will be passed on to later results."
        if self.choices.atlases.structures.picks:
            caution += "\n\nOnly some structures are ticked. In this atlas, any that it lacks will count as background."
        if not library:
            library = qt.QFileDialog.getExistingDirectory(
                self.parent, "Choose a library, or an empty folder for a new one"
            )
        elif not slicer.util.confirmOkCancelDisplay(
            f"Add {name} with {result.node.GetName()} to the library {library}?\n\n{caution}"
        ):
            return

        def done(_: Task) -> None:
            self.choices.atlases.forget_listing()
            self.runner.say(f"Added {name} to {library}.")

        if library:
            self.runner.start(
                lambda: start_add(slicer.mrmlScene, library, scan, result.node, visit), done, packages=False
            )
