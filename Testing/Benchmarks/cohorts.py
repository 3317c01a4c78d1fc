"""Groupwise fusion, the latent atlas and prepared libraries, on the hippocampus set."""

import matplotlib.pyplot as plt
import numpy as np
import SimpleITK as sitk
from common import data, dice_by_label, images, labels_of, library, mean_dice, ours, run_parts, show, timed

import atlasfusion
from atlasfusion.geometry.frame import image_on
from atlasfusion.io.inputs.library import read_library
from atlasfusion.methods.latent.common_space import CommonSpace
from atlasfusion.options.methods import LatentOptions
from atlasfusion.runtime.job import start_job

TARGETS = ("hippocampus", "targets")


def first_atlas(folder):
    """As a library that the command can be given."""
    ((image, labels),) = library("hippocampus", "atlases", first=1)
    (folder / "one.csv").write_text(f"image,labels\n{image},{labels}\n")
    return folder / "one.csv"


def groupwise(_, arguments):
    scans, rows = images(*TARGETS), []
    for count in arguments.atlases:
        atlases = library("hippocampus", "atlases", first=count)
        rows.append(
            [
                mean_dice(method(scans, atlases=atlases), scans).mean()
                for method in (atlasfusion.segment, atlasfusion.groupwise)
            ]
        )
        show(
            f"{count} atlases: Dice independent, groupwise, gain",
            f"{np.round(rows[-1], 4)} {rows[-1][1] - rows[-1][0]:+.4f}",
        )
    figure, axes = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
    axes.plot(arguments.atlases, rows, "o-", label=["each scan on its own", "groupwise"])
    axes.set(xlabel="atlases", ylabel="mean Dice", xticks=arguments.atlases, title="20 hippocampus targets")
    axes.legend()
    figure.savefig(arguments.plot, dpi=90)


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


def latent(*_):
    scans, example = images(*TARGETS), library("hippocampus", "atlases", first=1)
    for name, results in (
        ("the example, registered to each scan", lambda: atlasfusion.segment(scans, atlases=example, method="vote")),
        (
            "the example, through the cohort's template",
            lambda: atlasfusion.latent(scans, atlases=example, iterations=0),
        ),
        ("fixed atlas", lambda: atlasfusion.latent(scans, atlases=example, fixed_atlas=True)),
        ("latent atlas", lambda: atlasfusion.latent(scans, atlases=example)),
    ):
        found = results()
        scores = [dice_by_label(found[s.name].labels > 0, sitk.ReadImage(labels_of(s)) > 0)[1] for s in scans]
        show(f"whole hippocampus Dice: {name}", f"{np.mean(scores):.4f}")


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
        [groupwise, scaling, latent, latent_speed, prepared],
        atlases={"nargs": "+", "type": int, "default": [1, 2, 5, 10]},
        plot={"default": "groupwise.png"},
    )
