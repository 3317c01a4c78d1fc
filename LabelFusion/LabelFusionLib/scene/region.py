"""Redoing one region of an existing segmentation, and leaving the rest as it is."""

from __future__ import annotations

from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np

from atlasfusion.data.case import Case
from atlasfusion.errors import AtlasFusionError, bad_input
from atlasfusion.geometry.frame import Frame, stored_array
from atlasfusion.geometry.grid import Array
from atlasfusion.io.formats.segmentations import read_segmentation
from atlasfusion.io.outputs.corrections import Labels
from atlasfusion.io.paths import folded

from .checking.labels import labels_of, merge_into, voxel_counts
from .result import SceneResult
from .task import Node

_REDONE = "Only the region was segmented anew, so check how it meets the rest."


def require_on_scan(output: Node, volume: Node) -> None:
    """What lies outside the region can stay as it is only if it is drawn on the scan's own voxels."""
    labels = labels_of(SceneResult(output), volume)
    if [np.count_nonzero(labels.layers == value) for value in labels.structures] != voxel_counts(output):
        cause = f"it is not drawn on the voxels of {volume.GetName()}, so a part of it cannot be redone"
        raise bad_input(output.GetName(), cause, "Choose another output, or no region")


def redone(result: SceneResult, volume: Node, case: Case, region: Path) -> tuple[Case, Labels, dict[int, int]]:
    """Put a whole scan's new labels into a segmentation within a region. Segments that the library lacks stay whole.

    Gives the case with what is to be said of it, the joined labels, and by label value each old segment's place.
    """
    if not case.record.counts:
        raise AtlasFusionError(f"{result.name} stays as it was, since the new result failed. {case.record.reason}")
    frame, found = Frame.of(case.labels), stored_array(case.labels)
    within = frame.unoriented(read_segmentation(region).over(frame, volume.GetName())) > 0
    old = labels_of(result, volume)
    values = _library_values(old, case, was_ours=bool(result.record))
    old = old.renumbered(values)

    layers: list[Array] = []
    placed: set[int] = set()
    for layer in old.layers.astype(np.promote_types(old.layers.dtype, found.dtype)):
        is_library = np.isin(layer, list(case.structures))
        own = set(np.unique(layer[is_library]).tolist())
        merge_into(layers, np.where(within, found * np.isin(found, list(own)), layer * is_library))
        merge_into(layers, layer * ~is_library)
        placed |= own
    merge_into(layers, (found * (within & ~np.isin(found, list(placed)))).astype(layers[0].dtype))
    structures = {**old.structures, **{k: own for k, own in case.structures.items() if k not in old.structures}}
    joined = Labels(np.stack(layers), structures, frame.stored)

    # A structure that reaches beyond the region, and that nobody has drawn there, is not whole.
    beyond = set(np.unique(found[~within]).tolist())
    lacking = beyond - set(np.unique(old.layers[:, ~within]).tolist())
    # An earlier mark stays, unless all of that structure has now been redone.
    earlier = {values[value] for value in result.record.get("cut_by_field_of_view", []) if value in values}
    earlier -= set(np.unique(found[within]).tolist()) - beyond
    cut = {*case.record.cut_by_field_of_view, *earlier, *lacking} & set(case.structures)
    record = replace(case.record, warnings=[*case.record.warnings], cut_by_field_of_view=sorted(cut))
    record.warn(_REDONE)
    return replace(case, record=record), joined, {value: place for place, value in enumerate(old.structures)}


def _library_values(old: Labels, case: Case, was_ours: bool) -> dict[int, int]:
    """Each segment's value in the library: by its name, or by its value if we made it; else a value of its own."""
    by_name = {folded(own.name): value for value, own in case.structures.items()}
    values = {value: by_name.pop(folded(own.name), 0) for value, own in old.structures.items()}
    spare = count(max([*case.structures, *values]) + 1)
    left = set(by_name.values()) if was_ours else set()
    return {value: new or (value if value in left else next(spare)) for value, new in values.items()}
