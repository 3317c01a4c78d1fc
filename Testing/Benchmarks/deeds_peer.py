"""deedsBCV's registration (Heinrich et al., IEEE TMI 2013), with its defaults, followed by our own fusion.

It takes only images of one size, and ignores their headers. So, as its manual advises, all are first put on one grid of
cubic voxels, with their centres together.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk

import atlasfusion

MOST_VOXELS = 1_500_000


def cubic_grid(scan):
    extent = np.multiply(scan.GetSize(), scan.GetSpacing())
    side = max(min(scan.GetSpacing()), (extent.prod() / MOST_VOXELS) ** (1 / 3))
    grid = sitk.Image(np.ceil(extent / side).astype(int).tolist(), sitk.sitkUInt8)
    grid.SetSpacing([side] * 3)
    grid.SetDirection(scan.GetDirection())
    grid.SetOrigin(centre(scan) - centre(grid))
    return grid


def centre(image):
    return np.array(image.TransformContinuousIndexToPhysicalPoint([(length - 1) / 2 for length in image.GetSize()]))


def write_on(grid, path, pixel_type, interpolator, output):
    image = sitk.ReadImage(path, pixel_type)
    shift = sitk.TranslationTransform(3, centre(image) - centre(grid))
    sitk.WriteImage(sitk.Resample(image, grid, shift, interpolator), output)
    return output


def segment_with_deeds(target, atlases, output):
    """Gives the CPU seconds."""
    if "ATLASFUSION_DEEDS" not in os.environ:
        sys.exit(
            "Build https://github.com/mattiaspaul/deedsBCV, and set ATLASFUSION_DEEDS to the folder of its programs."
        )

    def run(program, *arguments):
        command = [Path(os.environ["ATLASFUSION_DEEDS"], program), *arguments]
        subprocess.run(command, env={**os.environ, "OMP_NUM_THREADS": "1"}, check=True, capture_output=True)

    start, scan, registered = sum(os.times()[:4]), sitk.ReadImage(target), []
    grid = cubic_grid(scan)
    with tempfile.TemporaryDirectory() as scratch:
        fixed = write_on(grid, target, sitk.sitkFloat32, sitk.sitkLinear, f"{scratch}/fixed.nii.gz")
        for number, (image, labels) in enumerate(atlases):
            stem = f"{scratch}/{number}"
            moving = write_on(grid, image, sitk.sitkFloat32, sitk.sitkLinear, f"{stem}.nii.gz")
            drawn = write_on(grid, labels, sitk.sitkInt16, sitk.sitkLabelLinear, f"{stem}_labels.nii.gz")
            pair = ["-F", fixed, "-M", moving, "-O", stem]
            run("linearBCV", *pair)
            run("deedsBCV", *pair, "-S", drawn, "-A", f"{stem}_matrix.txt")
            registered.append((f"{stem}_deformed.nii.gz", f"{stem}_deformed_seg.nii.gz"))
        fused = atlasfusion.segment(fixed, atlases=registered, registered=True, threads=1).labels
    sitk.WriteImage(sitk.Resample(fused, scan, interpolator=sitk.sitkLabelLinear), output)
    return sum(os.times()[:4]) - start
