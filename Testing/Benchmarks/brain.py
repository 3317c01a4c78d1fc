"""Whole brains: accuracy, time and memory, and one block against ANTs."""

import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from common import data, images, labels_of, ours, run_parts, show
from fusion_alone import ants_fusion, our_fusion, write_registered

import atlasfusion
from atlasfusion.io.inputs.scans import find_scans
from atlasfusion.options.pipeline import SegmentOptions
from atlasfusion.pipeline.session import open_session
from atlasfusion.pipeline.steps import Pipeline

ATLASES, TARGETS = ("brain", "atlases"), ("brain", "targets")
BLOCK = 28


def read(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path, sitk.sitkUInt16))


def scorer():
    """Mean Dice over the challenge's 134 labels."""
    present = [np.bincount(read(labels_of(s)).ravel(), minlength=256) > 0 for s in images(*ATLASES) + images(*TARGETS)]
    scored = np.setdiff1d(np.flatnonzero(np.all(present, axis=0)), [0, 42, 43, 63, 64])
    assert len(scored) == 134

    def score(found, scan):
        truth = read(labels_of(scan))
        both, ours, theirs = (np.bincount(v.ravel(), minlength=256) for v in (truth[found == truth], found, truth))
        return np.mean(2 * both[scored] / (ours + theirs)[scored])

    return score


def accuracy(*_):
    """With 15 atlases, Accurate is Standard and then the correction, so one fusion serves both."""
    options, score, rows = SegmentOptions.resolve(preset="accurate"), scorer(), []
    with open_session("segment", options, data(*ATLASES)) as session:
        pipeline, job = Pipeline(session.library, options), session.job
        pipeline.prepare(session, scans=1)
        for scan in images(*TARGETS):
            target = pipeline.read(find_scans(scan)[0])
            standard = pipeline.fuse(target, pipeline.align(target, job), job)
            cases = [pipeline.finish(target, fused) for fused in (standard, pipeline.correct(target, standard, job))]
            rows.append([score(sitk.GetArrayFromImage(case.labels), scan) for case in cases])
            show(f"{scan.name}: Dice Standard, Accurate", np.round(rows[-1], 4))
    show("mean Dice Standard, Accurate", np.mean(rows, axis=0).round(4))


def time(folder, _):
    scan, score = images(*TARGETS)[0], scorer()
    atlasfusion.library.prepare(data(*ATLASES))
    for flags in ("--preset fast", "--prepared template", "--preset standard"):
        output = folder / flags.replace(" ", "")
        seconds, peak = ours("segment", scan, "--atlases", data(*ATLASES), "--output", output, *flags.split())
        dice = score(read(output / "labels" / scan.name), scan)
        show(f"{scan.name}, {flags}: seconds, peak GB, Dice", f"{seconds:.0f} {peak:.2f} {dice:.4f}")


def registered_block(folder, side):
    """A cube in the left hemisphere, from the deep grey matter to the insula."""
    scan = images(*TARGETS)[0]
    centre = (np.array(read(scan).shape) * (0.5, 0.5, 0.33)).astype(int)
    box = tuple(slice(c - side // 2, c + side // 2) for c in centre)
    return write_registered(scan, data(*ATLASES), Path(tempfile.mkdtemp(dir=folder)), box)


def block(folder, _):
    files = registered_block(folder, BLOCK)
    labels, seconds = our_fusion(*files, threads=2)
    theirs, agreement = ants_fusion(*files, labels, threads=2)
    show(
        f"block of {read(files[2]).sum()} voxels, two threads: seconds for ANTs, for us", f"{theirs:.1f} {seconds:.3f}"
    )
    show("times as fast; Dice with ANTs' labels", f"{theirs / seconds:.0f} {agreement:.4f}")


if __name__ == "__main__":
    run_parts(__doc__, [accuracy, time, block])
