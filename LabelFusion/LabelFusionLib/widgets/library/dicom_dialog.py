"""Choosing a traced study from Slicer's DICOM database."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import qt
import slicer

from ...scene.library.dicom_studies import TracedStudy, traced_studies
from .dialog import Dialog, cell, plain_table

_LEAD = "The study is loaded into the scene, where you see it before it joins a library. Its headers are left behind."
_NONE = "The DICOM database has no RT Structure Set or SEG. Import a traced study in the DICOM module."


def dicom_database() -> Any:
    """None in a Slicer that was built without DICOM, or has no database yet."""
    database = getattr(slicer, "dicomDatabase", None)
    return database if database and database.isOpen else None


def open_studies(load: Callable[[TracedStudy], object]) -> None:
    studies = traced_studies(database) if (database := dicom_database()) else []
    view = plain_table("studies.list", ["Patient", "Study", "Tracing"], len(studies))
    view.selectionMode = qt.QAbstractItemView.SingleSelection
    for row, study in enumerate(studies):
        for column, text in enumerate((study.patient, study.study, study.description)):
            cell(view, row, column, text)
    view.resizeColumnsToContents()
    view.setCurrentCell(0, 0)
    dialog = Dialog("studies", "Add an atlas from DICOM", _LEAD, "Load", lambda: load(studies[view.currentRow()]))
    dialog.layout.addWidget(view, 1)
    dialog.set_missing("" if studies else _NONE)
    dialog.open()
