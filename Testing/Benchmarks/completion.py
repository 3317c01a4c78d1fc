"""`complete` without a library, beside ITK's morphological contour interpolation: Slicer's Fill between slices.

The first and last labelled slice of each target are kept, and every n-th between. Dice is taken on the other slices.
The peer needs `pip install itk-morphologicalcontourinterpolation`.
"""

import pickle
import subprocess
import sys

import numpy as np
import SimpleITK as sitk
from common import images, labels_of, show_machine, table
from scoring import TITLES

import atlasfusion

# The step between kept slices, and their axis in the order (S, P, L). None is the axis of the acquired slices.
THINNING = {
    "heart": (3, None),
    "abdomen": (4, None),
    "prostate": (4, None),
    "spine": (6, 2),
    "hippocampus": (4, 1),
    "head_neck": (4, 0),
}


def thinned(labels, name):
    """Give the thinned labels, the axis of the array, and the kept slices."""
    step, world_axis = THINNING[name]
    if world_axis is None:
        axis = int(np.argmax(labels.GetSpacing()[::-1]))
    else:
        axis = int(np.abs(np.reshape(labels.GetDirection(), (3, 3))[::-1, ::-1][world_axis]).argmax())
    truth = np.moveaxis(sitk.GetArrayFromImage(labels).astype(np.uint8), axis, 0)
    first, *_, last = np.flatnonzero(truth.any(axis=(1, 2)))
    kept = [*range(first, last, step), last]
    drawn = np.zeros_like(truth)
    drawn[kept] = truth[kept]
    image = sitk.GetImageFromArray(np.moveaxis(drawn, 0, axis))
    image.CopyInformation(labels)
    return image, axis, kept


PEER = """
import itk, numpy as np, pickle, sys
itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(1)
filled = []
for drawn, axis in pickle.load(sys.stdin.buffer):
    padded = itk.image_from_array(np.ascontiguousarray(np.pad(drawn, 2)))
    filled.append(itk.array_from_image(itk.morphological_contour_interpolator(padded, axis=2 - axis))[2:-2, 2:-2, 2:-2])
pickle.dump(filled, sys.stdout.buffer)
"""


def fill_with_peer(given):
    """Fill (array, axis) pairs in a process of its own, with padding, since the peer can corrupt memory."""
    ran = subprocess.run([sys.executable, "-c", PEER], input=pickle.dumps(given), stdout=subprocess.PIPE, check=True)
    return pickle.loads(ran.stdout)


def dice_between(found, truth, axis, kept):
    found, truth = (np.delete(own, kept, axis) for own in (found, truth))
    pairs = [(found == label, truth == label) for label in np.unique(truth)[1:]]
    return np.mean([2 * np.sum(one & other) / (one.sum() + other.sum()) for one, other in pairs])


def measure(name):
    """Give the peer's mean Dice, and ours."""
    scans, rows = images(name, "targets"), []
    truths = [sitk.ReadImage(labels_of(scan)) for scan in scans]
    cases = [thinned(labels, name) for labels in truths]
    peers = fill_with_peer([(sitk.GetArrayFromImage(drawn), axis) for drawn, axis, _ in cases])
    for scan, labels, (drawn, axis, kept), theirs in zip(scans, truths, cases, peers, strict=True):
        ours = sitk.GetArrayFromImage(atlasfusion.complete(scan, drawn, threads=1).labels)
        truth = sitk.GetArrayFromImage(labels)
        rows.append([dice_between(found, truth, axis, kept) for found in (theirs, ours)])
    return np.mean(rows, axis=0)


if __name__ == "__main__":
    show_machine()
    lines = [[TITLES[name], step, *(f"{own:.3f}" for own in measure(name))] for name, (step, _) in THINNING.items()]
    table("completion", ["set", "n", "Fill between slices", "`complete`"], lines)
