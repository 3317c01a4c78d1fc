"""The MultiRater module in the Python console."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from LabelFusionLib.scene.module_logic import ModuleLogic, Progress, Tracings
from LabelFusionLib.scene.nodes import Node
from LabelFusionLib.scene.result import SceneResult


class MultiRaterLogic(ModuleLogic):
    """Each call waits for its result, and sends the run's warnings to the log.

    `atlases` is a library of several raters, or a list of (volume node, segmentation node, rater), each
    perhaps with a trial. `progress` gets the fraction done and the step; raise from it to cancel.
    """

    def agreement(self, *, atlases: Tracings, progress: Progress = None, **options: Any) -> dict[str, Node]:
        """Compare the raters. Returns table nodes by the names that `atlasfusion.raters.agreement` gives them."""
        from .tasks import start_agreement

        result = SceneResult(self._wait(start_agreement(self.scene, atlases=atlases, **options), progress))
        return {name: result.linked(name) for name in result.record["tables"]}

    def train(
        self, *, atlases: Tracings, output: str | os.PathLike[str], progress: Progress = None, **options: Any
    ) -> Path:
        """Learn each rater's way of tracing, and return the model file."""
        from LabelFusionLib.tasks import start_train

        return self._wait(start_train(self.scene, "raters.train", atlases=atlases, output=output, **options), progress)

    def segment(
        self,
        volume: Node,
        /,
        *,
        atlases: Tracings,
        model: str | os.PathLike[str],
        progress: Progress = None,
        **options: Any,
    ) -> dict[str, Node]:
        """Segment a volume node as each rater would. Returns segmentation nodes by rater, and "consensus"."""
        from .tasks import start_segment

        consensus = self._wait(start_segment(self.scene, volume, atlases=atlases, model=model, **options), progress)
        outlines = SceneResult(consensus).all_linked("outlines")
        return {"consensus": consensus, **{SceneResult(node).record["rater"]: node for node in outlines}}
