"""What the LabelFusion panel decides, in plain Python: whether it is ready, and what Apply does."""

from __future__ import annotations

from pathlib import Path

from atlasfusion.errors import InputError
from atlasfusion.options.methods import CombineOptions
from atlasfusion.options.pipeline import SegmentOptions, TrainOptions

from .scene.atlas_choice import Choices
from .scene.module_logic import atlas_nodes, check_output, missing_model
from .scene.nodes import Node
from .scene.settings import Row
from .scene.task import Task


class LabelFusionChoices(Choices):
    @property
    def combining(self) -> bool:
        return bool(self._settings.get("mode") == "combine")

    def missing(self) -> str:
        settings = self._settings
        if self.combining:
            inputs = [row.nodes[0] for row in self._inputs()]
            if len(inputs) < 2:
                return "Add at least two segmentations of one scan, or press Load sample data."
            if self._weights() is None:
                return "Each weight must be a positive number."
        elif not settings.node("scan"):
            return "Choose the scan to segment, or press Load sample data."
        elif problem := self.atlases.missing() or self._missing_model():
            return problem
        else:
            inputs = [settings.node("region"), *atlas_nodes(self.atlases.keywords()["atlases"])]
        try:
            check_output(settings.node("output"), inputs)
        except InputError as error:
            return str(error)
        return ""

    def apply(self) -> Task:
        from .tasks import start_combine, start_segment

        settings, scan, output = self._settings, self._settings.node("scan"), self._settings.node("output")
        if self.combining:
            nodes, weights = [row.nodes[0] for row in self._inputs()], self._weights() or []
            options = {
                **settings.chosen("combine_options", CombineOptions),
                "weights": weights if len(set(weights)) > 1 else None,
            }
            return start_combine(self._scene, nodes, output=output, reference=scan, **options)
        options = {**settings.chosen("options", SegmentOptions), **self.atlases.keywords(), "model": self._model}
        return start_segment(self._scene, scan, output=output, region=settings.node("region"), **options)

    def take_scan(self, scan: Node) -> None:
        """Choose a scan, and let go of the last patient's region and output."""
        if self._settings.node("scan"):
            self._settings.set_node("region", None)
            self._settings.set_node("output", None)
        self._settings.set_node("scan", scan)

    def train(self, output: str) -> Task:
        from .tasks import start_train

        options = {**self.atlases.keywords(), **self._settings.chosen("options", TrainOptions)}
        return start_train(self._scene, "train", output=output, **options)

    def choose_trained(self, model: Path) -> None:
        self._settings.set("model", str(model))

    def load_sample(self) -> Node:
        from .scene.sample import sample_scan, sample_tracings

        self._settings.set_node("scan", sample_scan(self._scene))
        self._settings.set_node("region", None)
        self._settings.set_node("output", None)
        if self.combining:
            self._settings.set_rows("inputs", [Row((node,), text="1") for node in sample_tracings(self._scene)])
        else:
            self._settings.set("model", "")
            self.atlases.choose_sample()
        return self._settings.node("scan")

    @property
    def _model(self) -> str | None:
        return self._settings.get("model") or None

    def _missing_model(self) -> str:
        return missing_model(self._model, "Choose one, train one, or clear the field.") if self._model else ""

    def _inputs(self) -> list[Row]:
        return [row for row in self._settings.rows("inputs") if row.used]

    def _weights(self) -> list[float] | None:
        try:
            weights = [float(row.text.replace(",", ".") or 1) for row in self._inputs()]
        except ValueError:
            return None
        return weights if all(0 < weight < float("inf") for weight in weights) else None
