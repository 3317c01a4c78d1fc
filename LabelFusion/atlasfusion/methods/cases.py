"""Turning label indices on a region into a finished result, the same way for every method."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..files.outputs import Case
from ..files.segmentations import lookup
from ..findings import plain
from ..geometry.frame import Frame
from ..geometry.grid import Array, Box
from ..measures.doubt import least_certain_places
from ..measures.overlap import ratio
from ..report.snapshot import snapshot
from ..structures import Structure


def pasted(values: Array, region: Box, shape: Sequence[int], fill: float = 0) -> Array:
    full = np.full(shape, fill, values.dtype)
    full[region] = values
    return full


def make_case(
    name: str,
    frame: Frame,
    *,
    layers: Array,
    confidence: Array,
    grey: Array,
    structures: Mapping[int, Structure],
    warnings: Sequence[str] = (),
    maps: dict[str, dict[str, Callable[[], sitk.Image]]] | None = None,
    **facts: Any,
) -> Case:
    """`layers` are (layers, z, y, x) in the standard orientation, and count from 1 through `structures`."""
    count, labelled = len(structures) + 1, layers > 0
    drawn, certainty = layers[labelled], np.broadcast_to(confidence, layers.shape)[labelled]
    voxels, summed = np.bincount(drawn, minlength=count)[1:], np.bincount(drawn, certainty, count)[1:]
    keys = [str(value) for value in structures]
    if not voxels.any():
        warnings = [*warnings, "Nothing was labelled."]
    record = {
        "name": name,
        "key": "",
        "volumes": dict(zip(keys, map(plain, voxels * frame.voxel_volume), strict=True)),
        "confidence": plain(summed.sum() / max(voxels.sum(), 1)),
        "label_confidence": dict(zip(keys, map(plain, ratio(summed, voxels)), strict=True)),
        "least_certain": least_certain_places(frame.unoriented(confidence), frame.stored),
        "warnings": list(warnings),
        "atlases": [],
        "ties": 0,
        **facts,
    }
    values = dict(enumerate(structures, 1))
    images = [frame.image(lookup(layer, values)) for layer in layers]
    picture = snapshot(grey, layers, confidence, frame.grid, [structure.color for structure in structures.values()])
    labels = images[0] if len(images) == 1 else sitk.Compose(images)
    return Case(record, dict(structures), labels, frame.image(confidence), picture, maps or {})
