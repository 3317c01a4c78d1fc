"""What a turned header, another scale or contrast, a bias field, and a skull do to `segment`."""

import sys
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from all_sets import TITLES
from common import data, dice_by_label, images, labels_of, library, run_parts, table
from scipy.spatial.transform import Rotation

import atlasfusion

TURNS = ((35, (1, 0, 0)), (90, (0, 1, 0)), (180, (0, 0, 1)), (35, (1, 1, 1)), (90, (1, -2, 1)))


def mean_dice(labels, truth):
    return np.mean(list(dice_by_label(labels, truth).values()))


def first_targets(arguments):
    """Each set's name, its first target with its labels, and a function that segments a scan."""
    for name in arguments.sets:
        path, atlases = images(name, "targets")[0], library(name, "atlases", first=arguments.atlases)

        def segment(scan, atlases=atlases):
            return atlasfusion.segment(scan, atlases=atlases, threads=1).labels

        yield name, sitk.ReadImage(path, sitk.sitkFloat32), sitk.ReadImage(labels_of(path)), segment


def turned(image, degrees, axis):
    rotation = Rotation.from_rotvec(np.divide(axis, np.linalg.norm(axis)) * degrees, degrees=True).as_matrix()
    copy = sitk.Image(image)
    copy.SetDirection((rotation @ np.reshape(image.GetDirection(), (3, 3))).ravel().tolist())
    return copy


def with_values(image, values):
    copy = sitk.GetImageFromArray(values.astype(np.float32))
    copy.CopyInformation(image)
    return copy


def changes(_, arguments):
    rows = []
    for name, scan, truth, segment in first_targets(arguments):
        values, plain = sitk.GetArrayFromImage(scan), segment(scan)
        turns = [mean_dice(segment(turned(scan, *turn)), turned(truth, *turn)) for turn in TURNS]
        bias = np.exp(np.linspace(-0.5, 0.5, values.shape[-1]))
        biased, inverted = (mean_dice(segment(with_values(scan, new)), truth) for new in (values * bias, -values))
        agreement = min(mean_dice(segment(with_values(scan, new)), plain) for new in (values * 1e-7, values + 1e3))
        scores = (mean_dice(plain, truth), min(turns), biased, inverted, agreement)
        rows.append([TITLES.get(name, name), *(f"{score:.3f}" for score in scores)])
        print(*rows[-1], np.round(turns, 3), flush=True)
    columns = ["set", "as it is", "header turned, the worst", "bias field", "contrast inverted", "scaled or offset"]
    table("robustness", columns, rows)


def skull(_, arguments):
    paths = [arguments.templates / f"{name}.nii.gz" for name in ("ch2", "ch2bet")]
    if not all(path.exists() for path in paths):
        sys.exit("Install Debian's mricron-data, or give --templates.")
    atlases = library("brain", "atlases", first=arguments.atlases) if arguments.atlases else data("brain", "atlases")
    whole, stripped = (atlasfusion.segment(path, atlases=atlases, preset=arguments.preset).labels for path in paths)
    table(
        "skull",
        ["", "mean Dice"],
        [["the whole head's labels against the stripped brain's", f"{mean_dice(whole, stripped):.3f}"]],
    )


if __name__ == "__main__":
    run_parts(
        __doc__,
        [changes, skull],
        sets={"nargs": "+", "default": ["hippocampus", "heart", "head_neck", "spine", "abdomen"]},
        atlases={"type": int, "help": "only so many of each library"},
        preset={"default": "standard", "help": "for the whole heads"},
        templates={"type": Path, "default": Path("/usr/share/mricron/templates")},
    )
