"""The sets, and how a result is scored on each."""

import functools

import numpy as np
import SimpleITK as sitk
from common import images, labels_of

TITLES = {
    "heart": "heart",
    "heart_systole": "heart at systole",
    "prostate": "prostate",
    "abdomen": "abdomen",
    "head_neck": "head and neck",
    "spine": "spine",
    "chest": "lungs",
    "hippocampus": "hippocampus",
    "subfields": "subfields",
    "infant_slices": "infant slices",
    "brain": "whole brain",
}
BRAIN_UNSCORED = {0, 42, 43, 63, 64}
LUNGS = [1, 2]
BLOCK = 52
LEAST_IN_BLOCK = 100


def voxels(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path, sitk.sitkUInt16))


@functools.cache
def scored_labels(name):
    """For the brain, the challenge's 134; for the chest, the lungs; otherwise all that the truth has."""
    if name == "brain":
        scans = images("brain", "atlases") + images("brain", "targets")
        present = [set(np.flatnonzero(np.bincount(voxels(labels_of(scan)).ravel())).tolist()) for scan in scans]
        return sorted(set.intersection(*present) - BRAIN_UNSCORED)
    return LUNGS if name == "chest" else None


def brain_block(scan):
    """A cube in the left hemisphere, from the deep grey matter to the insula."""
    centre = (np.array(sitk.ReadImage(scan).GetSize()[::-1]) * (0.5, 0.5, 0.33)).astype(int)
    return tuple(slice(middle - BLOCK // 2, middle + BLOCK // 2) for middle in centre.tolist())


def dice_in(box, found, truth, labels=None):
    """The mean Dice within a box, over the labels of which it holds more than a sliver."""
    found, truth = found[box].ravel(), truth[box].ravel()
    size = int(max(found.max(), truth.max())) + 1
    both, true, given = (np.bincount(values, minlength=size) for values in (truth[truth == found], truth, found))
    scored = [label for label in labels or range(1, size) if label < size and true[label] >= LEAST_IN_BLOCK]
    return float(np.mean(2 * both[scored] / (true + given)[scored]))
