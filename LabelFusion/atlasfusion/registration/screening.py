"""Telling a registration that failed from one that is merely imperfect."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..data.atlas import AlignedAtlas
from ..geometry.grid import Array
from ..runtime.spill import streamed

_NO_MATCH = 0.25
_WORSE_THAN_OTHERS = 0.6
_LESS_OVERLAP_THAN_OTHERS = 0.4


def pairwise_overlap(atlases: Mapping[str, AlignedAtlas], label_count: int) -> dict[str, float]:
    """Each atlas's median Dice with the others, over all structures and within both fields of view."""
    step = 1 + 2 * (next(iter(atlases.values())).image[0].size // 400_000)
    maps = [atlas.labels.packed.reshape(-1, 3)[::step, 0].copy() for atlas in streamed(atlases.values())]

    def overlap(a: Array, b: Array) -> float:
        seen = (a != label_count) & (b != label_count)
        total = int(np.count_nonzero(seen & (a > 0)) + np.count_nonzero(seen & (b > 0)))
        return 2 * int(np.count_nonzero(seen & (a > 0) & (a == b))) / max(total, 1)

    return {
        name: float(np.median([overlap(a, b) for b in maps[:21] if b is not a] or [1.0]))
        for name, a in zip(atlases, maps, strict=True)
    }


def failed_matches(
    atlases: Mapping[str, AlignedAtlas], similarity: Mapping[str, float], label_count: int
) -> dict[str, str]:
    """The atlases to leave out, with reasons. Each is judged against the rest, since organs differ."""
    if not atlases:
        return {}
    scores, overlaps = [similarity[name] for name in atlases], pairwise_overlap(atlases, label_count)
    # With two atlases, one of them possibly the scan itself, there is no telling which is typical.
    usual = float(np.median(scores)) if len(scores) > 2 else 0.0
    usual_overlap = float(np.median(list(overlaps.values())))
    failed = {}
    for name in atlases:
        if similarity[name] < max(_NO_MATCH, _WORSE_THAN_OTHERS * usual):
            failed[name] = f"it does not match the scan (similarity {similarity[name]:.2f})"
        elif overlaps[name] < _LESS_OVERLAP_THAN_OTHERS * usual_overlap:
            failed[name] = (
                f"its labels land elsewhere than the others' (Dice {overlaps[name]:.2f}; usually {usual_overlap:.2f})"
            )
    return failed
