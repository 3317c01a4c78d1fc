"""Time series: a patient's diastole and systole as two frames."""

import numpy as np
import SimpleITK as sitk
from common import data, dice_by_label, images, labels_of, library, run_parts, table

import atlasfusion

LEFT, RIGHT = 3, 1


def ejection(frames, value):
    voxels = [np.count_nonzero(sitk.GetArrayViewFromImage(frame) == value) for frame in frames]
    return 100 * (1 - min(voxels) / max(voxels))


def only(frames, traced):
    return sitk.JoinSeries([frame if number in traced else frame * 0 for number, frame in enumerate(frames)])


def scores(results, truth, untraced, values):
    """Give the mean Dice of the untraced frames, and for each structure the error in its labels' ejection fraction
    and whether that is withheld.
    """
    found = list(results.values())
    dice = np.mean([list(dice_by_label(found[k].labels, truth[k]).values()) for k in untraced])
    stated = results.tables["ejection"]
    percents = dict(zip(stated.column("label"), stated.column("ejection_percent"), strict=True))
    labels = [own.labels for own in found]
    return [dice, *(cell for v in values for cell in (ejection(labels, v) - ejection(truth, v), percents[v] is None))]


def hearts(*_):
    """Tabulate ways to label each target's two frames. Each way comes with the frames that it is scored on."""
    atlases = library("heart", "atlases")
    ways = {
        "the traced diastole": (lambda scan, truth: atlasfusion.complete(scan, only(truth, [0]), threads=1), [1]),
        "the traced systole": (lambda scan, truth: atlasfusion.complete(scan, only(truth, [1]), threads=1), [0]),
        "ten atlases at diastole": (lambda scan, _: atlasfusion.segment(scan, atlases=atlases, threads=1), [0, 1]),
    }
    rows = []
    for name, (run, untraced) in ways.items():
        found = []
        for diastole in images("heart", "targets"):
            files = [diastole, data("heart_systole", "targets", "images", diastole.name)]
            scan = sitk.JoinSeries([sitk.ReadImage(file, sitk.sitkFloat32) for file in files])
            truth = [sitk.ReadImage(labels_of(file), sitk.sitkUInt8) for file in files]
            found.append(scores(run(scan, truth), truth, untraced, [LEFT, RIGHT]))
        dice, left, left_withheld, right, right_withheld = np.transpose(found)
        given, withheld = points(left[left_withheld == 0]), [int(own.sum()) for own in (left_withheld, right_withheld)]
        rows.append([name, f"{dice.mean():.3f}", given, withheld[0], points(right), withheld[1]])
    table("time series", ["from", "Dice", "left ventricle", "withheld", "right ventricle", "withheld"], rows)


def points(errors):
    return f"{np.abs(errors).mean():.1f} ({errors.mean():+.1f})"


if __name__ == "__main__":
    run_parts(__doc__, [hearts])
