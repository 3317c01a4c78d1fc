"""Groupwise fusion and the latent atlas, from one atlas."""

import contextlib
from dataclasses import replace

import numpy as np
import SimpleITK as sitk
from common import align_once, dice_by_label, images, labels_of, library, mean_dice, run_parts, table

import atlasfusion
from atlasfusion.io.inputs.scans import find_scans
from atlasfusion.methods.groupwise import CohortFusion, default_cohort_weight
from atlasfusion.options.methods import GroupwiseOptions
from atlasfusion.pipeline.session import open_session
from atlasfusion.pipeline.steps import Pipeline
from atlasfusion.registration.patterns import labelled_points

COHORT = 10


class Remembering:
    """In a checkpoint's place, it keeps each registration between two scans for the next variant.

    That is made anew if either scan's labels have moved by over half their radius, since they gave its start.
    """

    def __init__(self):
        self.warps = {}

    def resuming(self, function, run):
        def once(other):
            own, effort = function.args
            points = [labelled_points(scan.labels)[0] for scan in (own, other)]
            centres, radii = np.array([p.mean(axis=1) for p in points]), [np.sqrt(p.var(axis=1).sum()) for p in points]
            before, _ = self.warps.get(key := (own.name, other.name, effort), (np.inf, None))
            if (2 * np.linalg.norm(centres - before, axis=1) > radii).any():
                self.warps[key] = centres, run(other)
            return self.warps[key][1]

        return once if getattr(function, "func", function).__name__ == "_register" else run


def fused_together(fusion, targets, job):
    """The cases by name, less those that failed."""
    by_name, done = {target.scan.name: target for target in targets}, set()
    for name, step in fusion.routes.turns(list(by_name), job):
        with contextlib.suppress(atlasfusion.AtlasFusionError):
            done |= {name} if fusion.segment(by_name[name], step) else set()
    fusion.weigh_neighbours(job)
    fusion.iterate(job)
    return {name: fusion.case(by_name[name], job) for name in done}


def groupwise(folder, arguments):
    """With each of a set's first three atlases as the only one. A scan without a result scores 0."""
    rows = []
    for name in ("heart", "prostate", "hippocampus"):
        scans, warps, scores = images(name, arguments.cases)[:COHORT], Remembering(), ([], [], [])
        ours = GroupwiseOptions(cohort_weight=default_cohort_weight(1, len(scans) - 1), threads=1)
        variants = replace(ours, cohort_weight=0), replace(ours, cohort_weight=0.5, as_published=True), ours
        for atlas in library(name, "atlases", first=3):
            with open_session("groupwise", ours, [atlas]) as session:
                job, pipeline = session.job, align_once(Pipeline(session.library, ours))
                job.checkpoints = warps
                targets = [pipeline.read(source) for source in find_scans(scans)]
                for own, options in zip(scores, variants, strict=True):
                    cases = fused_together(CohortFusion(pipeline, options, folder), targets, job)
                    own += [mean_dice(cases, [scan]).mean() if scan.name in cases else 0 for scan in scans]
        rows.append([name, *(f"{dice.mean():.3f} ({np.count_nonzero(dice < 0.5)})" for dice in np.array(scores))])
    table("groupwise", ["set", "`segment`", "`groupwise --as-published`", "`groupwise`"], rows)


def latent(_, arguments):
    scans = images("hippocampus", arguments.cases)[:COHORT]
    given = {"atlases": library("hippocampus", "atlases", first=1), "threads": 1}
    results = {
        "the example, registered": atlasfusion.segment(scans, method="vote", **given),
        "`latent --as-published`": atlasfusion.latent(scans, as_published=True, **given),
        "`latent --fixed-atlas`": atlasfusion.latent(scans, fixed_atlas=True, **given),
        "`latent`": atlasfusion.latent(scans, **given),
    }

    def score(found):
        scores = [dice_by_label(found[s.name].labels > 0, sitk.ReadImage(labels_of(s)) > 0)[1] for s in scans]
        return f"{np.mean(scores):.3f}"

    table("latent", list(results), [list(map(score, results.values()))])


if __name__ == "__main__":
    run_parts(__doc__, [groupwise, latent], cases={"choices": ["targets", "tuning"], "default": "targets"})
