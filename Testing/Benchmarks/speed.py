"""Wall time and peak memory of `segment`, from files to files, with the preset Standard. Nothing else may run."""

import sys
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from all_sets import SETS, TITLES, dice, scored_labels
from common import HERE, data, images, labels_of, measured, run_parts, table

from atlasfusion.io.inputs.library import read_library
from atlasfusion.io.inputs.scans import find_scans, read_scan
from atlasfusion.options.pipeline import SegmentOptions
from atlasfusion.pipeline.memory import needed

SCANS = {"hippocampus": 20, "brain": 1, "chest": 2}
CLINICAL_SIZE = (512, 512, 300)


def run(scans, atlases, output, threads=2, checkout=HERE.parents[1]):
    """Seconds, and peak gigabytes."""
    flags = ["--atlases", atlases, "--output", output, "--threads", threads, "--quiet"]
    command = [sys.executable, "-m", "atlasfusion", "segment", *scans, *flags]
    return measured(*command, PYTHONPATH=str(checkout / "LabelFusion"))


def warm_up(folder, **how):
    run(images("hippocampus", "tuning")[:1], data("hippocampus", "atlases"), folder, **how)


def against_release(folder, arguments):
    if not arguments.release:
        sys.exit("Give --release, a checkout of release 0.2.0.")
    warm_up(folder / "ours")
    warm_up(folder / "theirs", checkout=arguments.release)
    rows = []
    for name in arguments.sets:
        scans, atlases = images(name, "targets")[: SCANS.get(name, arguments.scans)], data(name, "atlases")
        theirs, _ = run(scans, atlases, folder / name / "theirs", checkout=arguments.release)
        (two, peak), (one, _) = (run(scans, atlases, folder / name / str(threads), threads) for threads in (2, 1))
        figures = [f"{theirs:.0f}", f"{two:.1f}", f"{theirs / two:.1f}", f"{one / two:.2f}", f"{peak:.2f}"]
        rows.append([f"{TITLES.get(name, name)}, {len(scans)}", *figures])
        print(*rows[-1], flush=True)
    columns = [
        "set, scans",
        "release 0.2.0, seconds",
        "now, seconds",
        "times as fast",
        "two threads against one",
        "peak GB",
    ]
    table("speed", columns, rows)


def estimated(scan, atlases):
    """The gigabytes that a run on two threads expects to need."""
    main, registration = needed(read_scan(find_scans(scan)[0]), read_library(atlases, coarsen=True), SegmentOptions())
    return (main + 2 * registration) / 1e9


def enlarged(path, folder):
    """A copy of a scan and its labels with as many voxels as a clinic's CT, and with noise between the old ones."""
    scan, labels = sitk.ReadImage(path, sitk.sitkFloat32), sitk.ReadImage(labels_of(path), sitk.sitkUInt8)
    steps = np.divide(scan.GetSize(), CLINICAL_SIZE)
    grid = sitk.Image(CLINICAL_SIZE, sitk.sitkUInt8)
    grid.SetDirection(scan.GetDirection())
    grid.SetSpacing((steps * scan.GetSpacing()).tolist())
    grid.SetOrigin(scan.TransformContinuousIndexToPhysicalPoint(((steps - 1) / 2).tolist()))
    values = sitk.GetArrayFromImage(sitk.Resample(scan, grid, useNearestNeighborExtrapolator=True)).astype(np.int16)
    values += np.random.default_rng(0).integers(-10, 11, values.shape, np.int16)
    large = sitk.GetImageFromArray(values)
    large.CopyInformation(grid)
    for kind, image in (
        ("images", large),
        ("labels", sitk.Resample(labels, grid, interpolator=sitk.sitkNearestNeighbor)),
    ):
        (folder / kind).mkdir(parents=True, exist_ok=True)
        sitk.WriteImage(image, folder / kind / path.name, compressionLevel=1)
    return folder / "images" / path.name


def sizes(folder, arguments):
    """One scan at a time: its time, its memory, and how well that was foreseen."""
    warm_up(folder / "warm")
    rows = []

    def add(title, name, scan, atlases):
        output = folder / str(len(rows))
        seconds, peak = run([scan], atlases, output)
        score = np.mean(dice(output / "labels" / scan.name, scan, scored_labels(name)))
        rows.append([title, f"{score:.3f}", f"{seconds:.1f}", f"{peak:.2f}", f"{estimated(scan, atlases) / peak:.2f}"])
        print(*rows[-1], flush=True)

    for name in arguments.sets:
        title, scan = TITLES.get(name, name), images(name, "targets")[0]
        add(title, name, scan, data(name, "atlases"))
        if name in ("chest", "abdomen"):
            large = (arguments.enlarged or folder / "enlarged") / name
            if not large.exists():
                for atlas in images(name, "atlases")[:5]:
                    enlarged(atlas, large / "atlases")
                enlarged(scan, large / "targets")
            scan = large / "targets" / "images" / scan.name
            add(f"{title}, the scan enlarged", name, scan, data(name, "atlases"))
            add(f"{title}, the scan and five atlases enlarged", name, scan, large / "atlases")
    table("sizes", ["the first target", "Dice", "seconds", "peak GB", "estimate over peak"], rows)


if __name__ == "__main__":
    run_parts(
        __doc__,
        [against_release, sizes],
        release={"type": Path, "help": "a checkout of release 0.2.0"},
        sets={"nargs": "+", "choices": SETS, "default": SETS},
        scans={"type": int, "default": 4, "help": "of each set that has no number of its own"},
        enlarged={"type": Path, "help": "a folder in which to keep the enlarged scans for another run"},
    )
