"""Our fusion and ANTs' on the same registered atlases and mask."""

import numpy as np
import SimpleITK as sitk
from common import ants, dice_by_label, timed
from scipy import ndimage

from atlasfusion.geometry.frame import image_on
from atlasfusion.io.inputs.library import read_library
from atlasfusion.io.inputs.scans import find_scans
from atlasfusion.options.pipeline import SegmentOptions
from atlasfusion.pipeline.fuse import fuse
from atlasfusion.pipeline.read import Masks, read_target
from atlasfusion.registration.alignment import register, take_as_registered
from atlasfusion.runtime.job import start_job

ANTS_SETTINGS = {
    "patch_radius": 2,
    "search_radius": 3,
    "alpha": 0.1,
    "beta": 2,
    "brightness": 0,
    "nonnegative": True,
    "everywhere": True,
}


def write_registered(scan, atlases, folder, box=None, **options):
    """Write a target, atlases with hard labels on its grid, and the dilated region of disagreement."""
    library = read_library(atlases)
    image, missing = read_target(find_scans(scan)[0], library, False).scan.normalised(), library.label_count
    mask = None
    if box:
        mask = np.zeros(image.grid.shape, bool)
        mask[box] = True
    with start_job() as job:
        alignment = register(image, library.atlases, mask, missing, SegmentOptions.resolve(**options), True, job)
    image = image.crop(alignment.region)

    def write(name, array):
        sitk.WriteImage(image_on(array, image.grid), folder / f"{name}.nii.gz")
        return folder / f"{name}.nii.gz"

    stack = np.array([atlas.labels.winner % missing for atlas in alignment.atlases.values()])
    disputed = ndimage.maximum_filter((stack != stack[0]).any(axis=0), 3)
    pairs = [
        (write(name, atlas.image[0]), write(f"{name}_labels", labels))
        for (name, atlas), labels in zip(alignment.atlases.items(), stack, strict=True)
    ]
    inside = disputed if mask is None else disputed & mask[alignment.region]
    return write("target", image.array[0]), pairs, write("mask", inside.astype(np.uint8))


def our_fusion(target, pairs, mask, threads=1, kernels="numba", repeats=3):
    """Labels, and the median seconds from images in memory to labels in memory, once warm."""
    library, options = read_library(pairs), SegmentOptions.resolve(**ANTS_SETTINGS, kernels=kernels)
    target = read_target(find_scans(target)[0], library, True, Masks.read(mask, {}, library))
    alignment = take_as_registered(target.image, library.atlases, None, library.label_count, options, True)
    with start_job(threads) as job:
        runs = [timed(fuse, target, alignment, library.label_count, options, job) for _ in range(repeats + 1)]
    values = np.array([0, *library.structures], np.uint16)
    return target.scan.frame.image(values[runs[0][0].decision.labels]), float(np.median([s for _, s in runs[1:]]))


def ants_fusion(target, pairs, mask, labels, threads=1):
    """ANTs' seconds, and its mean Dice with our labels within the mask alone, where the two can differ."""
    output = target.with_name("ants.nii.gz")
    seconds = ants("fuse", threads, target=target, atlases=pairs, mask=mask, output=output)
    theirs, inside = sitk.ReadImage(output, sitk.sitkUInt16), sitk.ReadImage(mask)
    labels.CopyInformation(inside)
    return seconds, np.mean(list(dice_by_label(sitk.Mask(labels, inside), sitk.Mask(theirs, inside)).values()))
