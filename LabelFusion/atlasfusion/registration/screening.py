"""Telling a registration that failed from one that is merely imperfect."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from ..data.atlas import AlignedAtlas
from ..runtime.spill import streamed

NO_LABELS = "none of its labels lie inside the scan"
_NO_MATCH = 0.25
_NO_MATCH_ACROSS_CONTRASTS = 0.1
_WORSE_THAN_OTHERS = 0.6
_LESS_OVERLAP_THAN_OTHERS = 0.4


def pairwise_overlap(atlases: Mapping[str, AlignedAtlas], label_count: int) -> dict[str, float]:
    """Each atlas's median Dice with the others, over the structures and the voxels that both see and have traced."""
    step = 1 + 2 * (next(iter(atlases.values())).image[0].size // 400_000)
    maps = {name: atlas.labels.packed.reshape(-1, 3)[::step, 0].copy() for name, atlas in streamed(atlases.items())}
    for name, atlas in atlases.items():
        if atlas.abstains is not None:
            maps[name][atlas.abstains.ravel()[::step]] = label_count

    def overlap(first: str, second: str) -> float | None:
        a, b = maps[first], maps[second]
        seen = (a != label_count) & (b != label_count)
        untraced = list(atlases[first].untraced | atlases[second].untraced)
        if untraced:
            seen &= ~np.isin(a, untraced) & ~np.isin(b, untraced)
        total = int(np.count_nonzero(seen & (a > 0)) + np.count_nonzero(seen & (b > 0)))
        if not total and (untraced or atlases[first].abstains is not None or atlases[second].abstains is not None):
            return None  # they have traced nothing in common
        return 2 * int(np.count_nonzero(seen & (a > 0) & (a == b))) / max(total, 1)

    def median_overlap(name: str) -> float:
        overlaps = [overlap(name, other) for other in list(atlases)[:21] if other != name]
        return float(np.median([value for value in overlaps if value is not None] or [1.0]))

    return {name: median_overlap(name) for name in atlases}


def failed_matches(
    atlases: Mapping[str, AlignedAtlas],
    similarity: Mapping[str, float],
    label_count: int,
    other_contrast: Collection[str] = (),
) -> dict[str, str]:
    """The atlases to leave out, with reasons. Each is judged against the rest, since organs differ."""
    if not atlases:
        return {}
    scores, overlaps = [similarity[name] for name in atlases], pairwise_overlap(atlases, label_count)
    # With two atlases, one of them possibly the scan itself, there is no telling which is typical.
    usual = float(np.median(scores)) if len(scores) > 2 else 0.0
    usual_overlap = float(np.median(list(overlaps.values())))
    failed = {}
    for name in streamed(atlases):
        least = _NO_MATCH_ACROSS_CONTRASTS if name in other_contrast else _NO_MATCH
        winner = atlases[name].labels.winner
        if not ((winner > 0) & (winner != label_count)).any():
            failed[name] = NO_LABELS
        elif similarity[name] < max(least, _WORSE_THAN_OTHERS * usual):
            failed[name] = f"it does not match the scan (similarity {similarity[name]:.2f})"
        elif overlaps[name] < _LESS_OVERLAP_THAN_OTHERS * usual_overlap:
            failed[name] = (
                f"its labels land elsewhere than the others' (Dice {overlaps[name]:.2f}; usually {usual_overlap:.2f})"
            )
    return failed
