"""Scans that are spoiled on purpose. Each function takes a scan and its labels, and gives both back."""

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from atlasfusion.geometry.intensity import intensity_range


def array(image):
    return sitk.GetArrayFromImage(image).astype(np.float32)


def like(values, image):
    result = sitk.GetImageFromArray(values.astype(np.float32))
    result.CopyInformation(image)
    return result


def unchanged(scan, labels, random):
    return scan, labels


def other_contrast(scan, labels, random):
    """Dark and bright tissues change places at random; what is black stays black."""
    low, high = intensity_range(array(scan))
    levels = np.linspace(low, high, 7)
    return like(np.interp(array(scan), levels, [0, *random.permutation(6) + 1.0]), scan), labels


def heavy_noise(scan, labels, random):
    low, high = intensity_range(array(scan))
    deviation = random.uniform(0.15, 0.5) * (high - low)
    return like(array(scan) + random.normal(0, deviation, scan.GetSize()[::-1]), scan), labels


def motion(scan, labels, random):
    """The patient moves between eight stretches of k-space, by about a fifth of the structures' size."""
    values = array(scan)
    size = np.cbrt(np.count_nonzero(array(labels)) * np.prod(scan.GetSpacing()))
    waves = np.meshgrid(*map(np.fft.fftfreq, values.shape, scan.GetSpacing()[::-1]), indexing="ij", sparse=True)
    stretch = random.integers(0, 8, values.shape[1])
    shifts = random.normal(0, random.uniform(0.1, 0.3) * size, (8, 3))[stretch]
    shifts -= shifts[0]  # the centre of k-space, which says where the anatomy is
    phase = sum(wave * shifts[None, :, axis, None] for axis, wave in enumerate(waves))
    return like(np.fft.ifftn(np.fft.fftn(values) * np.exp(-2j * np.pi * phase)).real, scan), labels


def half_cut_off(scan, labels, random):
    axis = int(random.integers(0, 3))
    middle = int(np.median(np.nonzero(array(labels))[2 - axis]))
    box = [slice(None)] * 3
    box[axis] = slice(middle, None) if random.random() < 0.5 else slice(0, middle + 1)
    return scan[tuple(box)], labels[tuple(box)]


def removed(scan, labels, random, value, fill):
    """A structure gives way to the mirror image of what is around it, or to that "percentile" of its intensities."""
    values, drawn, spacing = array(scan), array(labels), scan.GetSpacing()[::-1]
    gone = drawn == value
    box = tuple(slice(max(s.start - 25, 0), s.stop + 25) for s in ndimage.find_objects(gone.astype(int))[0])
    distance = ndimage.distance_transform_edt(~gone[box], spacing)
    hole, part = distance <= 2 * min(spacing), values[box]
    around = part[~hole & (distance <= 6 * min(spacing)) & (part > values.min())]
    if fill == "mirror":
        nearest = ndimage.distance_transform_edt(hole, spacing, return_distances=False, return_indices=True)
        new = ndimage.map_coordinates(part, 2 * nearest - np.indices(hole.shape), order=0, mode="nearest")
    else:
        noise = np.median(np.abs(np.diff(part)[hole[..., 1:]]))
        new = np.percentile(around, fill) + random.normal(0, noise, hole.shape)
    part[hole] = new[hole]
    return like(values, scan), like(np.where(gone, 0, drawn), labels)


FAULTS = (other_contrast, heavy_noise, motion, half_cut_off)
