"""What a turned header, another scale or contrast, a bias field, and a skull do to `segment`."""

import sys
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from common import data, dice_by_label, images, labels_of, library, run_parts, show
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


def poses(_, arguments):
    for name, scan, truth, segment in first_targets(arguments):
        scores = [mean_dice(segment(turned(scan, *turn)), turned(truth, *turn)) for turn in TURNS]
        show(f"{name}: Dice upright; turned", f"{mean_dice(segment(scan), truth):.3f}; {np.round(scores, 3)}")


def intensities(_, arguments):
    for name, scan, truth, segment in first_targets(arguments):
        values, plain = sitk.GetArrayFromImage(scan), segment(scan)
        agreement = [mean_dice(segment(with_values(scan, changed)), plain) for changed in (values * 1e-7, values + 1e3)]
        show(f"{name}: agreement when scaled, when offset", np.round(agreement, 4))
        bias = np.exp(np.linspace(-0.5, 0.5, values.shape[-1]))
        scores = [mean_dice(segment(with_values(scan, changed)), truth) for changed in (values * bias, -values)]
        show(f"{name}: Dice as it is; biased, inverted", f"{mean_dice(plain, truth):.3f}; {np.round(scores, 3)}")


def skull(_, arguments):
    paths = [arguments.templates / f"{name}.nii.gz" for name in ("ch2", "ch2bet")]
    if not all(path.exists() for path in paths):
        sys.exit("Install Debian's mricron-data, or give --templates.")
    atlases = library("brain", "atlases", first=arguments.atlases) if arguments.atlases else data("brain", "atlases")
    whole, stripped = (atlasfusion.segment(path, atlases=atlases, preset=arguments.preset).labels for path in paths)
    show("ch2 against ch2bet: mean Dice", f"{mean_dice(whole, stripped):.3f}")


if __name__ == "__main__":
    run_parts(
        __doc__,
        [poses, intensities, skull],
        sets={"nargs": "+", "default": ["hippocampus", "heart", "head_neck"]},
        atlases={"type": int, "help": "only so many of each library"},
        preset={"default": "standard", "help": "for the whole heads"},
        templates={"type": Path, "default": Path("/usr/share/mricron/templates")},
    )
