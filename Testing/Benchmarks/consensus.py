"""Shape-based averaging against voting and STAPLE: the paper's experiment, on one brain's labels at 2 mm."""

import numpy as np
import SimpleITK as sitk
from common import images, labels_of, run_parts, table

import atlasfusion

# The paper moves control points by 10 mm, but does not say how far apart they lie.
SIGMA, CONTROL_SPACING = 10, 80
COUNTS = (2, 3, 5, 10)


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


def experiment(*_):
    truth = sitk.Shrink(sitk.ReadImage(labels_of(images("brain", "atlases")[0]), sitk.sitkUInt8), [2] * 3)
    inputs, rows = [deformed(truth, SIGMA, seed) for seed in range(max(COUNTS))], []
    for method in ("vote", "staple", "shape"):
        results = [atlasfusion.combine(inputs[:count], method=method, threads=1).labels for count in COUNTS]
        rows.append([f"`{method}`", *(f"{recognition(own, truth):.1%} ({fragments(own)})" for own in results)])
    table("combining", ["method", *(f"{count} inputs" for count in COUNTS)], rows)


if __name__ == "__main__":
    run_parts(__doc__, [experiment])
