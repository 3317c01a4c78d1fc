"""A structure's coded meaning and its colour, from DICOM's forms to Slicer's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .files import items, text

if TYPE_CHECKING:
    from pydicom import Dataset

_TYPES = "Segmentation category and type - DICOM master list"
_REGIONS = "Anatomic codes - DICOM master list"
_D65_WHITE = (0.95047, 1.0, 1.08883)
_XYZ_TO_RGB = ((3.2406, -1.5372, -0.4986), (-0.9689, 1.8758, 0.0415), (0.0557, -0.2040, 1.0570))


def terminology(description: Dataset, type_keyword: str) -> str:
    """Make Slicer's entry, `context~category~type~modifier~context~region~modifier`; empty if no type is coded.

    `description` is a SEG's segment or a structure set's observation, which keep the type under different keywords.
    """
    if not items(description, type_keyword):
        return ""
    modifier = "SegmentedPropertyTypeModifierCodeSequence"
    parts = [
        _TYPES,
        _code(items(description, "SegmentedPropertyCategoryCodeSequence")),
        _code(items(description, type_keyword)),
        _code(items(description, type_keyword, modifier) or items(description, modifier)),
        _REGIONS,
        _code(items(description, "AnatomicRegionSequence")),
        _code(items(description, "AnatomicRegionSequence", "AnatomicRegionModifierSequence")),
    ]
    return "~".join(parts)


def _code(sequence: list[Dataset]) -> str:
    """Write `scheme^value^meaning`, without the characters at which Slicer splits its entries and tags."""
    if not sequence:
        return "^^"
    code = sequence[0]
    value = text(code, "CodeValue") or text(code, "LongCodeValue") or text(code, "URNCodeValue")
    fields = (text(code, "CodingSchemeDesignator"), value, text(code, "CodeMeaning"))
    return "^".join(field.translate(str.maketrans("^~|", "   ")) for field in fields)


def color_from_cielab(encoded: Sequence[int]) -> tuple[float, ...]:
    """Convert L*, a* and b* in 16 bits each to sRGB in 0..1 (DICOM PS3.3, section C.10.7.1.1; IEC 61966-2-1).

    The white is D65, as dcmqi and highdicom take it.
    """
    lightness, a, b = np.array(encoded) / 65535 * (100, 255, 255) - (0, 128, 128)
    roots = (lightness + 16) / 116 + np.array([a / 500, 0, -b / 200])
    xyz = np.where(roots > 6 / 29, roots**3, 3 * (6 / 29) ** 2 * (roots - 4 / 29)) * _D65_WHITE
    linear = np.clip(_XYZ_TO_RGB @ xyz, 0, 1)
    rgb = np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)
    return tuple((np.round(255 * rgb) / 255).tolist())
