"""ANTs and deedsBCV on a set's first targets. They take hours, so their figures are kept in `peer_figures.json`.

It runs only what that file lacks: delete an entry to measure it again. Our figures beside them are measured each time.
"""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from common import HERE, ants, data, images, labels_of, library, show, table
from deeds_peer import segment_with_deeds
from scoring import TITLES, brain_block, dice_in, scored_labels

import atlasfusion
from atlasfusion.data.atlas import with_margin
from atlasfusion.geometry.frame import image_on
from atlasfusion.geometry.grid import union
from atlasfusion.io.inputs.library import read_library
from atlasfusion.io.inputs.scans import find_scans, read_scan
from atlasfusion.registration.pair import footprint
from atlasfusion.registration.poses import find_affines

FIGURES = HERE / "peer_figures.json"
RUNS = {
    "ANTs, placed by our pose": {"heart": 1, "head_neck": 1, "chest": 1, "brain": 1},
    "ANTs": {"abdomen": 2, "spine": 2, "hippocampus": 2},
    "deeds": {"heart": 2, "abdomen": 2, "head_neck": 2, "spine": 2},
}
"""By peer and set, the number of targets."""


def placed(name, path, folder):
    """Crop the scan to where the atlases' labels land, and write each atlas's pose as a transform for ANTs."""
    atlases, scan = read_library(data(name, "atlases")).atlases, read_scan(find_scans(path)[0])
    poses = [pose.matrix for pose in find_affines(scan.normalised().channel(0), atlases)]
    if name == "brain":
        block = sitk.ReadImage(path)[brain_block(path)[::-1]]
        corners = [block.TransformIndexToPhysicalPoint(index)[::-1] for index in ((0, 0, 0), block.GetSize())]
        region = with_margin(scan.grid.box_around(np.transpose(corners)), scan.grid)
    else:
        boxes = [atlas.labels.grid.crop(atlas.focus()) for atlas in atlases]
        region = union(footprint(scan.grid, box, pose) for box, pose in zip(boxes, poses, strict=True))
    sitk.WriteImage(image_on(scan.values[0][region], scan.grid.crop(region)), folder / "cropped.nii.gz")
    entries = []
    for (image, labels), pose in zip(library(name, "atlases"), poses, strict=True):
        transform = sitk.AffineTransform(pose[2::-1, 2::-1].ravel().tolist(), pose[2::-1, 3].tolist())  # (x, y, z)
        entries.append((image, labels, folder / f"{len(entries)}.mat"))
        sitk.WriteTransform(transform, entries[-1][2])
    return folder / "cropped.nii.gz", entries


def measure(peer, name, scan, folder):
    """The mean Dice, and the CPU seconds."""
    target, atlases = placed(name, scan, folder) if "placed" in peer else (scan, library(name, "atlases"))
    output = folder / "labels.nii.gz"
    if peer == "deeds":
        seconds = segment_with_deeds(target, atlases, output)
    else:
        seconds = ants("segment", 1, target=target, atlases=atlases, output=output)
    return score(name, scan, sitk.ReadImage(output)), seconds


def score(name, scan, labels):
    truth = sitk.ReadImage(labels_of(scan), sitk.sitkUInt16)
    found = sitk.Resample(sitk.Cast(labels, sitk.sitkUInt16), truth, interpolator=sitk.sitkNearestNeighbor)
    box = brain_block(scan) if name == "brain" else ...
    return dice_in(box, *map(sitk.GetArrayFromImage, (found, truth)), scored_labels(name))


def ours(name, scan):
    """The mean Dice, and the CPU seconds. Of the brain, a mask leaves the block."""
    mask = None
    if name == "brain":
        mask = sitk.ReadImage(scan, sitk.sitkUInt8) * 0
        mask[brain_block(scan)[::-1]] = 1
    start = time.process_time()
    labels = atlasfusion.segment(scan, atlases=data(name, "atlases"), mask=mask, threads=1).labels
    seconds = time.process_time() - start
    return score(name, scan, labels), seconds


def peers_table(figures):
    ours("hippocampus", images("hippocampus", "targets")[0])  # loads the kernels
    rows = []
    for peer, counts in RUNS.items():
        for name, count in counts.items():
            dice, seconds = np.transpose([ours(name, scan) for scan in images(name, "targets")[:count]])
            theirs = figures[peer][name]
            times = [theirs["seconds"], f"{seconds.mean():.1f}"] if "placed" in peer else ["", ""]
            cells = [", ".join(f"{own:.3f}" for own in each) for each in (theirs["dice"], dice)]
            rows.append([peer, "a brain block" if name == "brain" else TITLES[name], *cells, *times])
    table("peers", ["peer", "set", "its Dice", "ours", "its CPU seconds", "ours"], rows)


def main():
    figures = json.loads(FIGURES.read_text())
    for peer, counts in RUNS.items():
        for name, count in counts.items():
            if name in figures.setdefault(peer, {}):
                continue
            with tempfile.TemporaryDirectory() as scratch:
                runs = [measure(peer, name, scan, Path(scratch)) for scan in images(name, "targets")[:count]]
            dice, seconds = np.transpose(runs)
            figures[peer][name] = {"dice": dice.round(3).tolist(), "seconds": round(seconds.mean())}
            FIGURES.write_text(json.dumps(figures, indent=1) + "\n")
            show(f"{peer}, {name}", figures[peer][name])
    peers_table(figures)


if __name__ == "__main__":
    main()
