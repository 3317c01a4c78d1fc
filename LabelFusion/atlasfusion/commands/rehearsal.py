"""Segmenting a tiny phantom, which compiles whichever kernels a real run will call."""

from __future__ import annotations

from ..methods.segment import segment
from ..phantom import phantom
from ..runtime.compiling import mark_compiled

_SPACING = 5.0


def rehearse() -> None:
    """Segment the phantom, fusing first: a real run beside this one is busy with registration's kernels."""
    (scan, _), *atlases = (phantom(seed, _SPACING) for seed in range(4))
    for image in (image for atlas in atlases for image in atlas):
        image.CopyInformation(scan)
    segment(scan, atlases=atlases, registered=True, threads=1)
    segment(scan, atlases=atlases, threads=1)
    mark_compiled()


if __name__ == "__main__":
    rehearse()
