"""Between SimpleITK images and volumes in one standard orientation."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk

from .grid import Array, Grid

# Metadata in which an image remembers what ITK's geometry cannot say about its file.
WARNING = "AtlasFusion.Warning"
NOTE = "AtlasFusion.Note"
FORMS = "AtlasFusion.Forms"
SPACE = "AtlasFusion.Space"
ACQUIRED = "AtlasFusion.Acquired"

_REVERSED_AXES = np.ix_([2, 1, 0, 3], [2, 1, 0, 3])
"""Indexes an affine to turn ITK's (x, y, z) and (L, P, S) into (z, y, x) and (S, P, L), or back."""


def metadata(image: sitk.Image | sitk.ImageFileReader, key: str) -> str:
    """Empty if there is none. Text that is not UTF-8 is taken as Latin-1, as in DICOM and old Slicer files."""
    data = image.GetMetaData(key).encode("utf-8", "surrogateescape") if image.HasMetaDataKey(key) else b""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def add_warning(image: sitk.Image, sentence: str) -> None:
    """Let an image carry a doubt about its file."""
    image.SetMetaData(WARNING, f"{metadata(image, WARNING)} {sentence}".strip())


def add_note(image: sitk.Image, sentence: str) -> None:
    """Let an image carry a word on how it was read."""
    image.SetMetaData(NOTE, f"{metadata(image, NOTE)} {sentence}".strip())


def stored_grid(image: sitk.Image) -> Grid:
    """An image's grid with its axes as they are stored. A 2D image is one slice, 1 mm thick."""
    dimension = image.GetDimension()
    affine = np.eye(4)
    affine[:dimension, :dimension] = np.reshape(image.GetDirection(), (dimension, dimension)) * image.GetSpacing()
    affine[:dimension, 3] = image.GetOrigin()
    size = (*image.GetSize(), 1)[:3]
    return Grid(size[::-1], affine[_REVERSED_AXES])


def ras_affine(image: sitk.Image) -> Array:
    """From an (x, y, z) index to millimetres right, anterior and superior, as NIfTI and FreeSurfer have it."""
    return np.diag([-1, -1, 1, 1]) @ stored_grid(image).affine[_REVERSED_AXES]


def image_on(array: Array, grid: Grid, dimension: int = 3) -> sitk.Image:
    """The inverse of `stored_grid`."""
    image = sitk.GetImageFromArray(array.reshape(grid.shape[-dimension:]), isVector=False)
    direction = (grid.affine[:3, :3] / grid.spacing)[::-1, ::-1]
    image.SetDirection(direction[:dimension, :dimension].ravel().tolist())
    image.SetSpacing(grid.spacing[::-1][:dimension].tolist())
    image.SetOrigin(grid.affine[2::-1, 3][:dimension].tolist())
    return image


def stored_array(image: sitk.Image) -> Array:
    """A copy of a scalar image's voxels, with three axes."""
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
    """A NIfTI file's own qform and sform, which images made on this frame inherit."""
    note: str = ""
    """What was done to read the file, if the user should know."""
    space: str = ""
    """Equal for DICOM scans and labels in one frame of reference; empty if that is unknown."""
    acquired: tuple[float, ...] = ()
    """If DICOM slices were resampled: where each lay, as an index along the stored z axis."""

    @classmethod
    def of(cls, image: sitk.Image) -> Frame:
        """Pair each stored axis with a world axis, so that the sum of their absolute cosines is greatest."""
        stored = stored_grid(image)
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
        return cls(
            stored=stored,
            grid=Grid(shape, affine),
            dimension=image.GetDimension(),
            order=tuple(order),
            flips=flips,
            warning=metadata(image, WARNING),
            forms=metadata(image, FORMS),
            note=metadata(image, NOTE),
            space=metadata(image, SPACE),
            acquired=tuple(map(float, metadata(image, ACQUIRED).split())),
        )

    @property
    def voxel_volume(self) -> float:
        """In cubic millimetres."""
        return float(abs(np.linalg.det(self.stored.affine[:3, :3])))

    def standard(self, array: Array) -> Array:
        """Turn an array on the stored grid to the standard orientation."""
        return np.ascontiguousarray(np.flip(array.transpose(self.order), self.flips))

    def unoriented(self, array: Array) -> Array:
        """The inverse of `standard`."""
        return np.flip(array, self.flips).transpose(np.argsort(self.order))

    def image(self, array: Array) -> sitk.Image:
        """Turn an array in the standard orientation into an image on the stored grid."""
        image = image_on(self.unoriented(array), self.stored, self.dimension)
        if self.forms:
            image.SetMetaData(FORMS, self.forms)
        return image


def frame_on(grid: Grid, dimension: int = 3) -> Frame:
    """The frame of an image that would be stored on this grid."""
    return Frame.of(image_on(np.zeros(grid.shape, np.uint8), grid, dimension))


def _flatten(affine: Array) -> Array:
    """Lay a slice in the plane z = 0, with its pixel size and the nearest in-plane rotation (by SVD)."""
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    left, _, right = np.linalg.svd(affine[1:3, 1:3] / spacing[1:])
    flat = np.eye(4)
    flat[1:3, 1:3] = left @ right * spacing[1:]
    flat[1:3, 3] = affine[1:3, 3]
    return flat
