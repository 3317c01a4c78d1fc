"""Our fusion and ANTs' on the same registered atlases and mask, with the same settings, on one thread."""

import functools
import time
from collections import Counter
from unittest import mock

import numpy as np
import SimpleITK as sitk
from common import ants, data, dice_by_label, images, run_parts, table
from scipy import ndimage
from scoring import brain_block
from threadpoolctl import threadpool_limits

from atlasfusion.fusion import kernels_numba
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


def median_cpu_seconds(function):
    """Once warm."""
    seconds = []
    for _ in range(4):
        start = time.process_time()
        function()
        seconds.append(time.process_time() - start)
    return float(np.median(seconds[1:]))


@mock.patch("atlasfusion.pipeline.fuse.refined", lambda decision, *_: decision)
def our_fusion(target, pairs, mask):
    """The labels, and the seconds from images in memory to labels in memory.

    The outlines are not refined, since ANTs has no such step.
    """
    library, options = read_library(pairs), SegmentOptions.resolve(**ANTS_SETTINGS)
    read = read_target(find_scans(target)[0], library, True, Masks.read(mask, {}, library))
    alignment = take_as_registered(read.image, library.atlases, None, library.label_count, options, True)
    with start_job(1) as job:
        fused = functools.partial(fuse, read, alignment, library.label_count, options, job)
        labels = np.array([0, *library.structures], np.uint16)[fused().decision.labels]
        alone = median_cpu_seconds(fused)
    return read.scan.frame.image(labels), alone


def ants_fusion(target, pairs, mask, labels):
    """ANTs' seconds, and its mean Dice with our labels within the mask alone, where the two can differ."""
    output = target.with_name("ants.nii.gz")
    seconds = ants("fuse", 1, target=target, atlases=pairs, mask=mask, output=output)
    theirs, inside = sitk.ReadImage(output, sitk.sitkUInt16), sitk.ReadImage(mask)
    labels.CopyInformation(inside)
    return seconds, np.mean(list(dice_by_label(sitk.Mask(labels, inside), sitk.Mask(theirs, inside)).values()))


def peak_operations():
    """A second, in single precision: what the BLAS reaches on one thread."""
    matrix = np.ones((1024, 1024), np.float32)
    with threadpool_limits(1):
        return 2 * len(matrix) ** 3 / median_cpu_seconds(lambda: matrix @ matrix)


def kernels(folder, _):
    """How near the kernels are to the processor's limit, on the brain block."""
    scan, seconds, voxels = images("brain", "targets")[0], Counter(), []
    files = write_registered(scan, data("brain", "atlases"), folder, brain_block(scan))
    atlases, shifts, side = len(files[1]), 7**3, 5
    needs = {  # at a voxel: the operations, and the bytes that are read
        "search": (atlases * shifts * (4 * side + 1), atlases * shifts * 4 * (side + 3)),
        "error_products": (atlases * side**3 * (atlases + 7), atlases * side**3 * 4 * 2),
        "solve": (atlases**3 // 3 + 2 * atlases**2, 4 * atlases * (atlases + 1)),
    }

    def timed(name, function):
        def call(*arguments):
            start, value = time.process_time(), function(*arguments)
            seconds[name] += time.process_time() - start
            voxels.append(len(value) * (name == "solve"))
            return value

        return call

    our_fusion(*files)
    with mock.patch.multiple(kernels_numba, **{name: timed(name, getattr(kernels_numba, name)) for name in needs}):
        our_fusion(*files)
    peak = peak_operations()
    rows = [
        [f"`{name}`", f"{operations:,}", f"{size:,}", f"{operations * sum(voxels) / seconds[name] / peak:.0%}"]
        for name, (operations, size) in needs.items()
    ]
    table("kernels", ["kernel", "operations a voxel", "bytes read a voxel", "share of the processor's peak"], rows)


def fusion(folder, _):
    rows = []
    for name, title, count in (
        ("hippocampus", "two hippocampi, 10 atlases", 2),
        ("brain", "a brain block, 15 atlases", 1),
    ):
        figures = []
        for scan in images(name, "targets")[:count]:
            files = write_registered(
                scan, data(name, "atlases"), folder, brain_block(scan) if name == "brain" else None
            )
            labels, alone = our_fusion(*files)
            voxels = sitk.GetArrayFromImage(sitk.ReadImage(files[2])).sum()
            figures.append([voxels, alone, *ants_fusion(*files, labels)])
        voxels, alone, theirs, agreement = np.mean(figures, axis=0)
        rows.append(
            [title, f"{voxels:,.0f}", f"{theirs:.0f}", f"{alone:.2f}", f"{theirs / alone:.0f}", f"{agreement:.3f}"]
        )
    columns = ["", "voxels", "ANTs, seconds", "ours", "ratio", "Dice between the two"]
    table("fusion", columns, rows)


if __name__ == "__main__":
    run_parts(__doc__, [fusion, kernels])
