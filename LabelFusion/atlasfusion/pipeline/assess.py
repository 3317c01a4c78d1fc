"""Step 5, assess: how far a result can be trusted, and why."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from ..data.case import CaseRecord
from ..data.structure import Structure
from ..data.table import listed, plain
from ..geometry.grid import Array
from ..measures.doubt import outliers
from ..measures.field_of_view import cut_by_edge
from ..measures.norms import Norms
from ..registration.alignment import Alignment
from ..registration.screening import pairwise_overlap
from .fuse import Fused, covered
from .read import Target

_POOR_SIMILARITY = 0.45
_POOR_OVERLAP = 0.45


@dataclass
class Assessment:
    """What is found without the truth. Labels are indices, as in the arrays."""

    expected_dice: Array | None = None
    """For each label; NaN for one that is not in the scan."""
    cut: list[int] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    why_unknown: str = ""
    """Why there is no expected Dice."""

    @property
    def weakest(self) -> int | None:
        """The label to look at first, if there is a reason to look."""
        if self.expected_dice is None or not (self.failures or self.warnings):
            return None
        return int(np.nan_to_num(self.expected_dice, nan=np.inf).argmin())

    def enter_in(self, record: CaseRecord) -> None:
        values = [0, *record.volumes]
        record.cut_by_field_of_view = [values[label] for label in self.cut]
        record.notes += self.notes
        if self.expected_dice is not None:
            record.label_expected_dice = dict(zip(values[1:], map(plain, self.expected_dice[1:]), strict=True))
            record.expected_dice = plain(np.nanmean(self.expected_dice[1:]))
        if not record.warnings and self.expected_dice is None:
            record.verdict, record.reason = "check", f"{self.why_unknown}, so look at the result."
        elif not record.warnings:
            record.reason = f"The atlases fit this scan, and the expected Dice is {record.expected_dice:.2f}."
        record.warn(*self.failures, failed=True)
        record.warn(*self.warnings)


def assess(
    target: Target, fused: Fused, labels: Array, structures: Mapping[int, Structure], norms: Norms
) -> Assessment:
    """A fused result, whose `labels` lie on the scan's whole grid."""
    alignment = fused.alignment
    found = Assessment(why_unknown="The Dice to expect is not known")
    found.warnings += poor_fit(alignment, len(structures) + 1)
    _assess_scan(found, target, labels, structures, norms.always_whole)
    _assess_coverage(found, fused, structures, norms.always_whole)
    found.warnings += [*alignment.warnings, *fused.warnings]
    found.notes += alignment.notes
    if alignment.failed:
        found.notes.append(f"Left out for a poor fit: atlas {listed(list(alignment.failed))}.")
    return found


def assess_without_atlases(target: Target, labels: Array, structures: Mapping[int, Structure]) -> Assessment:
    """A result that no atlases voted on."""
    found = Assessment(why_unknown="This method cannot tell the Dice to expect")
    _assess_scan(found, target, labels, structures, expected_whole=np.ones(len(structures) + 1, bool))
    return found


def _assess_scan(
    found: Assessment, target: Target, labels: Array, structures: Mapping[int, Structure], expected_whole: Array
) -> None:
    """The scan's header and field of view. A cut is routine if the atlases, too, show only part of the structure."""
    frame = target.scan.frame
    if frame.warning:
        found.warnings.append(frame.warning)
    if frame.note:
        found.notes.append(frame.note)
    names = _names(structures)
    found.cut = np.flatnonzero(cut_by_edge(labels, len(names))).tolist()
    if unexpected := [names[label] for label in found.cut if expected_whole[label]]:
        found.warnings.append(f"The field of view cuts {listed(unexpected)}, so do not take the volume for the whole.")
    if routine := [names[label] for label in found.cut if not expected_whole[label]]:
        found.notes.append(f"The field of view cuts {listed(routine)}, as it does in some of the atlases.")


def _assess_coverage(
    found: Assessment, fused: Fused, structures: Mapping[int, Structure], expected_whole: Array
) -> None:
    """A structure may go on where no atlas sees."""
    unseen = ~covered(fused.alignment, len(structures) + 1)
    if not unseen.any():
        return
    names = _names(structures)
    touching = [label for label in np.unique(fused.decision.labels[ndimage.maximum_filter(unseen, 3)]) if label]
    if touching:
        remarks = found.warnings if expected_whole[touching].any() else found.notes
        remarks.append(f"The atlases end where {listed([names[label] for label in touching])} may go on: check there.")


def _names(structures: Mapping[int, Structure]) -> list[str]:
    """By label index."""
    return ["background", *(structure.name for structure in structures.values())]


def poor_fit(alignment: Alignment, label_count: int) -> list[str]:
    """A warning, if the atlases as a whole do not fit the scan."""
    similarity = np.median([alignment.similarity[name] for name in alignment.atlases])
    overlap = np.median(list(pairwise_overlap(alignment.atlases, label_count).values()))
    if similarity >= _POOR_SIMILARITY and overlap >= _POOR_OVERLAP and not alignment.found_by_chance:
        return []
    return [
        f"The atlases do not fit this scan (similarity {similarity:.2f}, Dice among them {overlap:.2f}). It may "
        "show other anatomy, or have a wrong voxel size: do not trust the labels unchecked."
    ]


def flag_outliers(cases: Sequence[CaseRecord]) -> None:
    """Point out the cases whose total volume stands out from their cohort. Failed scans are not part of it.

    Disease changes volumes too, so this is only a note where the result has an expected Dice to go by.
    """
    cases = [case for case in cases if case.verdict != "failed"]
    if not cases:
        return
    for case, score in zip(cases, outliers(np.array([case.total_volume for case in cases])), strict=True):
        remark = f"Its total volume is unusually {'large' if score > 0 else 'small'} for this cohort."
        if score and case.expected_dice is None:
            case.warn(remark)
        elif score:
            case.notes.append(remark)
