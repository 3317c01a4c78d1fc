"""Scans that differ from the library: a whole head, and simulated removals."""

import numpy as np
import SimpleITK as sitk
from bad_scans import removed
from common import images, labels_of, library, run_parts, table
from scipy import ndimage

import atlasfusion

CORTEX = 100  # the lowest of its labels
REMOVALS = (  # each with its set, its label, and what takes its place
    ("a kidney, by what is around it", "abdomen", 2, "mirror"),
    ("the spleen, by fat", "abdomen", 4, 25),
    ("a lung, by soft tissue", "chest", 2, 50),
    ("a parotid, by the darker tissue around it", "head_neck", 3, 25),
    ("a parotid, by the brighter tissue around it", "head_neck", 4, 60),
)


def read(pair):
    return [sitk.ReadImage(path) for path in pair]


def segmented(scans, atlases):
    return list(atlasfusion.segment(scans, atlases=atlases, threads=1).values())


def says(result, words):
    return any(words in warning for warning in result.warnings)


def whole_head(_, arguments):
    (path,) = images("whole_head")
    (result,) = segmented([path], library("brain", "atlases", first=5))
    found, automatic = (sitk.GetArrayFromImage(own) for own in (result.labels, sitk.ReadImage(labels_of(path))))
    ours, theirs = found >= CORTEX, automatic >= CORTEX
    farthest = ndimage.distance_transform_edt(automatic == 0, result.labels.GetSpacing()[::-1])[ours].max()
    dice = 2 * np.sum(ours & theirs) / (ours.sum() + theirs.sum())
    row = [f"{dice:.3f}", f"{ours.sum() / theirs.sum():.2f}", f"{farthest:.0f} mm", result.verdict]
    table("whole_head", ["Dice of the cortex", "ratio of its volumes", "farthest from the brain", "verdict"], [row])


def removals(_, arguments):
    rows = []
    for title, name, value, fill in REMOVALS:
        pairs = library(name, "atlases")
        scans = [removed(*read(pair), np.random.default_rng(0), value, fill)[0] for pair in pairs[-2:]]
        results = segmented(scans, pairs[:3])
        gone = sum(says(result, f"in its place: Label {value}.") for result in results)
        named = sum(says(result, f"may not be there: Label {value}.") for result in results)
        rows.append([title, gone, named, len(results) - gone - named])
    table("removals", ["replaced", "not drawn", "drawn, and named", "not noticed"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [whole_head, removals])
