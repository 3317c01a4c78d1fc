"""Joint estimation for simulated raters, against estimating each on their own."""

import numpy as np
from common import images, run_parts, show, table
from scipy import stats
from simulated_raters import TRACERS, overlap, rater_library, table_one, tracings

import atlasfusion


def raters(folder, arguments):
    scans = images("hippocampus", arguments.cases)[: arguments.scans]
    atlases = rater_library(images("hippocampus", "atlases")[:5])
    show("Dice between the simulated raters", table_one(scans))
    atlasfusion.raters.train(atlases=atlases, output=folder / "raters.npz")
    drawn, scores = [tracings(scan) for scan in scans], []
    for rounds in (0, 10):
        found = atlasfusion.raters.segment(scans, atlases=atlases, model=folder / "raters.npz", rounds=rounds)
        scores.append(
            [[overlap(found[f"{t}/{s.name}"].labels, d[t]) for t in TRACERS] for s, d in zip(scans, drawn, strict=True)]
        )
    separate, joint = np.array(scores)
    rows = []
    for name, dice in (("each rater estimated separately", separate), ("jointly", joint)):
        by_rater = dice.mean(axis=0).reshape(3, 2).mean(axis=1)
        rows.append([name, *(f"{value:.3f}" for value in (*by_rater, dice.mean()))])
    table("raters", ["Dice against the simulated rater", "first", "second", "third", "mean"], rows)
    gain = joint - separate
    show("joint over separate, for the rater and trial that gains least", f"{gain.mean(axis=0).min():+.4f}")
    p = stats.ttest_rel(joint.mean(axis=1), separate.mean(axis=1)).pvalue
    show("joint over separate; p, paired by scan", f"{gain.mean():+.4f} {p:.1e}")


if __name__ == "__main__":
    run_parts(
        __doc__,
        [raters],
        cases={"choices": ["targets", "tuning"], "default": "targets"},
        scans={"type": int, "default": 10},
    )
