"""What the presets Accurate and Best add to Standard, on the same registrations, and what they cost.

Times are the CPU seconds of all processes, on one thread.
"""

import time
from dataclasses import replace

import numpy as np
import psutil
from common import dice_by_label, library, run_parts, show, table
from scoring import TITLES, scored_labels

from atlasfusion.io.inputs.scans import find_scans
from atlasfusion.options.pipeline import SegmentOptions
from atlasfusion.pipeline.learn import learn_model
from atlasfusion.pipeline.session import open_session
from atlasfusion.pipeline.steps import Pipeline

SETS = [name for name in TITLES if name not in ("subfields", "infant_slices")]


def cpu_seconds():
    workers = psutil.Process().children(recursive=True)
    return time.process_time() + sum(sum(worker.cpu_times()[:2]) for worker in workers)


def measure(name, split):
    """Best's classifiers are Accurate's, so one training serves both."""
    options, scored, dice, seconds = SegmentOptions.resolve(preset="best", threads=1), scored_labels(name), [], []
    network_starts = []

    def progress(_, step):
        if "Training the network" in step and not network_starts:
            network_starts.append(cpu_seconds())

    with open_session("segment", options, library(name, "atlases"), progress=progress) as session:
        pipeline, job, start = Pipeline(session.library, options), session.job, cpu_seconds()
        model = learn_model(session, options, job)
        training = np.array([*network_starts, cpu_seconds()]) - start
        for scan, truth in library(name, split):
            start = cpu_seconds()
            target = pipeline.read(*find_scans(scan))
            fused = pipeline.fuse(target, pipeline.align(target, job), job)
            shared = cpu_seconds() - start
            for pipeline.model in (None, replace(model, network=None), model):
                start = cpu_seconds()
                case = pipeline.finish(target, pipeline.correct(target, fused, job))
                seconds.append(shared + cpu_seconds() - start)
                by_label = dice_by_label(case.labels, truth)
                dice.append(np.mean([by_label[label] for label in scored or by_label]))
    dice, seconds = (np.reshape(own, (-1, 3)).mean(axis=0) for own in (dice, seconds))
    columns = [
        (f"{dice[k] - dice[0]:+.3f}", f"{training[k - 1] / 60:.1f}", f"{seconds[k] / seconds[0]:.1f}") for k in (1, 2)
    ]
    return [TITLES[name], *columns[0], *columns[1]]


def presets(_, arguments):
    rows = []
    for name in arguments.sets:
        rows.append(measure(name, arguments.split))
        show(name, rows[-1][1:])
    costs = ["training, CPU minutes", "time a scan, over Standard's"]
    table("presets", ["set", "Accurate: Dice gained", *costs, "Best: Dice gained", *costs], rows)


if __name__ == "__main__":
    run_parts(
        __doc__,
        [presets],
        sets={"nargs": "+", "choices": SETS, "default": SETS[:-1], "help": "by default, all but the brain"},
        split={"choices": ("targets", "tuning"), "default": "targets"},
    )
