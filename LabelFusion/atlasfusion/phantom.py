"""A seeded, brain-like phantom, for the demo, the sample data and the tests."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

from .data.structure import Structure
from .geometry.grid import Array

STRUCTURES = {
    4: Structure("Left ventricle", (0.35, 0.55, 0.95)),
    10: Structure("Left thalamus", (0.20, 0.75, 0.35)),
    17: Structure("Left hippocampus", (0.95, 0.85, 0.20)),
    43: Structure("Right ventricle", (0.35, 0.85, 0.95)),
    49: Structure("Right thalamus", (0.75, 0.40, 0.90)),
    53: Structure("Right hippocampus", (0.95, 0.40, 0.30)),
}

# Left and right label, the left centre and the radii in (S, P, L) mm, how it bends, and the intensity.
_PARTS = (
    (10, 49, (-2, 4, 12), (11, 15, 10), 0.0, 0.72),
    (4, 43, (17, -2, 11), (7, 28, 7), -0.012, 0.15),
    (17, 53, (-19, 2, 26), (7, 20, 8), 0.010, 0.58),
)
_FIELD_OF_VIEW = np.array([112, 144, 120])
# How a part's volume follows atrophy, by its left label.
_ATROPHY = {4: 1.0, 17: -1.0}

RATERS = {"Generous": (0.38, 0.0), "Shifted": (0.5, 1.5), "Tight": (0.6, 0.0)}
"""Simulated raters: the share of a blurred structure at which each draws the outline, and how many mm too high."""


def phantom(seed: int, spacing: float = 2.0, visit: int = 0, atrophy: float = 0.0) -> tuple[sitk.Image, sitk.Image]:
    """One person's scan and true labels, with their own shape, position, bias field, gain and noise.

    A later `visit` has the same shape, and the rest anew. `atrophy` is the share of their volume that the
    hippocampi have lost and the ventricles have gained.
    """
    random, later = np.random.default_rng(seed), np.random.default_rng([seed, visit])
    shape = np.round(_FIELD_OF_VIEW / spacing).astype(int)

    z, y, x = (
        (index - (n - 1) / 2) * spacing * random.uniform(0.95, 1.08)
        + random.uniform(-3, 3)
        + 2 * _smooth_noise(random, 6, shape)
        for index, n in zip(np.indices(shape.tolist()), shape, strict=True)
    )
    if visit:
        turn, middle = Rotation.from_rotvec(later.normal(0, 0.03, 3)).as_matrix(), (shape - 1) / 2
        offset = middle - turn @ middle + later.uniform(-2, 2, 3) / spacing
        z, y, x = (ndimage.affine_transform(axis, turn, offset, order=1, mode="nearest") for axis in (z, y, x))
    radius = np.sqrt((z / 46) ** 2 + (y / 61) ** 2 + (x / 50) ** 2)
    folds = 0.05 * (np.sin(x / 4.5) + np.sin(y / 5 + 1) + np.sin(z / 4 + 2))
    tissue = np.select([radius + folds < 0.78, radius < 0.96, radius < 1.02], [1.0, 0.6, 0.2])
    tissue[(np.abs(x) < 1.5) & (z > 24) & (radius < 1)] = 0.2
    labels = np.zeros(shape, np.uint8)
    for left, right, centre, radii, bend, intensity in _PARTS:
        for value, side in ((left, 1), (right, -1)):
            offsets = (z - centre[0] - bend * (y - centre[1]) ** 2, y - centre[1], side * x - centre[2])
            sizes = np.array(radii) * random.uniform(0.88, 1.12, 3) * np.cbrt(1 + atrophy * _ATROPHY.get(left, 0))
            inside = sum((offset / size) ** 2 for offset, size in zip(offsets, sizes, strict=True)) < 1
            tissue[inside], labels[inside] = intensity, value
    random = later if visit else random
    signal = ndimage.gaussian_filter(tissue, 1.1 / spacing) * np.exp(0.08 * _smooth_noise(random, 3, shape))
    scan = np.abs(signal + random.normal(0, 0.035, shape)) * random.uniform(400, 1200)
    images = sitk.GetImageFromArray(scan.astype(np.int16)), sitk.GetImageFromArray(labels)
    origin = (random.uniform(-15, 15, 3) - _FIELD_OF_VIEW[::-1] / 2).round().tolist()
    for image in images:
        image.SetSpacing([spacing] * 3)
        image.SetOrigin(origin)
    return images


def simulated_tracing(labels: sitk.Image, seed: int, error: float = 1.6) -> sitk.Image:
    """The labels with a smooth random error of about this many millimetres."""
    random, array = np.random.default_rng(seed), sitk.GetArrayFromImage(labels)
    shifts = [_smooth_noise(random, 9, array.shape) * error / size for size in labels.GetSpacing()[::-1]]
    tracing = sitk.GetImageFromArray(
        ndimage.map_coordinates(array, np.indices(array.shape) + shifts, order=0, mode="nearest")
    )
    tracing.CopyInformation(labels)
    return tracing


def simulated_rater(labels: sitk.Image, rater: str, seed: int) -> sitk.Image:
    """The labels with the habit of one of the `RATERS`, and a little random error."""
    (level, rise), spacing = RATERS[rater], np.array(labels.GetSpacing()[::-1])
    drawn = sitk.GetArrayFromImage(simulated_tracing(labels, seed, error=0.7))
    blurred = [ndimage.gaussian_filter(1.0 * (drawn == value), 1.0) for value in STRUCTURES]
    shares = [ndimage.shift(share, (rise, 0, 0) / spacing, order=1) for share in blurred]
    winners = np.argmax([np.full(drawn.shape, level), *shares], axis=0)
    tracing = sitk.GetImageFromArray(np.array([0, *STRUCTURES], np.uint8)[winners])
    tracing.CopyInformation(labels)
    return tracing


def _smooth_noise(random: np.random.Generator, knots: int, shape: Sequence[int] | Array) -> Array:
    return np.asarray(ndimage.zoom(random.normal(size=(knots,) * len(shape)), np.array(shape) / knots, order=3))
