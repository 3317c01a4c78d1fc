"""Groupwise fusion, the latent atlas and prepared libraries, on the hippocampus set."""

from dataclasses import fields, replace
from unittest import mock

import numpy as np
import SimpleITK as sitk
from common import align_once, data, dice_by_label, images, labels_of, library, mean_dice, ours, run_parts, show, timed

import atlasfusion
from atlasfusion.geometry.frame import image_on
from atlasfusion.io.inputs.library import read_library
from atlasfusion.io.inputs.scans import find_scans
from atlasfusion.levelsets.ensemble import Ensemble
from atlasfusion.methods.groupwise.cohort_fusion import AS_PUBLISHED, CohortFusion, Departures
from atlasfusion.methods.groupwise.groupwise import default_cohort_weight
from atlasfusion.methods.latent import latent as latent_module
from atlasfusion.methods.latent.common_space import CommonSpace
from atlasfusion.options.methods import GroupwiseOptions, LatentOptions
from atlasfusion.pipeline.session import open_session
from atlasfusion.pipeline.steps import Pipeline
from atlasfusion.runtime.job import start_job

TARGETS = ("hippocampus", "targets")


def first_atlas(folder):
    """As a library that the command can be given."""
    ((image, labels),) = library("hippocampus", "atlases", first=1)
    (folder / "one.csv").write_text(f"image,labels\n{image},{labels}\n")
    return folder / "one.csv"


def cohort(arguments):
    return images("hippocampus", arguments.cases)[: arguments.scans]


class Remembering:
    """In a checkpoint's place, it keeps each registration between two scans for the next variant."""

    def __init__(self):
        self.warps = {}

    def resuming(self, function, run):
        def once(other):
            own, _, effort = function.args
            if (key := (own.name, other.name, effort)) not in self.warps:
                self.warps[key] = run(other)
            return self.warps[key]

        return once if getattr(function, "func", function).__name__ == "_register" else run


def groupwise_variants(folder, scans, atlases, preset, variants):
    """Each variant's (lambda, departures) on the same registrations, with and without the preset's correction."""
    options = GroupwiseOptions.resolve(preset=preset)
    with open_session("groupwise", options, library("hippocampus", "atlases", first=atlases)) as session:
        job, pipeline = session.job, align_once(Pipeline(session.library, options))
        pipeline.prepare(session, len(scans))
        job.resources.checkpoints, model = Remembering(), pipeline.model
        targets = [pipeline.read(source) for source in find_scans(scans)]
        for name, (weight, departures) in variants.items():
            weight = default_cohort_weight(atlases, len(scans) - 1) if weight is None else weight
            fusion = CohortFusion(pipeline, replace(options, cohort_weight=weight), departures, folder)
            for target in targets:
                fusion.add(target, job)
            fusion.weigh_neighbours(job)
            fusion.iterate(job)
            for pipeline.model in [None, model] if model else [None]:
                cases = {target.scan.name: fusion.case(target, job) for target in targets}
                volume = np.mean([case.record.total_volume for case in cases.values()])
                title = f"{atlases} atlases, {name}{', corrected' if pipeline.model else ''}: Dice, mean mm3"
                show(title, f"{mean_dice(cases, scans).mean():.4f} {volume:.0f}")


def groupwise(folder, arguments):
    variants = {"each scan on its own": (0, Departures()), "groupwise": (None, Departures())}
    for count in arguments.atlases:
        groupwise_variants(folder, cohort(arguments), count, "accurate" if count > 2 else "standard", variants)


def groupwise_departures(folder, arguments):
    variants = {"each scan on its own": (0, Departures()), "default": (None, Departures())}
    variants["lambda 0.5"] = (0.5, Departures())
    variants |= {f"without {field.name}": (None, Departures(**{field.name: False})) for field in fields(Departures)}
    variants["as published"] = (0.5, AS_PUBLISHED)
    groupwise_variants(folder, cohort(arguments), 1, "standard", variants)


def scaling(folder, _):
    scans, per_scan = images(*TARGETS) + images("hippocampus", "tuning"), []
    for count in (20, 90):
        flags = [
            "--atlases",
            first_atlas(folder),
            "--output",
            folder / str(count),
            "--neighbours",
            4,
            "--effort",
            "low",
        ]
        seconds, peak = ours("groupwise", *scans[:count], *flags)
        per_scan.append([seconds / count, peak / count])
        show(
            f"groupwise on {count} scans, 4 neighbours: seconds a scan, GB in all", f"{seconds / count:.2f} {peak:.2f}"
        )
    show("90 against 20: time and memory per scan", np.divide(*per_scan[::-1]).round(2))


def latent(_, arguments):
    scans, example, spaces = cohort(arguments), library("hippocampus", "atlases", first=1), []

    def one_space(*given):
        spaces.append(spaces[0] if spaces else CommonSpace(*given))
        return spaces[0]

    def sharp_ensemble(*given, **keywords):
        return Ensemble(*given, **keywords | {"sharp_atlas": True})

    def score(name, found):
        scores = [dice_by_label(found[s.name].labels > 0, sitk.ReadImage(labels_of(s)) > 0)[1] for s in scans]
        show(f"whole hippocampus Dice: {name}", f"{np.mean(scores):.4f}")

    score("the example, registered to each scan", atlasfusion.segment(scans, atlases=example, method="vote"))
    for name, options, constants in (
        ("the example, through the cohort's template", {"iterations": 0}, {}),
        ("fixed atlas", {"fixed_atlas": True}, {}),
        ("default", {}, {}),
        ("until no label changes", {"iterations": 50}, {}),
        ("from the paper's sharp atlas", {}, {"Ensemble": sharp_ensemble}),
        ("length at full weight", {"length_weight": 5}, {}),
        ("as published", {"as_published": True}, {}),
    ):
        with mock.patch.multiple(latent_module, CommonSpace=one_space, **constants):
            found = atlasfusion.latent(scans, atlases=example, **options)
        score(f"{name} ({len(found._run.plots['convergence'].series['changed'])} iterations)", found)


def latent_speed(folder, _):
    example, cohort = (
        read_library(first_atlas(folder)),
        read_library(library("hippocampus", "tuning", first=50)).atlases,
    )
    with start_job() as job:
        space = CommonSpace(example, {a.name: a.image.channel(0) for a in cohort}, LatentOptions(effort="low"), job)
    (folder / "aligned").mkdir()
    for atlas in cohort:
        values = space.carried(atlas.name, atlas.image.channel(0))[0]
        sitk.WriteImage(image_on(values, space.grid), folder / "aligned" / f"{atlas.name}.nii.gz")
    labels = image_on(space.example().argmax(axis=0).astype(np.uint8), space.grid)
    atlasfusion.library.add(folder / "example", next((folder / "aligned").iterdir()), labels)
    flags = ["--atlases", folder / "example", "--registered", "--output", folder / "latent", "--threads", 2]
    show("latent atlas, 50 aligned scans: seconds", f"{ours('latent', folder / 'aligned', *flags)[0]:.1f}")


def prepared(*_):
    scans, atlases = images(*TARGETS), data("hippocampus", "atlases")
    atlasfusion.library.prepare(atlases)
    atlasfusion.segment(scans[0], atlases=atlases, prepared="template")  # compiles the kernels
    slowest = None
    for way in ("no", "template", "refined"):
        results, seconds = timed(atlasfusion.segment, scans, atlases=atlases, prepared=way)
        slowest = slowest or seconds
        show(
            f"prepared {way}: Dice, seconds a scan, times as fast",
            f"{mean_dice(results, scans).mean():.4f} {seconds / len(scans):.2f} {slowest / seconds:.1f}",
        )


if __name__ == "__main__":
    run_parts(
        __doc__,
        [groupwise, groupwise_departures, scaling, latent, latent_speed, prepared],
        atlases={"nargs": "+", "type": int, "default": [1, 2, 5, 10]},
        cases={"choices": ["targets", "tuning"], "default": "targets"},
        scans={"type": int, "default": 20},
    )
