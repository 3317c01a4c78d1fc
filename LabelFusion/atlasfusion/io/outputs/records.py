"""`run.json` and the cases' own records: the one place where runs and cases become JSON, and back."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from ...data.case import AtlasUse, CaseFiles, CaseRecord
from ...data.run import Run
from ...data.structure import Structure
from ...data.table import Plot, Table
from ...errors import bad_input
from ..paths import write_text

FORMAT_VERSION = 1
Record = TypeVar("Record")
Json = Any


def write_run(path: Path, run: Run) -> None:
    stored = dataclasses.asdict(replace(run, cases=[]))
    stored["cases"] = [_case_to_json(case) for case in run.cases]
    _write(path, {"format_version": FORMAT_VERSION, **stored})


def read_run(path: Path) -> Run:
    return _read(path, _run_from_json)


def write_case_record(path: Path, case: CaseRecord) -> None:
    _write(path, _case_to_json(case))


def read_case_record(path: Path) -> CaseRecord:
    return _read(path, _case_from_json)


def _case_to_json(case: CaseRecord) -> Json:
    """Fields that the case's method has no use for are left out."""
    stored = {name: value for name, value in dataclasses.asdict(case).items() if value is not None}
    return {**stored, "verdict": case.verdict, "expected_dice": case.expected_dice, "format_version": FORMAT_VERSION}


def _case_from_json(stored: Json) -> CaseRecord:
    fields = _known_fields(CaseRecord, stored)
    fields["volumes"] = _by_label(stored["volumes"])
    fields["label_confidence"] = _by_label(stored["label_confidence"])
    fields["label_expected_dice"] = _by_label(stored.get("label_expected_dice", {}))
    fields["atlases"] = [AtlasUse(**atlas) for atlas in stored["atlases"]]
    fields["files"] = CaseFiles(**stored["files"])
    return CaseRecord(**fields)


def _run_from_json(stored: Json) -> Run:
    fields = _known_fields(Run, stored)
    fields["structures"] = {
        value: Structure(structure["name"], tuple(structure["color"]), structure["terminology"])
        for value, structure in _by_label(stored["structures"]).items()
    }
    fields["tables"] = {name: Table(**table) for name, table in stored["tables"].items()}
    fields["plots"] = {name: Plot(**plot) for name, plot in stored["plots"].items()}
    fields["cases"] = [_case_from_json(case) for case in stored["cases"]]
    return Run(**fields)


def _known_fields(kind: type, stored: Json) -> Json:
    """A field that an earlier release did not store takes its default."""
    return {field.name: stored[field.name] for field in dataclasses.fields(kind) if field.name in stored}


def _by_label(stored: Json) -> Json:
    """JSON's keys are always text."""
    return {int(value): entry for value, entry in stored.items()}


def _write(path: Path, stored: Json) -> None:
    write_text(path, json.dumps(stored, indent=1, allow_nan=False) + "\n")


def _read(path: Path, convert: Callable[[Json], Record]) -> Record:
    try:
        stored = json.loads(path.read_bytes())
        if int(stored["format_version"]) <= FORMAT_VERSION:
            return convert(stored)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise bad_input(path, "it is missing, or is not a record of a run", "Run the command again") from None
    raise bad_input(path, "a newer AtlasFusion wrote it", "Update AtlasFusion")
