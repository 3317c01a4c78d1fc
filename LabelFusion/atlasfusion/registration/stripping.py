"""Stripping a scan as its atlases were, such as a whole head for a library of brains without their skulls.

A stripped atlas cannot say where its outline belongs in a whole scan, and the scalp draws it outward. So the atlases
only say roughly where the organ lies, and the scan itself says where it ends: at the dark gap around it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from ..data.atlas import Atlas
from ..geometry.derived import derived
from ..geometry.filters import gaussian_filter
from ..geometry.grid import Array, Volume, bounding_box, grow, is_empty
from ..geometry.intensity import blank
from ..geometry.resample import index_field, inside, regridded, resample, sample
from .poses import find_affines

_GUIDES = 3
_CONTENT_VOXELS = 50_000
_LEAST_BLANK_SHARE = 0.3  # of a stripped atlas
_LEAST_EXCESS = 1.5  # of what the scan shows, over what the largest atlas does

# The organ is looked for on a grid on which it is as large as a cube of this side. Lengths are in those voxels.
_SIDE = 56
_CORE_DEPTH = 11
_REACH = 6
_BLUR = 0.7
_BRIDGE_RADIUS = 1
_CLEFT_RADIUS = 3
_MARGIN = 1

_DARK_SHARE = 0.55  # of the organ's median intensity
_MOST_BRIGHT_RIM = 0.25
_LEAST_DICE = 0.7


def part_in_atlases(scan: Volume, atlases: Sequence[Atlas]) -> Array | None:
    """Mark the part of a normalised, one-channel scan that stripped atlases show.

    Gives None if they are not stripped, if the scan is too, or if no dark gap parts it from the rest of the scan.
    """
    if not atlases or any(_content_of(atlas.image).array.mean() > 1 - _LEAST_BLANK_SHARE for atlas in atlases):
        return None
    size = max(_size(_content_of(atlas.image)) for atlas in atlases)
    if _size(_content(scan)) < _LEAST_EXCESS * size:
        return None

    guides = sorted(atlases, key=lambda atlas: atlas.hash)[:_GUIDES]
    spacing = size ** (1 / scan.grid.axes.sum()) / _SIDE
    coarse = resample(scan, scan.grid.with_spacing(spacing))
    votes = np.zeros(coarse.grid.shape, np.float32)
    for atlas, pose in zip(guides, find_affines(scan, guides), strict=True):
        content = _content_of(atlas.image)
        indices = index_field(content.grid, coarse.grid, pose.matrix)
        votes += sample(content.array, indices) * inside(indices, content.grid.shape)
    expected = votes > len(guides) / 2
    if is_empty(box := bounding_box(expected)):
        return None
    box = grow(box, 2 * _REACH, expected.shape)
    coarse = coarse.crop(box)
    organ = _organ(coarse.array, expected[box])
    return None if organ is None else regridded(organ.astype(np.float32), coarse.grid, scan.grid) > 0.5


def _organ(image: Array, expected: Array) -> Array | None:
    """Find the bright body that lies about where it is expected, with its clefts and cavities.

    A watershed from its core and from well outside meets in the darkest gap between the two (Hahn and Peitgen, MICCAI
    2000). Within that, the fluid and the membranes around it are left out.
    """
    core = ~_dilated(~expected, _CORE_DEPTH)
    if not core.any():
        return None
    dark = _DARK_SHARE * np.median(image[core])
    core &= image > dark
    markers = (core + 2 * ~_dilated(expected, _REACH)).astype(np.uint8)
    flood = sitk.MorphologicalWatershedFromMarkersImageFilter()
    flood.SetMarkWatershedLine(False)
    heights = (255 * (1 - gaussian_filter(image.clip(0, 1), _BLUR))).round().astype(np.uint8)
    basin = sitk.GetArrayFromImage(flood.Execute(*map(sitk.GetImageFromArray, (heights, markers)))) == 1
    rim = _dilated(basin, 1) & ~basin
    if not rim.any() or np.mean(image[rim] > dark) > _MOST_BRIGHT_RIM:
        return None

    bright = basin & (image > dark)
    pieces, _ = ndimage.label(~_dilated(~bright, _BRIDGE_RADIUS))
    thick = pieces == np.bincount(pieces[core & (pieces > 0)], minlength=1).argmax()
    tissue = ndimage.binary_dilation(thick, iterations=3 * _BRIDGE_RADIUS, mask=bright)
    organ = ~_dilated(~ndimage.binary_fill_holes(_dilated(tissue, _CLEFT_RADIUS).squeeze()), _CLEFT_RADIUS - _MARGIN)
    organ = organ.reshape(image.shape)
    return organ if 2 * np.sum(organ & expected) > _LEAST_DICE * (organ.sum() + expected.sum()) else None


def _dilated(mask: Array, radius: float) -> Array:
    return np.asarray(ndimage.distance_transform_edt(~mask) <= radius)


def _content(image: Volume) -> Volume:
    """Give 1 where an image is not blank, on a coarse grid. Blurring would spread the anatomy into the blank."""
    grid = image.grid.with_spacing(image.grid.spacing_for(_CONTENT_VOXELS))
    return Volume((~blank(regridded(image.array, image.grid, grid))).astype(np.float32), grid)


@derived
def _content_of(atlas: Volume) -> Volume:
    return _content(atlas.channel(0))


def _size(content: Volume) -> float:
    """Measure the volume, or in a slice the area."""
    return float(content.array.sum() * content.grid.spacing[content.grid.axes].prod())
