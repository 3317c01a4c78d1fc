"""The traced studies in Slicer's DICOM database."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

_LABELS = {"RTSTRUCT": "RT Structure Set", "SEG": "Segmentation"}
_NOT_SCANS = {*_LABELS, "RTDOSE", "RTPLAN", "RTRECORD", "SR", "PR", "KO", "REG", "DOC"}


@dataclass(frozen=True)
class TracedStudy:
    """One RT Structure Set or SEG, and the series of its study that it may refer to."""

    database: Any
    labels: str
    """The instance's UID."""
    scans: list[str]
    """The series' UIDs."""
    patient: str
    study: str
    description: str

    def labels_file(self) -> str:
        return str(self.database.fileForInstance(self.labels))

    def image_files(self) -> list[list[str]]:
        return [list(self.database.filesForSeries(series)) for series in self.scans]


def traced_studies(database: Any) -> list[TracedStudy]:
    """`database` is a ctkDICOMDatabase. No file is opened."""
    found = []
    for patient in database.patients():
        for study in database.studiesForPatient(patient):
            modalities = {uid: database.fieldForSeries("Modality", uid) for uid in database.seriesForStudy(study)}
            scans = [uid for uid, modality in modalities.items() if modality not in _NOT_SCANS]
            for series, modality in modalities.items():
                if modality not in _LABELS:
                    continue
                name = database.nameForPatient(patient)
                title = f"{database.fieldForStudy('StudyDate', study)} {database.descriptionForStudy(study)}".strip()
                description = f"{_LABELS[modality]} {database.descriptionForSeries(series)}".strip()
                for instance in database.instancesForSeries(series):
                    found.append(TracedStudy(database, instance, scans, name, title, description))
    return found
