"""The one way from a study's runs, cases and decisions to everything that is shown of it.

Tables, plots, the report, exports, the panels and Python's results all start from `as_it_stands`.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...data.case import CaseRecord, rater_of
from ...data.run import Run
from ...data.structure import Structure, default_structure
from ...geometry.grid import Array
from .change import describe_change

_COHORT_COMMANDS = ("segment", "groupwise", "latent")
_LEAST_COHORT = 5
_OUTLYING_SCORE = 3.5
_MAD_TO_DEVIATION = 1.4826
_LEAST_RELATIVE_SPREAD = 0.02


def as_it_stands(runs: Sequence[Run], cases: Iterable[CaseRecord]) -> Run:
    """Describe a study: its latest run, with every case as it stands and all that follows from them.

    Args:
        runs: Oldest first. Their own cases are not looked at.
        cases: As they were computed, each with the review that is in force. They are not changed.
    """
    runs = [replace(run, cases=[]) for run in runs]
    latest = runs[-1] if runs else Run(command="", options={}, structures={})
    study = replace(
        latest,
        runs=runs,
        cases=list(map(case_as_it_stands, cases)),
        warnings=list(dict.fromkeys(warning for run in runs for warning in run.warnings)),
        notes=list(dict.fromkeys(note for run in runs for note in run.notes)),
        citations=list(dict.fromkeys(paper for run in runs for paper in run.citations)),
        tables={name: table for run in runs for name, table in run.tables.items()},
        plots={name: plot for run in runs for name, plot in run.plots.items()},
        images=list(dict.fromkeys(name for run in runs for name in run.images)),
        failures=dict(latest.failures),
    )
    study.structures = _all_structures(study)
    _flag_twins(study.cases)
    _flag_outliers([case for case in study.cases if case.counts and study.maker_of(case).command in _COHORT_COMMANDS])
    _note_mixture(study)
    describe_change(study)
    return study


def case_as_it_stands(computed: CaseRecord) -> CaseRecord:
    """Give a case the volumes of the user's labels if there are any, and none if it does not count.

    A corrected structure loses the figures that were about its computed outline.
    """
    case = replace(computed, computed=computed, warnings=[*computed.warnings], notes=[*computed.notes])
    if correction := case.review and case.review.correction:
        same = {value for value, volume in correction.volumes.items() if volume == computed.volumes.get(value)}
        case.volumes = dict(correction.volumes)
        case.structures = {
            value: replace(computed.structures.get(value) or default_structure(value), name=name)
            for value, name in correction.names.items()
        }
        case.label_confidence = {value: computed.label_confidence.get(value) for value in same}
        case.label_expected_dice = {value: computed.label_expected_dice.get(value) for value in same}
    if case.scan_replaced and not case.review:
        case.warn("Its scan's file now holds another scan. Reject this result if that is a better copy of the same.")
    if not case.counts:
        case.volumes = dict.fromkeys(case.volumes, math.nan)
    return case


def _all_structures(study: Run) -> dict[int, Structure]:
    """The latest library's, and those that only some cases have. Cases that had no name for one now take its name."""
    structures = {value: own for case in study.cases for value, own in case.structures.items()}
    for run in study.runs:
        if any(map(run.made, study.cases)) or not study.cases:
            structures |= run.structures
    for case in study.cases:
        case.structures = {
            value: structures[value] if own.name == f"Label {value}" else own for value, own in case.structures.items()
        }
    return dict(sorted(structures.items()))


def _flag_twins(cases: Sequence[CaseRecord]) -> None:
    """Point out a scan that is in the study under two names."""
    firsts: dict[tuple[str, str], str] = {}
    for case in cases:
        if case.content and not case.timepoint:
            first = firsts.setdefault((rater_of(case.name), case.content), case.name)
            if first != case.name:
                case.warn(f"It is the same scan as {first}, so count only one of them.")


def _flag_outliers(cases: Sequence[CaseRecord]) -> None:
    """Point out the cases whose total volume stands out from those with the same structures.

    Disease changes volumes too, so this is only a note where a person or an expected Dice speaks for the result.
    """
    cohorts: dict[tuple[int, ...], list[CaseRecord]] = {}
    for case in cases:
        cohorts.setdefault(tuple(case.volumes), []).append(case)
    for cohort in cohorts.values():
        for case, score in zip(cohort, _outliers(np.array([case.total_volume for case in cohort])), strict=True):
            remark = f"Its total volume is unusually {'large' if score > 0 else 'small'} for this cohort."
            if score and case.expected_dice is None and case.state == "computed":
                case.warn(remark)
            elif score and remark not in case.notes:
                case.notes.append(remark)


def _outliers(values: Array) -> Array:
    """Give the signed robust z-scores that are outlying, and 0 for the others.

    `z = (value - median) / (1.4826 MAD)`, where MAD is the median absolute deviation. The divisor is at least 2% of
    the median, so that a small difference does not stand out from values that are nearly equal.
    """
    if len(values) < _LEAST_COHORT:
        return np.zeros(len(values))
    median = np.median(values)
    deviation = _MAD_TO_DEVIATION * np.median(np.abs(values - median))
    scores = (values - median) / max(deviation, _LEAST_RELATIVE_SPREAD * abs(median), 1e-12)
    return np.where(np.abs(scores) > _OUTLYING_SCORE, scores, 0)


def _note_mixture(study: Run) -> None:
    sources = {(case.library, case.settings) for case in study.cases if case.counts and not case.traced}
    if len(sources) > 1:
        study.note(
            f"The study's results come from {len(sources)} different libraries or settings. "
            "The table of volumes shows which, in the columns library and settings."
        )
