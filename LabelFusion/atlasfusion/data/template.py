"""A prepared library: its average image, and each atlas's warp from it."""

from __future__ import annotations

from dataclasses import dataclass

from ..geometry.grid import Volume
from ..geometry.warp import Warp

WORSE_THAN_OTHERS = 0.75


@dataclass(frozen=True, eq=False)
class Template:
    image: Volume
    """The deformable average around the labels."""
    warps: dict[str, Warp]
    """From the template to each scan."""
    similarity: float
    """How well its own scans typically match it."""
    failed: dict[str, str]

    def fits(self, score: float) -> bool:
        return score >= WORSE_THAN_OTHERS * self.similarity
