"""Corrective learning, and joint estimation for simulated raters."""

import time

import numpy as np
from common import data, images, library, mean_dice, run_parts, show, timed
from scipy import stats
from simulated_raters import TRACERS, overlap, rater_library, table_one, tracings

import atlasfusion

ATLASES = ("hippocampus", "atlases")


def compare(title, scans, atlases):
    alone = mean_dice(atlasfusion.segment(scans, atlases=atlases, preset="accurate", correction="no"), scans)
    results, seconds = timed(atlasfusion.segment, scans, atlases=atlases, preset="accurate")
    corrected = mean_dice(results, scans)
    show(f"{title}: Dice by label, fusion alone and Accurate", f"{alone.round(4)} {corrected.round(4)}")
    show(f"{title}: their means, gain", f"{alone.mean():.4f} {corrected.mean():.4f} {(corrected - alone).mean():+.4f}")
    show(f"{title}: seconds for Accurate, with any training", f"{seconds:.0f}")


def correction(_, arguments):
    compare("10 atlases", images("hippocampus", arguments.cases)[: arguments.scans], data(*ATLASES))


def large_library(*_):
    scans = images("hippocampus", "targets")
    results = atlasfusion.segment(
        scans, atlases=library(*ATLASES) + library("hippocampus", "tuning"), preset="accurate"
    )
    dice = mean_dice(results, scans)
    show("80 atlases, Accurate: Dice by label, mean", f"{dice.round(4)} {dice.mean():.4f}")


def chest(*_):
    compare("chest", images("chest", "targets"), data("chest", "atlases"))


def raters(folder, arguments):
    scans, atlases = images("hippocampus", arguments.cases)[: arguments.scans], rater_library(images(*ATLASES)[:5])
    show("Dice between the simulated raters", table_one(scans))
    steps = []
    atlasfusion.raters.train(
        atlases=atlases, output=folder / "raters.npz", progress=lambda _, step: steps.append((time.time(), step))
    )
    classifiers = next(at for at, step in steps if "classifiers" in step)
    show(
        "training: seconds in all, for the classifiers",
        f"{time.time() - steps[0][0]:.0f} {time.time() - classifiers:.0f}",
    )
    drawn, scores = [tracings(scan) for scan in scans], []
    for rounds in (0, 10):
        found = atlasfusion.raters.segment(scans, atlases=atlases, model=folder / "raters.npz", rounds=rounds)
        scores.append(
            [[overlap(found[f"{t}/{s.name}"].labels, d[t]) for t in TRACERS] for s, d in zip(scans, drawn, strict=True)]
        )
    separate, joint = np.array(scores)
    for name, dice in (("separate", separate), ("joint", joint)):
        show(
            f"{name}: Dice by rater, mean", f"{dice.mean(axis=0).reshape(3, 2).mean(axis=1).round(4)} {dice.mean():.4f}"
        )
    show(
        "joint over separate, for the rater and trial that gains least", f"{(joint - separate).mean(axis=0).min():+.4f}"
    )
    p = stats.ttest_rel(joint.mean(axis=1), separate.mean(axis=1)).pvalue
    show("joint over separate; p, paired by scan", f"{(joint - separate).mean():+.4f} {p:.1e}")


if __name__ == "__main__":
    run_parts(
        __doc__,
        [correction, large_library, chest, raters],
        cases={"choices": ["targets", "tuning"], "default": "targets"},
        scans={"type": int, "default": 20},
    )
