"""The further images that a fusion can give, on the scan's grid. Each is made only when it is read."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk

from ..data.atlas import Library
from ..data.case import Maps
from ..fusion.decide import Decision
from ..fusion.engine import Ballot, fused_intensity, weight_map
from ..geometry.grid import Array, pasted
from ..geometry.intensity import intensity_range
from ..options.pipeline import SegmentOptions
from ..registration.alignment import Alignment
from ..runtime.job import Job
from .fuse import Fused
from .read import Target


@dataclass(frozen=True, eq=False)
class MapMaker:
    target: Target
    alignment: Alignment
    ballot: Ballot
    label_count: int

    def posteriors(self, decision: Decision, label_values: Iterable[int]) -> Maps:
        posterior = functools.partial(self._posterior, decision)
        return {"posteriors": {str(v): functools.partial(posterior, k) for k, v in enumerate([0, *label_values])}}

    def _posterior(self, decision: Decision, index: int) -> sitk.Image:
        assert decision.posteriors is not None
        rows = self.ballot.rows
        values = (decision.labels == index).astype(np.float32)  # where nothing was fused, it is certain
        values[rows >= 0] = decision.posteriors[:, [index]].toarray()[rows[rows >= 0], 0]
        return self._on_scan(values, index == 0)

    def weights(self) -> Maps:
        return {"weights": {name: functools.partial(self._weights, k) for k, name in enumerate(self.alignment.atlases)}}

    def _weights(self, atlas: int) -> sitk.Image:
        return self._on_scan(weight_map(self.ballot, atlas))

    def fused_image(self, ranges: Sequence[tuple[float, float]], job: Job) -> Maps:
        """`ranges` are, for each channel, what the atlases' 0 and 1 become."""
        rebuilt = fused_intensity(self.ballot, list(self.alignment.atlases.values()), self.label_count, job)
        channels = [self._on_scan(low + (high - low) * v, low) for v, (low, high) in zip(rebuilt, ranges, strict=True)]
        image = sitk.Compose(channels) if len(channels) > 1 else channels[0]
        return {"fused": {"image": functools.partial(sitk.Image, image)}}

    def _on_scan(self, values: Array, fill: float = 0) -> sitk.Image:
        frame, mask = self.target.scan.frame, self.target.mask
        full = pasted(values.astype(np.float32), self.alignment.region, frame.grid.shape, fill)
        return frame.image(full if mask is None else np.where(mask, full, np.float32(fill)))


def asked_maps(target: Target, fused: Fused, library: Library, options: SegmentOptions, job: Job) -> Maps:
    """Those that the options ask for."""
    if not fused.ballot:
        return {}
    maker = MapMaker(target, fused.alignment, fused.ballot, library.label_count)
    maps: Maps = {}
    if options.posteriors:
        maps |= maker.posteriors(fused.decision, library.structures)
    if options.weight_maps:
        maps |= maker.weights()
    if options.fused_image:
        maps |= maker.fused_image([intensity_range(channel) for channel in target.scan.values], job)
    return maps
