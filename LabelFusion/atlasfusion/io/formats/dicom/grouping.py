"""Sorting DICOM images into series by their headers. Careless programs repeat a series' UID, or give each slice one."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path

from .summary import Summary

Series = dict[Path, Summary]
_WIDEST_JOINT = 3.1
"""In slice distances. Two slices may be missing where the parts of a series meet."""


def group_series(images: Mapping[Path, Summary]) -> list[Series]:
    """Group images by their identity, and then join the groups that are slabs or slices of one stack."""

    def same_folder_and_title(path: Path, summary: Summary) -> Hashable:
        return path.parent, summary.title

    def same_frame_of_reference(path: Path, summary: Summary) -> Hashable:
        return summary.frame_of_reference or path

    series = _joined(_joined(_by_identity(images), same_folder_and_title), same_frame_of_reference)
    return sorted(series, key=min)


def _by_identity(images: Mapping[Path, Summary]) -> list[Series]:
    """A series may be spread over folders; but a folder that repeats its slices holds a copy, or another."""
    parts: dict[tuple[str, Path], Series] = {}
    for path, summary in images.items():
        parts.setdefault((summary.identity, path.parent), {})[path] = summary
    found: dict[str, list[Series]] = {}
    for (identity, _), part in parts.items():
        namesakes = found.setdefault(identity, [])
        places = {summary.position for summary in part.values()}
        has_uid = all(summary.series for summary in part.values())
        if has_uid and namesakes and places.isdisjoint(summary.position for summary in namesakes[-1].values()):
            namesakes[-1].update(part)
        elif "" in instances(part) or not any(instances(part) <= instances(other) for other in namesakes):
            namesakes.append(part)
    return [series for namesakes in found.values() for series in namesakes]


def instances(series: Series) -> frozenset[str]:
    """The UIDs of its images."""
    return frozenset(summary.instance for summary in series.values())


def _joined(parts: list[Series], belonging: Callable[[Path, Summary], Hashable]) -> list[Series]:
    """Join the parts that belong together and show the same, if all of those make one stack."""
    groups: dict[Hashable, list[Series]] = {}
    for part in parts:
        path, summary = next(iter(part.items()))
        groups.setdefault((belonging(path, summary), summary.protocol or path), []).append(part)
    series = []
    for group in groups.values():
        if len(group) > 1 and _is_one_stack(group):
            series.append({path: summary for part in group for path, summary in part.items()})
        else:
            series += group
    return series


def _is_one_stack(parts: list[Series]) -> bool:
    """Whether each part begins where the one before it ends, and all have the same distance between slices."""
    runs = sorted(sorted({summary.height for summary in part.values() if summary.protocol}) for part in parts)
    gaps = [above - below for run in runs for below, above in itertools.pairwise(run)]
    joints = [above[0] - below[-1] for below, above in itertools.pairwise(runs)]
    step = statistics.median_low(gaps or joints)
    if step < 1e-3 or sum(map(len, runs)) < 3 or (gaps and min(gaps) < 0.9 * step):
        return False
    # Slabs may overlap by a few slices.
    overlaps = [min(len(below), len(above)) // 4 for below, above in itertools.pairwise(runs)]
    steps = [joint / step for joint in joints]
    return all(
        abs(count - round(count)) < 0.1 and 0.5 - overlap < count < _WIDEST_JOINT
        for count, overlap in zip(steps, overlaps, strict=True)
    )
