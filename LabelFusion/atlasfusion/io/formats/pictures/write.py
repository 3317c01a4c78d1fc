"""Writing PNG and TIFF."""

from __future__ import annotations

from pathlib import Path

import SimpleITK as sitk

from ..itk_io import itk_name
from ..remembered import forgetting


def write_picture(path: Path, image: sitk.Image) -> None:
    """It is read back, since ITK does not report a disk that fills with the last bytes."""
    sitk.WriteImage(forgetting(image), itk_name(path), useCompression=True, compressionLevel=3)
    try:
        sitk.ReadImage(itk_name(path))
    except RuntimeError:
        raise OSError("only part of it reached the disk") from None
