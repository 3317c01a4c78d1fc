import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import atlasfusion
from support import ball, blobs, image


def surface(mask, spacing):
    padded = np.pad(mask, 1)
    enclosed = np.all([np.roll(padded, step, axis) for axis in range(mask.ndim) for step in (-1, 1)], axis=0)
    return np.argwhere(padded & ~enclosed) * spacing[::-1]


@given(st.integers(0, 1000), st.sampled_from([(6, 8, 9), (15, 17)]), st.tuples(*[st.floats(0.4, 3)] * 3))
def test_measures_equal_simpleitk_and_brute_force(seed, shape, spacing):
    spacing = spacing[: len(shape)]
    a, b = blobs(seed, shape, 3, 1), blobs(seed + 1, shape, 3, 1)
    images, peer = [image(labels, spacing=spacing) for labels in (a, b)], sitk.LabelOverlapMeasuresImageFilter()
    peer.Execute(*images)
    for _, value, _, *measures in atlasfusion.evaluate(*images).table.rows:
        between = cdist(surface(a == value, spacing), surface(b == value, spacing))
        directed, change = [between.min(axis=0), between.min(axis=1)], int((a == value).sum()) - int((b == value).sum())
        distances = [max(np.percentile(d, 95) for d in directed), np.concatenate(directed).mean()]
        volumes = [change * np.prod(spacing), 100 * change / (b == value).sum()]
        expected = [peer.GetDiceCoefficient(value), peer.GetJaccardCoefficient(value), *distances, *volumes]
        assert measures == pytest.approx(expected, abs=1e-5)


def test_a_missing_label_counts_as_dice_zero():
    truth = ball((9, 9, 20), (4, 4, 4), 3) + 2 * ball((9, 9, 20), (4, 4, 14), 3)
    evaluation = atlasfusion.evaluate(image(truth * (truth == 1)), sitk.DICOMOrient(image(truth), "RIA"))
    assert evaluation.table.column("dice") == [1, 0] and evaluation.table.column("hausdorff95_mm") == [0, None]
    assert evaluation.mean["dice"] == 0.5


def test_other_grids_are_refused():
    with pytest.raises(atlasfusion.InputError, match="not on the grid"):
        atlasfusion.evaluate(image(ball((9, 9, 9), (4, 4, 4), 3)), image(ball((9, 9, 10), (4, 4, 4), 3)))
