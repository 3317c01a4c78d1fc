"""The visits that the user gave: their scans in a Sequence, and their dates, checked before any scan is copied."""

from __future__ import annotations

import re
from collections.abc import Sequence

import slicer

from atlasfusion.errors import bad_input
from atlasfusion.io.inputs.dates import dicom_date, read_whens
from LabelFusionLib.scene.nodes import Node, items_of

_PER_YEAR = {"year": 1, "month": 12, "week": 365.25 / 7, "day": 365.25}
_STUDY_DATE = "0008,0020"


def scans_of(sequence: Node) -> list[Node]:
    nodes = items_of(sequence)
    if not all(node.IsA("vtkMRMLScalarVolumeNode") and not node.IsA("vtkMRMLLabelMapVolumeNode") for node in nodes):
        raise bad_input(sequence.GetName(), "it does not hold scans", "Choose a Sequence of volumes")
    return nodes


def dates_of(sequence: Node) -> dict[str, str]:
    """Give for each index value the date that it is, or the years that its unit makes of it; else ""."""
    per_year = _PER_YEAR.get((sequence.GetIndexUnit() or "").lower().removesuffix("s"))

    def date(value: str) -> str:
        if re.fullmatch(r"\d{4}-\d\d-\d\d", value):
            return value
        return f"{round(float(value) / per_year, 4):g}" if per_year and re.fullmatch(r"\d+(\.\d+)?", value) else ""

    return {value: date(value) for value in map(sequence.GetNthIndexValue, range(sequence.GetNumberOfDataNodes()))}


def checked_dates(dates: Sequence[object] | None, visits: Sequence[str]) -> list[str] | None:
    """Check the dates, and give them as text; None if no visit has one. `visits` are their names."""
    if dates is None:
        return None
    if isinstance(dates, str) or len(dates) != len(visits):
        raise bad_input("Dates", f"got {dates!r}", f"Give a list of {len(visits)}, one for each visit")
    texts = ["" if date is None else str(date).strip() for date in dates]
    if not any(texts):
        return None
    if not all(texts):
        raise bad_input(visits[texts.index("")], "it has no date", "Give every visit a date or an age, or none")
    if len(set(map(type, read_whens(texts, visits)))) > 1:
        raise bad_input("Dates", "some are dates and some are ages", "Give the same kind for every visit")
    return texts


def dicom_dates(volumes: Sequence[Node]) -> list[str] | None:
    """Give the dates of scans from Slicer's DICOM database, if it has one for each and they differ."""
    database = getattr(slicer, "dicomDatabase", None)
    instances = [(volume.GetAttribute("DICOM.instanceUIDs") or "").split() for volume in volumes]
    if not database or not all(instances):
        return None
    dates = [dicom_date(database.instanceValue(own[0], _STUDY_DATE)) for own in instances]
    return list(map(str, dates)) if all(dates) and len(set(dates)) > 1 else None
