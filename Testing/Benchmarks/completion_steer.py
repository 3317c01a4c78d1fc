"""`complete` with a library, and with an original. The corrections are simulated, from the experts' labels."""

import itertools

import numpy as np
import SimpleITK as sitk
from common import images, labels_of, library, run_parts, show, table
from completion import THINNING, dice_between, thinned
from scoring import TITLES

import atlasfusion
from atlasfusion.pipeline.session import keeping_between_runs
from atlasfusion.registration.alignment import NoAtlasFits


def cases(name, count):
    """Give each target with its true labels as an array, and what `thinned` gives."""
    for scan in images(name, "targets")[:count]:
        labels = sitk.ReadImage(labels_of(scan))
        yield scan, sitk.GetArrayFromImage(labels).astype(np.uint8), *thinned(labels, name)


def sets(arguments):
    """Give each set with the number of its targets to take."""
    return zip(arguments.sets, itertools.cycle(arguments.scans))


def voxels(result):
    return sitk.GetArrayFromImage(result.labels)


def segmented(scan, atlases, truth):
    try:
        return voxels(atlasfusion.segment(scan, atlases=atlases, threads=1))
    except NoAtlasFits:
        return np.zeros_like(truth)


def followed(scan, like, original, truth, known, atlases):
    """Correct the known voxels of a result, and let the rest follow."""
    corrected, before = map(sitk.GetImageFromArray, (np.where(known, truth, original), original))
    corrected.CopyInformation(like)
    before.CopyInformation(like)
    return voxels(atlasfusion.complete(scan, corrected, original=before, atlases=atlases, threads=1))


def slices_mask(shape, axis, slices):
    mask = np.zeros(shape, bool)
    np.moveaxis(mask, axis, 0)[slices] = True
    return mask


def mixture(_, arguments):
    """Also with a library whose own atlases are thinned, and none of the scan's slices."""
    rows = []
    for name, scans in sets(arguments):
        atlases, scores = library(name, "atlases"), []
        sparse = [(scan, thinned(sitk.ReadImage(labels), name)[0]) for scan, labels in atlases]
        for scan, truth, drawn, axis, kept in cases(name, scans):
            results = (
                atlasfusion.segment(scan, atlases=sparse, threads=1),
                atlasfusion.segment(scan, atlases=atlases, threads=1),
                atlasfusion.complete(scan, drawn, threads=1),
                atlasfusion.complete(scan, drawn, atlases=atlases, threads=1),
            )
            scores.append([dice_between(voxels(result), truth, axis, kept) for result in results])
        rows.append([TITLES[name], *(f"{mean:.3f}" for mean in np.mean(scores, axis=0))])
        show(name, rows[-1])
    columns = ["set", "a thinned library", "the whole library", "the scan's slices", "the whole library and the slices"]
    table("completion with a library", columns, rows)


def corrections(_, arguments):
    """Correct the slice with the most wrong voxels in each half of the labelled ones."""
    rows = []
    for count in arguments.atlases:
        scores = []
        for name, scans in sets(arguments):
            atlases = library(name, "atlases", first=count)
            for scan, truth, like, axis, kept in cases(name, scans):
                original = segmented(scan, atlases, truth)
                wrong = np.moveaxis(original != truth, axis, 0).sum(axis=(1, 2))
                middle = (kept[0] + kept[-1] + 1) // 2
                worst = [wrong[:middle].argmax(), middle + wrong[middle:].argmax()]
                known = slices_mask(truth.shape, axis, worst)
                found = [followed(scan, like, original, truth, known, given) for given in (None, atlases)]
                scores.append([dice_between(own, truth, axis, worst) for own in (original, *found)])
                show(f"{name} {scan.name}, {count} atlases", np.round(scores[-1], 3))
        before, *afters = np.transpose(scores)
        rows.append([count, len(scores)])
        for after in afters:
            rows[-1] += [f"{np.median((after - before) / (1 - before)):.0%}", f"{np.min(after - before):+.3f}"]
    columns = ["atlases", "scans", "less error, median", "worst change in Dice", "with `--atlases`: median", "worst"]
    table("completion of corrections", columns, rows)


if __name__ == "__main__":
    with keeping_between_runs():
        run_parts(
            __doc__,
            [mixture, corrections],
            scans={"nargs": "+", "type": int, "default": [4], "help": "how many targets to take, of all or of each"},
            sets={"nargs": "+", "default": list(THINNING)},
            atlases={"nargs": "+", "type": int, "default": [1, 3]},
        )
