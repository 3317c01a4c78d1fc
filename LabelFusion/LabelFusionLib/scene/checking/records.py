"""Results in the scene as the core's records, so that the core's tables and report can describe them."""

from __future__ import annotations

from collections.abc import Sequence

from atlasfusion.data.case import AtlasUse, CaseFiles, CaseRecord
from atlasfusion.data.run import Run
from atlasfusion.data.table import plain

from ..result import SceneResult
from .labels import Measured


def scan_name(result: SceneResult) -> str:
    """What the user knows the result's scan as."""
    scan = result.linked("scan")
    return str(result.record.get("visit") or (scan or result.node).GetName())


def case_record(result: SceneResult, segments: Sequence[Measured]) -> CaseRecord:
    """As it was computed. A scene of release 0.2.0 does not say, and there the volumes are the present ones."""
    record = result.record
    computed, expected = record.get("computed", {}), record.get("expected_dice", {})
    volumes = {one.value: plain(computed.get(str(one.value), one.voxels) * one.voxel_mm3) for one in segments}
    return CaseRecord(
        name=scan_name(result),
        volumes=volumes,
        confidence=record.get("confidence", 1.0),
        label_confidence={},
        least_certain=[],
        warnings=record.get("warnings", []),
        atlases=[AtlasUse(**atlas) for atlas in record.get("atlases", [])],
        notes=record.get("notes", []),
        verdict=record.get("verdict"),
        reason=record.get("reason", ""),
        expected_dice=result.mean_expected_dice,
        label_expected_dice={one.value: expected.get(str(one.value)) for one in segments if not one.is_changed},
        cut_by_field_of_view=record.get("cut_by_field_of_view", []),
        files=CaseFiles("", "", "", {}),
    )


def run_record(result: SceneResult) -> Run:
    """Of the run that made it, without cases or structures."""
    record = result.record
    return Run(
        command=record.get("command", ""),
        date=record.get("date", "Date unknown"),
        versions=record.get("versions", {}),
        options=record.get("options", {}),
        citations=record.get("citations", []),
        structures={},
    )
