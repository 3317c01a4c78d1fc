"""The dates that the user gave, checked before any scan is copied."""

from __future__ import annotations

from collections.abc import Sequence

import slicer

from atlasfusion.errors import bad_input
from atlasfusion.io.inputs.dates import dicom_date, read_whens
from LabelFusionLib.scene.task import Node

_STUDY_DATE = "0008,0020"


def checked_dates(dates: Sequence[object] | None, visits: Sequence[str]) -> list[str] | None:
    """As text, or None if no visit has one. `visits` are their names."""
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
    """The dates of scans from Slicer's DICOM database, if it has one for each and they differ."""
    database = getattr(slicer, "dicomDatabase", None)
    instances = [(volume.GetAttribute("DICOM.instanceUIDs") or "").split() for volume in volumes]
    if not database or not all(instances):
        return None
    dates = [dicom_date(database.instanceValue(own[0], _STUDY_DATE)) for own in instances]
    return list(map(str, dates)) if all(dates) and len(set(dates)) > 1 else None
