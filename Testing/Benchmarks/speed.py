"""Wall time and peak memory of the command, from files to files, on two threads and warm. Nothing else may run."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import HERE, data, images, measured, run_parts, show, table
from scoring import TITLES

from atlasfusion.io.inputs.library import read_library
from atlasfusion.io.inputs.scans import find_scans, read_scan
from atlasfusion.options.pipeline import SegmentOptions
from atlasfusion.pipeline.memory import needed

SETS = ("heart", "prostate", "abdomen", "head_neck", "spine", "chest", "hippocampus", "brain")
BATCH = 4
REPEATS = 3
CHECKOUT = HERE.parents[1]


def run(command, name, *arguments, threads=2, checkout=CHECKOUT):
    """Seconds, and peak gigabytes."""
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch, "model.npz" if command == "train" else "study")
        flags = ["--atlases", data(name, "atlases"), "--output", output, "--threads", threads, "--quiet"]
        program = [sys.executable, "-m", "atlasfusion", command, *arguments, *flags]
        return measured(*program, PYTHONPATH=str(checkout / "LabelFusion"))


def segment(name, count, *flags, **how):
    return run("segment", name, *images(name, "targets")[:count], *flags, **how)


def estimated(name):
    """The gigabytes that a run on one scan expects to need."""
    scan, library = read_scan(find_scans(images(name, "targets")[0])[0]), read_library(data(name, "atlases"))
    main, registration = needed(scan, library, SegmentOptions())
    return (main + 2 * registration) / 1e9


def speed(_, arguments):
    rows = []
    for name in arguments.sets:
        count = min(BATCH, len(images(name, "targets")))
        segment(name, 1)
        segment(name, 1, "--preset", "fast")
        alone, peak = segment(name, 1)
        batches = [segment(name, count, "--preset", preset)[0] / count for preset in ("standard", "fast")]
        rows.append([TITLES[name], *(f"{x:.1f}" for x in (alone, *batches, peak))])
        show(name, f"{rows[-1][1:]}, memory foreseen over used: {estimated(name) / peak:.2f}")
    table("speed", ["set", "one scan, seconds", "in a batch, seconds a scan", "the same with Fast", "peak GB"], rows)


def ratio(slower, faster, repeats=REPEATS):
    """Of the median seconds. The two take turns, since a computer's pace drifts."""
    first, second = np.median([(slower()[0], faster()[0]) for _ in range(repeats)], axis=0)
    return f"{first:.2f} s over {second:.2f} s = {first / second:.2f}"


def against(_, arguments):
    """Compare with another checkout, such as the last release. No page shows this."""
    if not (other := arguments.checkout):
        return
    for name in arguments.sets:
        count = 1 if name in ("hippocampus", "brain") else BATCH
        segment(name, 1, checkout=other)
        segment(name, 1)
        show(name, ratio(lambda: segment(name, count, checkout=other), lambda: segment(name, count)))  # noqa: B023
    show("a brain, on one thread and two", ratio(lambda: segment("brain", 1, threads=1), lambda: segment("brain", 1)))
    best = "train", "heart", "--preset", "best"
    show("training Best on the hearts", ratio(lambda: run(*best, checkout=other), lambda: run(*best), repeats=1))


if __name__ == "__main__":
    run_parts(
        __doc__,
        [speed, against],
        checkout={"type": Path, "help": "also give the times of this checkout over ours"},
        sets={"nargs": "+", "choices": SETS, "default": SETS},
    )
