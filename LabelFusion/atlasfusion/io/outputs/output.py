"""Where results go when they do not go to a folder: into memory, or into one file."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

import SimpleITK as sitk

from ...data.case import Case, CaseRecord
from ...data.run import Run
from ..formats.segmentations import write_segmentation


class Output:
    """Keeps results in memory, and lists them in the run's record."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.cases: dict[str, Callable[[], Case]] = {}
        self.images: dict[str, sitk.Image] = {}

    def reuse(self, names: Sequence[str], key: str) -> bool:
        """Take over the results that an earlier run made from the same inputs and options, if all are there."""
        return False

    def add(self, case: Case) -> None:
        self._keep(case.record, lambda: case)

    def add_image(self, name: str, image: sitk.Image) -> None:
        """An image that belongs to the whole run. `name` is its path in an output folder, without the suffix."""
        self.images[name] = image
        self.run.images = list(self.images)

    def _keep(self, record: CaseRecord, load: Callable[[], Case]) -> None:
        self.run.cases.append(record)
        self.cases[record.name] = load


class FileOutput(Output):
    """Also writes one scan's labels to a file."""

    def __init__(self, run: Run, path: Path) -> None:
        super().__init__(run)
        self._path = path

    def add(self, case: Case) -> None:
        write_segmentation(self._path, case.labels, case.structures)
        super().add(case)
