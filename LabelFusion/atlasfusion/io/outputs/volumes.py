"""The table of every scan's volumes."""

from __future__ import annotations

from ...data.run import Run
from ...data.table import Table


def volumes_table(run: Run) -> Table:
    """One row for each scan and structure."""
    rows = [
        [case.name, value, run.structures[value].name, volume, case.label_confidence[value], " ".join(case.warnings)]
        for case in run.cases
        for value, volume in case.volumes.items()
    ]
    return Table("Volumes", ["scan", "label", "name", "volume_mm3", "confidence", "warnings"], rows)
