"""The LongitudinalJLF module in the Python console."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from LabelFusionLib.scene.module_logic import Atlases, ModuleLogic, Progress
from LabelFusionLib.scene.nodes import Node
from LabelFusionLib.scene.result import SceneResult


class Visits(NamedTuple):
    segmentations: Node
    """A Sequence node with a segmentation per visit, in the order of time."""
    browser: Node
    """It steps through the scans, segmentations and maps together."""
    change: Node
    """A table node of each structure's volume per visit, and its change from the first."""
    rates: Node
    """A table node of the yearly rates; None without dates."""


class LongitudinalJLFLogic(ModuleLogic):
    """For a study of many people, call `atlasfusion.longitudinal` itself."""

    def segment(
        self, visits: Node | Sequence[Node], /, *, atlases: Atlases, progress: Progress = None, **options: Any
    ) -> Visits:
        """Segment one person's visits together, and wait for the result. The run's warnings go to the log.

        Args:
            visits: Two or more volume nodes in the order of time, or a Sequence node of volumes.
            atlases: A library's folder or table, or a list of (volume node, segmentation node) pairs.
            progress: Gets the fraction done and the step; raise from it to cancel.
            **options: `dates`, a date or an age for each visit, by which they are then sorted; `leave_out`;
                `structures`; and the options of `atlasfusion.longitudinal`.
        """
        from .tasks import start_visits

        result = SceneResult(self._wait(start_visits(self.scene, visits, atlases=atlases, **options), progress))
        sequence = SceneResult(result.linked("segmentation")).linked("sequence")
        return Visits(sequence, *map(result.linked, ("browser", "change", "rates")))
