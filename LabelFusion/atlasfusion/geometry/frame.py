"""Between SimpleITK images and volumes in one standard orientation."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
import SimpleITK as sitk

from .grid import Array, Grid, transform_points, translation

FORMS = "AtlasFusion.Forms"
"""The key of our one item of metadata: how a file stated its geometry, as by NIfTI's qform and sform.

It lies in the image because a result is a plain SimpleITK image, which may be pickled before it is written.
"""

_AS_LATIN_1 = {0xDC00 + byte: byte for byte in range(128, 256)}
"""SimpleITK gives each byte that is not UTF-8 as a surrogate."""

_ROUNDING_IN_VOXELS = 0.25
"""A rotation in single precision, or in a few decimals, moves the far corner of a large grid by up to this."""

_REVERSED_AXES = np.ix_([2, 1, 0, 3], [2, 1, 0, 3])
"""Indexes an affine to turn ITK's (x, y, z) and (L, P, S) into (z, y, x) and (S, P, L), or back."""


def metadata(image: sitk.Image, key: str) -> str:
    """Give an item's text, or an empty one. What is not UTF-8 is taken as Latin-1, as in old Slicer files."""
    return image.GetMetaData(key).translate(_AS_LATIN_1) if image.HasMetaDataKey(key) else ""


def stored_grid(image: sitk.Image) -> Grid:
    """Give an image's grid with its axes as they are stored. A 2D image is one slice, 1 mm thick."""
    dimension = image.GetDimension()
    affine = np.eye(4)
    affine[:dimension, :dimension] = np.reshape(image.GetDirection(), (dimension, dimension)) * image.GetSpacing()
    affine[:dimension, 3] = image.GetOrigin()
    size = (*image.GetSize(), 1)[:3]
    return Grid(size[::-1], affine[_REVERSED_AXES])


def ras_affine(image: sitk.Image) -> Array:
    """Give the affine from an (x, y, z) index to millimetres right, anterior and superior, as NIfTI has it."""
    return np.diag([-1, -1, 1, 1]) @ stored_grid(image).affine[_REVERSED_AXES]


def image_on(array: Array, grid: Grid, dimension: int = 3) -> sitk.Image:
    """Make the image whose `stored_grid` is this one."""
    image = sitk.GetImageFromArray(array.reshape(grid.shape[-dimension:]), isVector=False)
    direction = (grid.affine[:3, :3] / grid.spacing)[::-1, ::-1]
    image.SetDirection(direction[:dimension, :dimension].ravel().tolist())
    image.SetSpacing(grid.spacing[::-1][:dimension].tolist())
    image.SetOrigin(grid.affine[2::-1, 3][:dimension].tolist())
    return image


def stored_array(image: sitk.Image) -> Array:
    """Copy a scalar image's voxels, with three axes."""
    return sitk.GetArrayFromImage(image).reshape(stored_grid(image).shape)


@dataclass(frozen=True, eq=False)
class Frame:
    """How one image's storage order relates to the standard orientation.

    All work is done with the axes permuted and flipped to lie nearest to S, P and L, so that a result
    cannot depend on how a scan was stored. A single slice is turned into the plane z = 0.
    """

    stored: Grid
    grid: Grid
    """In the standard orientation."""
    dimension: int
    """The image's own: 2 or 3."""
    order: tuple[int, ...]
    """For each standard axis, the stored axis that it is."""
    flips: tuple[int, ...]
    """The standard axes that are stored backwards."""
    warning: str = ""
    """Why the file's geometry is in doubt, if it is."""
    forms: str = ""
    """How the file stated its geometry, as by NIfTI's qform and sform. Images made on this frame inherit it."""
    note: str = ""
    """What was done, as a matter of routine, in reading the file."""
    other_grids: tuple[Grid, ...] = ()
    """Where other programs put the stored voxels, for a file that they read differently."""
    space: str = ""
    """Equal for DICOM scans and labels in one frame of reference; empty if that is unknown."""
    acquired: tuple[float, ...] = ()
    """If DICOM slices were resampled: where each lay, as an index along the stored z axis."""

    @classmethod
    def of(cls, image: sitk.Image) -> Frame:
        """Give an image's frame. The doubts about its file are not in an image, but in `LoadedImage.frame`."""
        return replace(frame_on(stored_grid(image), image.GetDimension()), forms=metadata(image, FORMS))

    def reconciled_with(self, scan: Frame) -> Frame:
        """Move this frame of some labels onto a scan's if they differ only in how a header was read or rounded.

        Labels that were traced in Slicer lie where Slicer put the scan, which may be one of its `other_grids`.
        """
        if self.grid.same_as(scan.grid):
            return self
        pairs = [(self.stored, grid) for grid in (scan.stored, *scan.other_grids)]
        pairs += [(grid, scan.stored) for grid in self.other_grids]
        if self.dimension == scan.dimension == 2:  # pictures, each with a resolution of its own
            pairs += itertools.product(self.other_grids, scan.other_grids)
        if any(_same_but_for_rounding(ours, theirs) for ours, theirs in pairs):
            return self._moved_to(scan.stored)
        if _is_cropped_from(self.stored, scan.stored):
            return self
        for grid in scan.other_grids:
            if _is_cropped_from(self.stored, grid):
                to_scan = scan.stored.affine @ np.linalg.inv(grid.affine)
                return self._moved_to(Grid(self.stored.shape, to_scan @ self.stored.affine))
        for grid in self.other_grids:  # where two label maps are compared, it may be the other that Slicer made
            if _is_cropped_from(scan.stored, grid):
                return self._moved_to(grid)
        return self

    def _moved_to(self, stored: Grid) -> Frame:
        return replace(frame_on(stored, self.dimension), warning=self.warning, note=self.note, space=self.space)

    @property
    def voxel_volume(self) -> float:
        """In cubic millimetres."""
        return float(abs(np.linalg.det(self.stored.affine[:3, :3])))

    def standard(self, array: Array) -> Array:
        """Turn an array on the stored grid to the standard orientation."""
        return np.ascontiguousarray(np.flip(array.transpose(self.order), self.flips))

    def unoriented(self, array: Array) -> Array:
        """Turn an array in the standard orientation back to the stored one."""
        return np.flip(array, self.flips).transpose(np.argsort(self.order))

    def image(self, array: Array) -> sitk.Image:
        """Turn an array in the standard orientation into an image on the stored grid."""
        image = image_on(self.unoriented(array), self.stored, self.dimension)
        if self.forms:
            image.SetMetaData(FORMS, self.forms)
        return image


def frame_on(stored: Grid, dimension: int = 3) -> Frame:
    """Give the frame of an image that is stored on this grid.

    Each stored axis is paired with a world axis, so that the sum of their absolute cosines is greatest.
    """
    cosines = stored.affine[:3, :3] / stored.spacing
    nearest = max(itertools.permutations(range(3)), key=lambda p: np.abs(cosines[range(3), p]).sum())
    # An axis that is one voxel long comes first.
    world = sorted(range(3), key=lambda axis: stored.shape[nearest[axis]] > 1)
    order = [nearest[axis] for axis in world]
    shape = tuple(stored.shape[axis] for axis in order)
    affine = stored.affine[np.ix_([*world, 3], [*order, 3])]
    flips = tuple(axis for axis in range(3) if affine[axis, axis] < 0)
    for axis in flips:
        flip = np.eye(4)
        flip[axis, axis] = -1
        flip[axis, 3] = shape[axis] - 1
        affine = affine @ flip
    if shape[0] == 1:
        affine = _flatten(affine)
    return Frame(stored, Grid(shape, affine), dimension, tuple(order), flips)


def _same_but_for_rounding(first: Grid, second: Grid) -> bool:
    if first.shape != second.shape:
        return False
    shifts = transform_points(np.linalg.inv(second.affine), first.corners())
    shifts -= transform_points(np.linalg.inv(second.affine), second.corners())
    return bool(np.abs(shifts).max() <= _ROUNDING_IN_VOXELS)


def _is_cropped_from(part: Grid, whole: Grid) -> bool:
    """Tell whether one grid is a box of another's voxels, stored the same way round."""
    start = np.round(transform_points(np.linalg.inv(whole.affine), part.affine[:3, 3]))
    if (start < 0).any() or (start + part.shape > whole.shape).any():
        return False
    return _same_but_for_rounding(part, Grid(part.shape, whole.affine @ translation(start)))


def _flatten(affine: Array) -> Array:
    """Lay a slice in the plane z = 0, with its pixel size and the nearest in-plane rotation (by SVD)."""
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    left, _, right = np.linalg.svd(affine[1:3, 1:3] / spacing[1:])
    flat = np.eye(4)
    flat[1:3, 1:3] = left @ right * spacing[1:]
    flat[1:3, 3] = affine[1:3, 3]
    return flat
