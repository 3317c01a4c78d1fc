"""What the user waits for besides the work: compiling, starting a panel's worker, and whether the time left is true."""

import bisect
import itertools
import os
import sys
import time
from collections import Counter
from unittest import mock

import numpy as np
import SimpleITK as sitk
from common import data, images, measured, ours, run_parts, show, timed

import atlasfusion
from atlasfusion.runtime.clock import Countdown
from LabelFusionLib.scene.worker import Worker


def cold(folder, arguments):
    """One hippocampus from an empty cache, after the rehearsal that opening a panel starts, and warm."""
    scan, library = images("hippocampus", "targets")[0], data("hippocampus", "atlases")
    voxels = []

    def run(name, cache):
        before = set(cache.rglob("*.nbc"))
        seconds, _ = ours("segment", scan, "--atlases", library, "--output", folder / name)
        show(f"{name}: seconds, kernels compiled", f"{seconds:.1f}, {len(set(cache.rglob('*.nbc')) - before)}")
        files = [folder / name / kind / scan.name for kind in ("labels", "confidence")]
        voxels.append([sitk.GetArrayFromImage(sitk.ReadImage(file)) for file in files])

    with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / "first")):
        run("cold", folder / "first")
        run("warm", folder / "first")
    with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / "second")):
        show("rehearsal: seconds", f"{measured(sys.executable, '-m', 'atlasfusion.commands.rehearsal')[0]:.1f}")
        run("rehearsed", folder / "second")
    if not all(np.array_equal(own, voxels[0]) for own in voxels):
        sys.exit("A cold and a warm cache gave different voxels.")
    show("the same labels and confidence", "yes")


def second_apply(folder, arguments):
    """The panels' worker, from the request to the written result."""

    def apply(name, scan, library, **options):
        (own := folder / name).mkdir()
        worker = Worker("segment", {"scans": scan, "atlases": library, "output": own / "output", **options}, own)
        while not worker.poll():
            time.sleep(0.01)
        worker.close()

    for name in arguments.sets:
        (first, second), library = images(name, "targets")[:2], data(name, "atlases")
        for title, scan, options in (
            ("first Apply", first, {}),
            ("another fusion setting", first, {"beta": 1.5}),
            ("another scan", second, {}),
        ):
            show(f"{name}, {title}: seconds", f"{timed(apply, f'{name} {title}', scan, library, **options)[1]:.1f}")


def time_left(folder, arguments):
    """The time left as it is shown, over the time that really was left; and each step's share of the bar."""
    clock = time.process_time if arguments.processor_time else time.monotonic
    for name, count in itertools.product(arguments.sets, (1, arguments.batch)):
        scans, library = images(name, "targets")[:count], data(name, "atlases")
        reports = _reports(clock, scans, atlases=library, output=folder / f"{name} {count}", preset=arguments.preset)
        start, end = reports[0][0], reports[-1][0]
        ratios = [_shown_over_true(reports, start + share * (end - start)) for share in (0.25, 0.5, 0.75)]
        said = ", ".join("none" if ratio is None else f"{ratio:.2f}" for ratio in ratios)
        show(f"{name}, {len(scans)} in {end - start:.1f} s: shown / true at 25, 50, 75%", said)
        seconds, bar = Counter(), Counter()
        for (then, fraction, step), (now, next_fraction, _) in itertools.pairwise(reports):
            title = step.rpartition(": ")[2].partition(".nii")[0].split()[0] if step else "other"
            seconds[title] += now - then
            bar[title] += next_fraction - fraction
        for title, spent in seconds.items():
            show(f"    {title}: share of the time, of the bar", f"{spent / (end - start):.2f}, {bar[title]:.2f}")


def _reports(clock, scans, **keywords):
    """Each report of progress as (time, fraction, step)."""
    reports = []
    atlasfusion.segment(scans, progress=lambda *report: reports.append((clock(), *report)), **keywords)
    return reports


def _shown_over_true(reports, moment):
    now = reports[0][0]
    countdown = Countdown(lambda: now)
    for report in reports[: bisect.bisect(reports, (moment,))]:
        now = report[0]
        countdown.note(*report[1:])
    now = moment
    shown = countdown.seconds_left()
    return None if shown is None else shown / (reports[-1][0] - moment)


if __name__ == "__main__":
    run_parts(
        __doc__,
        [cold, second_apply, time_left],
        sets={"nargs": "+", "default": ["hippocampus", "heart", "abdomen"]},
        batch={"type": int, "default": 5, "help": "how many scans a batch has"},
        preset={"default": "standard"},
        processor_time={"action": "store_true", "help": "for one core of a busy machine: leave out the waiting"},
    )
