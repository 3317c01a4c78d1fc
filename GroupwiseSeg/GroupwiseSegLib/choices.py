"""What the GroupwiseSeg panel decides, in plain Python."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from atlasfusion.options.declaration import Options
from atlasfusion.options.methods import GroupwiseOptions, LatentOptions
from LabelFusionLib.scene.atlas_choice import Choices
from LabelFusionLib.scene.nodes import Node
from LabelFusionLib.scene.settings import Row
from LabelFusionLib.scene.task import Task

_SAMPLE_SEEDS = (6, 7, 8, 9)


class GroupwiseSegChoices(Choices):
    @property
    def latent(self) -> bool:
        return bool(self._settings.get("method") == "latent")

    @property
    def from_sphere(self) -> bool:
        return self.latent and self._settings.get("start") == "sphere"

    @property
    def from_folder(self) -> bool:
        return bool(self._settings.get("cohort_source") == "folder")

    def missing_cohort(self) -> str:
        if self.from_folder:
            return "" if self._scans() and Path(self._scans()).is_dir() else "Choose the folder of scans."
        return "" if len(self._scans()) > 1 else "Add at least two scans, or press Load sample data."

    def missing(self) -> str:
        if problem := self.missing_cohort():
            return problem
        if self.from_folder and not self._settings.get("results_folder"):
            return "Choose a folder for the results."
        if self.from_sphere and not self._sphere():
            return "Place a line across the structure on the first scan: it is the sphere's diameter."
        return "" if self.from_sphere else self.atlases.missing()

    def apply(self) -> Task:
        from .tasks import start_cohort

        function, kind = ("latent", LatentOptions) if self.latent else ("groupwise", GroupwiseOptions)
        start = {"sphere": self._sphere()} if self.from_sphere else self.atlases.keywords()
        options = {**start, **self._settings.chosen("options", kind)}
        return start_cohort(
            self._scene, function, self._scans(), folder=self._settings.get("results_folder"), **options
        )

    def suggest(self) -> Task:
        from .tasks import start_cohort

        atlases = {} if self.from_sphere or self.atlases.missing() else self.atlases.keywords()
        return start_cohort(
            self._scene, "suggest", self._scans(), **atlases, **self._settings.chosen("options", Options)
        )

    def load_sample(self) -> Node:
        from LabelFusionLib.scene.sample import sample_scan

        scans = [sample_scan(self._scene, seed) for seed in _SAMPLE_SEEDS]
        self._settings.set("cohort_source", "scene")
        self._settings.set_rows("scans", [Row((scan,)) for scan in scans])
        self.atlases.choose_sample(1)
        return scans[0]

    def _scans(self) -> Any:
        if self.from_folder:
            return self._settings.get("scans_folder")
        return [row.nodes[0] for row in self._settings.rows("scans") if row.used]

    def _sphere(self) -> list[float]:
        """Give the centre and radius of the sphere whose diameter is the chosen line; nothing without one."""
        line = self._settings.node("sphere")
        if not line or line.GetNumberOfDefinedControlPoints() < 2 or not line.GetLineLengthWorld():
            return []
        ends = zip(line.GetNthControlPointPositionWorld(0), line.GetNthControlPointPositionWorld(1), strict=True)
        return [*((a + b) / 2 for a, b in ends), line.GetLineLengthWorld() / 2]
