"""The GroupwiseSeg panel."""

from __future__ import annotations

import slicer

from atlasfusion.options.methods import GroupwiseOptions, LatentOptions
from atlasfusion.options.pipeline import RegistrationOptions
from LabelFusionLib.scene.nodes import Node, add_node
from LabelFusionLib.scene.task import Task
from LabelFusionLib.widgets.advanced import Advanced
from LabelFusionLib.widgets.form import Widget, button, side_by_side
from LabelFusionLib.widgets.node_list import ScanList
from LabelFusionLib.widgets.panel import Panel
from LabelFusionLib.widgets.summary import Summary
from LabelFusionLib.widgets.views import show_scan

from .choices import GroupwiseSegChoices
from .logic import GroupwiseSegLogic


class GroupwiseSegWidget(Panel):
    Logic = GroupwiseSegLogic
    Choices = GroupwiseSegChoices
    page = "groupwise.md#in-slicer"

    def add_inputs(self, form: Widget) -> None:
        controls, choices = self.controls, self.choices
        methods = {"groupwise": "Groupwise fusion", "latent": "Latent atlas"}
        tip = "Groupwise fusion suits most tasks. A latent atlas suits structures of even intensity."
        form.addRow("Method:", controls.choice("method", methods, tip))
        sources = {"scene": "Scans in the scene", "folder": "A folder of scans"}
        form.addRow(
            "Cohort:",
            controls.choice("cohort_source", sources, "The scans to segment. A large cohort is best left in a folder."),
        )
        self._scans = ScanList(controls, controls.group_when(form, lambda: not choices.from_folder), "scans")
        folders = controls.group_when(form, lambda: choices.from_folder)
        folders.addRow("Scans:", controls.path("scans_folder", "Every image file in it is a scan."))
        folders.addRow(
            "Results:", controls.path("results_folder", "A new or empty folder for labels, volumes and the report.")
        )
        tip = "Rank the scans by how much tracing each would help. It works without atlases too."
        suggest = button(
            "suggest",
            "Which scan should I trace next?",
            tip,
            lambda: self.runner.start(choices.suggest, self._show_suggestions),
        )
        controls.on_refresh(lambda: suggest.setEnabled(not (choices.missing_cohort() or choices.atlases.needs_listing)))
        form.addRow(suggest)

        starts = {"atlases": "A labelled scan", "sphere": "A sphere on the first scan"}
        controls.group_when(form, lambda: choices.latent).addRow(
            "Start from:", controls.choice("start", starts, "What the atlas starts as.")
        )
        line = controls.node(
            "sphere", ["vtkMRMLMarkupsLineNode"], "A line across the structure: the sphere's diameter."
        )
        place = button("place", "Place", "Click on two opposite edges of the structure.", self._on_place)
        controls.group_when(form, lambda: choices.from_sphere).addRow("Sphere:", side_by_side(line, place))
        second_point = slicer.vtkMRMLMarkupsNode.PointPositionDefinedEvent
        controls.watch(lambda: self.settings.node("sphere"), second_point, controls.refresh)
        self.add_atlases(controls.group_when(form, lambda: not choices.from_sphere))
        self.add_preset(form, GroupwiseOptions, trains=lambda: not choices.latent)

    def add_advanced(self, advanced: Advanced) -> None:
        shared = [option.name for option in RegistrationOptions.declared()]
        advanced.add("options", RegistrationOptions, but=["preset"])
        advanced.add("options", GroupwiseOptions, but=shared, when=lambda: not self.choices.latent)
        advanced.add("options", LatentOptions, but=shared, when=lambda: self.choices.latent)
        advanced.form.addRow(self.controls.shown_when(self.library_buttons(), lambda: not self.choices.latent))

    def add_to_result(self) -> None:
        self._suggestions = Summary(self.controls, self.layout, "Scans to trace", "suggestions")

    def _show_suggestions(self, task: Task) -> None:
        """Show them in a section of their own, so that the cohort and its review stay."""
        self._suggestions.show(task.outcome, task.report)
        self.body.reveal(self._suggestions.first_table)

    def offer_scan(self, scan: Node) -> None:
        self._scans.offer(scan)

    def _on_place(self) -> None:
        if not self.choices.from_folder and (rows := [row for row in self.settings.rows("scans") if row.used]):
            show_scan(rows[0].nodes[0])
        line = add_node(slicer.mrmlScene, "vtkMRMLMarkupsLineNode", "Sphere")
        self.settings.set_node("sphere", line)
        slicer.modules.markups.logic().SetActiveListID(line)
        slicer.app.applicationLogic().GetInteractionNode().SwitchToSinglePlaceMode()
