"""Step 5, assess: the reasons to check a result, on its own and within its cohort."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..data.case import CaseRecord
from ..geometry.grid import Array
from ..measures.doubt import outliers
from ..registration.alignment import Alignment
from ..registration.screening import pairwise_overlap
from .fuse import Fused, covered

_POOR_SIMILARITY = 0.45
_POOR_OVERLAP = 0.45
_POOR_ROUGH_SIMILARITY = 0.2


def assess(fused: Fused, labels: Array, label_count: int) -> list[str]:
    """Warnings on one scan. `labels` lie on its whole grid."""
    alignment = fused.alignment
    warnings = poor_fit(alignment, label_count)
    warnings += [f"Atlas {name} was left out: {reason}." for name, reason in alignment.failed.items()]
    unseen = ~covered(alignment, label_count)
    if unseen.any() and labels[alignment.region][ndimage.maximum_filter(unseen, 3)].any():
        warnings.append("The labels reach the edge of the atlases' fields of view, so a structure may be cut short.")
    return list(dict.fromkeys([*warnings, *fused.warnings]))


def poor_fit(alignment: Alignment, label_count: int) -> list[str]:
    """A warning, if the atlases as a whole do not fit the scan."""
    similarity = np.median([alignment.similarity[name] for name in alignment.atlases])
    overlap = np.median(list(pairwise_overlap(alignment.atlases, label_count).values()))
    if (
        similarity >= _POOR_SIMILARITY
        and overlap >= _POOR_OVERLAP
        and alignment.rough_similarity >= _POOR_ROUGH_SIMILARITY
    ):
        return []
    return [
        f"The atlases do not fit this scan (similarity {similarity:.2f}, Dice among them {overlap:.2f}). It may "
        "show other anatomy, or have another contrast or orientation: do not trust the labels unchecked."
    ]


def flag_outliers(cases: Sequence[CaseRecord]) -> None:
    """Warn of the cases that stand out from their cohort, in total volume or in low confidence."""
    if not cases:
        return
    volumes = outliers(np.array([case.total_volume for case in cases]))
    confidences = outliers(np.array([case.confidence for case in cases]))
    for case, volume, confidence in zip(cases, volumes, confidences, strict=True):
        if volume:
            case.warnings.append(f"Its total volume is unusually {'large' if volume > 0 else 'small'} for this cohort.")
        if confidence < 0:
            case.warnings.append("Its confidence is unusually low for this cohort.")
