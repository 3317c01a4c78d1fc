"""What an image remembers of its file, in its metadata: how its geometry was stated, and how finely its values."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import SimpleITK as sitk

from ...geometry.frame import FORMS, METADATA_PREFIX, metadata, ras_affine
from ...geometry.grid import Array

_STEP = METADATA_PREFIX + "Step"


def remember_header(image: sitk.Image, file_format: str, fields: dict[str, Any]) -> None:
    """Keep the header fields that state the image's geometry, so that its results can state it in the same way."""
    image.SetMetaData(FORMS, json.dumps({"affine": ras_affine(image).tolist(), file_format: fields}))


def remembered_header(image: sitk.Image, file_format: str) -> dict[str, Any]:
    """Empty if the image came from another format, or was moved since."""
    remembered = json.loads(metadata(image, FORMS) or "{}")
    if file_format in remembered and np.allclose(remembered["affine"], ras_affine(image), rtol=1e-9, atol=1e-9):
        return remembered[file_format]
    return {}


def remember_step(image: sitk.Image, step: float) -> None:
    """Note that the file holds integers, scaled so that each stands for a range of at most `step`."""
    image.SetMetaData(_STEP, repr(step))


def with_whole_numbers(image: sitk.Image) -> sitk.Image:
    """Undo the round-off of a scaled file, if whole numbers explain every value to within half a step.

    nibabel, SPM and MINC tools stretch values over the range of the stored type, so label 1 of 2 comes back as 1.004.
    """
    step = float(metadata(image, _STEP) or 0)
    if not 0 < step < 1:
        return image
    values = sitk.GetArrayViewFromImage(image)
    whole = np.round(values)
    if not np.abs(values - whole).max() <= min(0.51 * step, 0.49):
        return image
    return with_values(image, whole)


def with_values(image: sitk.Image, values: Array, remembering: sitk.Image | None = None) -> sitk.Image:
    """Other voxels, with the image's geometry and all that it remembers, or that another image does."""
    source = image if remembering is None else remembering
    result = sitk.GetImageFromArray(values, isVector=values.ndim > image.GetDimension())
    result.CopyInformation(image)
    for key in source.GetMetaDataKeys():
        if key.startswith(METADATA_PREFIX):
            result.SetMetaData(key, metadata(source, key))
    return result


def forgetting(image: sitk.Image) -> sitk.Image:
    """The image without our own metadata, which ITK would write into a header."""
    bare = sitk.Image(image)
    for key in image.GetMetaDataKeys():
        if key.startswith(METADATA_PREFIX):
            bare.EraseMetaData(key)
    return bare
