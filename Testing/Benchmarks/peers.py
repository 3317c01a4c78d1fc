"""ANTs and deedsBCV on a set's first targets. They take hours, so their figures are kept in `peer_figures.json`.

It runs only what that file lacks: delete an entry to measure it again.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from common import HERE, ants, data, images, labels_of, library, show
from deeds_peer import segment_with_deeds
from scoring import brain_block, dice_in, scored_labels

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
    "ANTs": {"heart": 2, "abdomen": 2, "head_neck": 2, "spine": 2, "hippocampus": 2},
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
    truth = sitk.ReadImage(labels_of(scan), sitk.sitkUInt16)
    found = sitk.Resample(sitk.ReadImage(output, sitk.sitkUInt16), truth, interpolator=sitk.sitkNearestNeighbor)
    box = brain_block(scan) if name == "brain" else ...
    return dice_in(box, *map(sitk.GetArrayFromImage, (found, truth)), scored_labels(name)), seconds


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


if __name__ == "__main__":
    main()
