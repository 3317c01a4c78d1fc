"""The LabelFusion module in the Python console."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .scene.module_logic import Atlases, ModuleLogic, Progress
from .scene.nodes import Node


class LabelFusionLogic(ModuleLogic):
    """Each call waits for its result. `progress` gets the fraction done and the step; raise from it to cancel.

    The numerics are imported by the first call, not when Slicer starts.
    """

    def segment(self, volume: Node, /, *, atlases: Atlases, progress: Progress = None, **options: Any) -> Node:
        """Segment a volume node, and return the segmentation node.

        Args:
            volume: The scan.
            atlases: A library's folder or table, or a list of (volume node, segmentation node) pairs.
            **options: `output`, a segmentation node to replace; `region`, an ROI or segmentation node to stay
                within, outside which an `output` stays as it is; `exclusions`, such nodes by the label value to keep
                out of them; `model`, a file from `train`; `leave_out`; `structures`, the names or label values of the
                only ones to use; and the options of `atlasfusion.segment`.
        """
        from .tasks import start_segment

        return start_segment(self.scene, volume, atlases=atlases, **options).wait(progress)

    def combine(self, segmentations: Sequence[Node], /, *, progress: Progress = None, **options: Any) -> Node:
        """Combine segmentation nodes of one scan, and return the consensus node.

        Args:
            segmentations: Two or more.
            **options: `output`, a segmentation node to replace; `reference`, the scan's volume node;
                `weights`; and the options of `atlasfusion.combine`.
        """
        from .tasks import start_combine

        return start_combine(self.scene, segmentations, **options).wait(progress)

    def complete(self, volume: Node, segmentation: Node, /, *, progress: Progress = None, **options: Any) -> Node:
        """Fill in the slices that a tracing leaves out, and return a new segmentation node. Warnings go to the log.

        Args:
            volume: The scan.
            segmentation: Its tracing on some slices. The visible segments are completed.
            **options: `atlases`, a library that helps; and the options of `atlasfusion.complete`.
        """
        from .scene.completion import completed_copy, start_complete

        additions = start_complete(self.scene, volume, segmentation, **options).wait(progress)
        if isinstance(additions, Exception):
            raise additions
        for warning in additions.warnings:
            logging.warning(warning)
        return completed_copy(segmentation, volume, additions)

    def undo(self, segmentation: Node, /) -> None:
        """Take back the last change that `segment` or `combine` made to its `output`."""
        from .scene.load import undo_change
        from .scene.result import SceneResult

        undo_change(SceneResult(segmentation))

    def validate(self, *, atlases: Atlases, progress: Progress = None, **options: Any) -> Node:
        """Segment each atlas from the others, and return a table node of the Dice to expect per structure."""
        from .tasks import start_validate

        return start_validate(self.scene, atlases=atlases, **options).wait(progress)

    def train(
        self, *, atlases: Atlases, output: str | os.PathLike[str], progress: Progress = None, **options: Any
    ) -> Path:
        """Learn to correct fusion's errors on these atlases, and return the model file, for `segment(model=...)`."""
        from .tasks import start_train

        return self._wait(start_train(self.scene, "train", atlases=atlases, output=output, **options), progress)

    def add_to_library(self, library: str | os.PathLike[str], volume: Node, segmentation: Node, /) -> None:
        """Copy a scan and its segmentation into a library folder."""
        from .tasks import start_add

        start_add(self.scene, library, volume, segmentation).wait()
