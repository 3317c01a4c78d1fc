"""The kinds of export. The command line reads this before anything heavy is imported."""

from __future__ import annotations

from typing import NamedTuple


class Kind(NamedTuple):
    folder: str
    """Within the output folder."""
    module: str = ""
    """What must be importable, besides the core's own needs."""
    package: str = ""
    """That module's name for pip."""


KINDS = {
    "rtstruct": Kind("dicom", "pydicom", "pydicom"),
    "seg": Kind("dicom", "pydicom", "pydicom"),
    "masks": Kind("masks"),
    "stl": Kind("surfaces", "skimage", "scikit-image"),
}
EXPORTS = tuple(KINDS)
DICOM_EXPORTS = ("rtstruct", "seg")
