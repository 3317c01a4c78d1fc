"""Shape-based averaging: the paper's experiment against voting, and speed against CMTK's `sba`."""

import shutil
import sys

import matplotlib.pyplot as plt
import numpy as np
import SimpleITK as sitk
from common import images, labels_of, measured, ours, run_parts, show, table

import atlasfusion

# The paper moves control points by 10 and 20 mm, but does not say how far apart they lie.
SIGMAS, CONTROL_SPACING = (10, 20), 80


def deformed(truth, sigma, seed):
    """The labels under a B-spline deformation whose control points are moved at random."""
    mesh = [
        max(1, round(n * size / CONTROL_SPACING)) for n, size in zip(truth.GetSize(), truth.GetSpacing(), strict=True)
    ]
    spline = sitk.BSplineTransformInitializer(truth, mesh)
    spline.SetParameters(np.random.default_rng(seed).normal(0, sigma, spline.GetNumberOfParameters()).tolist())
    coarse = sitk.Shrink(truth, [4] * 3)  # the spline is smooth, and far quicker to interpolate than to evaluate
    coarse = sitk.ConstantPad(coarse, [1] * 3, [1] * 3)
    field = sitk.TransformToDisplacementField(
        spline, sitk.sitkVectorFloat64, coarse.GetSize(), coarse.GetOrigin(), coarse.GetSpacing(), coarse.GetDirection()
    )
    return sitk.Resample(truth, sitk.DisplacementFieldTransform(field), sitk.sitkNearestNeighbor)


def recognition(labels, truth):
    return float((sitk.GetArrayViewFromImage(labels) == sitk.GetArrayViewFromImage(truth)).mean())


def fragments(labels):
    """Face-connected pieces of the structures."""
    pieces = sitk.GetArrayFromImage(sitk.ScalarConnectedComponent(labels, labels > 0, 0.0))
    return len(np.unique(pieces)) - 1


def brains(count):
    return [sitk.ReadImage(labels_of(scan), sitk.sitkUInt8) for scan in images("brain", "atlases")[:count]]


def experiment(_, arguments):
    truths = [sitk.Shrink(truth, [arguments.shrink] * 3) for truth in brains(arguments.brains)]
    figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), sharex=True, layout="constrained")
    counts = range(2, 11)
    for sigma, (top, bottom) in zip(SIGMAS, axes.T, strict=True):
        inputs = [[deformed(truth, sigma, [sigma, n, k]) for k in range(10)] for n, truth in enumerate(truths)]
        alone = 100 * np.mean(
            [recognition(one, truth) for truth, some in zip(truths, inputs, strict=True) for one in some]
        )
        show(
            f"sigma {sigma}: one input, % recognised; fragments of the truth",
            f"{alone:.1f} {np.mean([*map(fragments, truths)]):.0f}",
        )
        top.axhline(alone, color="grey", linestyle="--", label="one input")
        for method, name in (("shape", "shape-based averaging"), ("vote", "voting")):
            results = [[atlasfusion.combine(some[:count], method=method).labels for some in inputs] for count in counts]
            rates = [100 * np.mean([*map(recognition, row, truths)]) for row in results]
            pieces = [np.mean([*map(fragments, row)]) for row in results]
            show(f"sigma {sigma}, {method}: % recognised, 2 to 10 inputs", np.round(rates, 1))
            show(f"sigma {sigma}, {method}: fragments", np.round(pieces).astype(int))
            top.plot(counts, rates, "o-", label=name)
            bottom.plot(counts, pieces, "o-")
        top.set(title=f"Control points moved by {sigma} mm (SD)", ylabel="voxels labelled correctly (%)")
        bottom.set(xlabel="inputs", ylabel="fragments", ylim=0)
    axes[0, 0].legend()
    figure.savefig(arguments.plot, dpi=90)


def speed(folder, _):
    if not shutil.which("cmtk"):
        sys.exit("Install CMTK (Debian's package cmtk).")
    (truth,) = brains(1)
    files = [folder / f"input{k}.nii" for k in range(5)]
    for k, file in enumerate(files):
        sitk.WriteImage(deformed(truth, SIGMAS[0] / 2, k), file)
    mine, theirs = folder / "ours.nii", folder / "cmtk.nii"
    ours("combine", *files[:2], "--output", mine)  # compiles the kernels
    rows = []

    def add_row(name, seconds, peak, file):
        right = recognition(sitk.ReadImage(file), truth)
        rows.append([name, f"{seconds:.1f}", f"{peak:.2f}", f"{right:.2%}"])

    for name, kernels in (("shape-based averaging", "numba"), ("the same without numba", "numpy")):
        add_row(name, *ours("combine", *files, "--output", mine, "--threads", 2, "--kernels", kernels), mine)
    labels = int(sitk.GetArrayViewFromImage(truth).max()) + 1
    peer = measured("cmtk", "sba", "--threads", 2, "-n", labels, "-o", theirs, *files, threads=2)
    add_row("CMTK's `sba`", *peer, next(folder.glob("cmtk.nii*")))
    table("combining", ["", "seconds", "peak GB", "voxels right"], rows)


if __name__ == "__main__":
    run_parts(
        __doc__,
        [experiment, speed],
        brains={"type": int, "default": 2},
        shrink={"type": int, "default": 2, "help": "the experiment takes every so many voxels along each axis"},
        plot={"default": "consensus.png"},
    )
