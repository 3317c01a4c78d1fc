"""`segment` from a library whose atlases are traced on some slices only, beside the same library traced whole.

Every atlas is thinned as in completion.py. Dice is taken on the whole of each target.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from all_sets import TITLES
from common import data, images, library, mean_dice, show_machine, table
from completion import THINNING, thinned

import atlasfusion

IGNORE = 99


def write_thinned(folder, name, gap):
    """Write a library whose skipped slices hold the value `gap`."""
    for part in ("images", "labels"):
        (folder / part).mkdir(parents=True)
    (folder / "dataset.json").write_text(json.dumps({"labels": {"ignore": IGNORE}}))
    for scan, labels in library(name, "atlases"):
        drawn, axis, kept = thinned(sitk.ReadImage(labels), name)
        values = sitk.GetArrayFromImage(drawn)
        np.moveaxis(values, axis, 0)[sorted({*range(kept[0], kept[-1])} - {*kept})] = gap
        marked = sitk.GetImageFromArray(values)
        marked.CopyInformation(drawn)
        sitk.WriteImage(marked, folder / "labels" / scan.name)
        (folder / "images" / scan.name).write_bytes(scan.read_bytes())
    return folder


def measure(name, atlases):
    scans = images(name, "targets")
    return mean_dice(atlasfusion.segment(scans, atlases=atlases), scans).mean()


if __name__ == "__main__":
    show_machine()
    lines = []
    for name, (step, _) in THINNING.items():
        with tempfile.TemporaryDirectory() as scratch:
            sparse = [write_thinned(Path(scratch, str(gap)), name, gap) for gap in (0, IGNORE)]
            scores = [measure(name, atlases) for atlases in (data(name, "atlases"), *sparse)]
        lines.append([TITLES.get(name, name), step, *(f"{score:.3f}" for score in scores)])
    table("completion_sparse", ["set", "n", "traced whole", "gaps blank", "gaps ignored"], lines)
