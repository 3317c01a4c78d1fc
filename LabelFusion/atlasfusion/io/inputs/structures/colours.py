"""Masks in colour: which of their colours is which structure."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from ....data.segmentation import Segmentation
from ....data.structure import Structure
from ....errors import InputError, bad_input


def named_by_colour(segmentations: Sequence[Segmentation], names: Mapping[int, Structure]) -> list[Segmentation]:
    """Give the segments of masks in colour the name that a table gives their colour, so that they match by name.

    Masks with a palette keep their numbers, unless they are among masks that have colours alone.
    """
    if not any(segmentation.palette and segmentation.structures for segmentation in segmentations):
        return list(segmentations)
    listed: dict[str, list[Structure]] = {}
    for structure in names.values():
        code = "#" + bytes(round(255 * share) for share in structure.color).hex()
        listed.setdefault(code, []).append(structure)

    def structure_of(code: str) -> Structure:
        if len(listed.get(code, ())) == 1:
            return listed[code][0]
        red, green, blue = (channel / 255 for channel in bytes.fromhex(code[1:]))
        return Structure(code, (red, green, blue))

    return [
        replace(mask, structures={value: structure_of(code) for value, code in mask.palette.items()})
        if mask.palette
        else mask
        for mask in segmentations
    ]


def palette_conflicts(segmentations: Sequence[Segmentation]) -> Iterator[tuple[int, str, InputError]]:
    """Programs that shrink a PNG number its colours anew, so that the indices no longer mean the same in each file.

    Each conflict comes as the value, the file and its refusal.
    """
    first: dict[str, Segmentation] = {}
    for mask in segmentations:
        if mask.structures:
            continue
        for value, code in mask.palette.items():
            other = first.setdefault(code, mask)
            if other.palette.get(value) != code:
                cause = f"its palette gives the colour {code} another number than that of {other.origin}"
                yield (
                    value,
                    mask.origin,
                    bad_input(mask.origin, cause, "Save all the masks with one palette, or all in RGB"),
                )
                break
