"""Storing one decision on a study's case, as the panels' buttons do."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from ...data.case import Decision, Review
from ...data.structure import Structure
from ...errors import bad_input
from ...geometry.grid import Array, Grid
from .corrections import Labels
from .study import open_study, require_study


def save_review(
    folder: Path,
    name: str,
    labels_sha256: str | None,
    decision: Decision | None,
    corrected: tuple[Array, Mapping[int, Structure], Grid] | None = None,
    finish: bool = True,
) -> Review:
    """Store a decision on a case, and bring the whole study up to date.

    Args:
        folder: The study.
        name: The case's name.
        labels_sha256: From the case's record when it was shown. Labels that were computed since cannot be accepted.
        decision: To accept labels that have been corrected counts as "corrected". None returns to the run's labels.
        corrected: New labels, as (layers, z, y, x), their structures and their grid: the result's, though its
            axes may be reversed or in another order. Without them, an earlier correction carries over.
        finish: As for `open_study`.
    """
    require_study(folder)
    with open_study(folder, finish) as study:
        case = study.cases.get(name)
        if not case or (decision == "accepted" and not corrected and case.labels_sha256 != labels_sha256):
            raise bad_input(folder, f"another run has replaced the result for {name}", "Look at it again")
        return study.decide(name, decision, corrected and Labels(corrected[0], dict(corrected[1]), corrected[2]))
