import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import atlasfusion
from Core.io.dicom_samples import box, save, save_all, scan, seg, slices, structure_set
from Core.io.samples import voted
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


def two(first, second, shape=(20, 20, 30)):
    return ball(shape, first, 3) + 2 * ball(shape, second, 3)


SIDES, STACKED = two((9, 9, 5), (9, 9, 12)), two((4, 9, 9), (14, 9, 9))


@pytest.mark.parametrize(
    ("result", "reference", "words"),
    [
        (two((9, 9, 12), (9, 9, 5)), SIDES, "Left and right seem to be swapped: Label 1 in the result lies on Label 2"),
        (two((14, 9, 9), (4, 9, 9)), STACKED, "numbered or named differently"),
        (SIDES * 17, SIDES, "numbered or named differently: Label 17 in the result lies on Label 1"),
        (np.sign(SIDES), SIDES, "One label in the result covers"),
        (np.roll(SIDES, 7, axis=0), SIDES, "do not overlap at all: they lie 7 mm apart. Check"),
        (SIDES[..., ::-1].copy(), SIDES, "Mirrored from left to right"),
        (1 - np.sign(SIDES), np.sign(SIDES), "the result seem to be inverted"),
        (SIDES * 0, SIDES, "The result is empty"),
        (SIDES, SIDES * 0, "The reference is empty"),
        (SIDES * 0, SIDES * 0, "nothing to measure"),
        (SIDES % 2, SIDES, "The result lacks Label 2"),
    ],
)
def test_an_evident_reason_for_absurd_figures_is_named(result, reference, words):
    assert words in atlasfusion.evaluate(image(result), image(reference)).warnings[0]


def test_a_merely_imperfect_result_gets_no_warning():
    evaluation = atlasfusion.evaluate(image(np.roll(SIDES, 2, axis=1)), image(SIDES))
    assert evaluation.mean["dice"] < 0.6 and not evaluation.warnings


def test_structure_sets_against_each_kind_of_labels(tmp_path):
    ct = scan(angles=(0.2, 0, 0.1))
    series = slices(ct)
    wide, narrow = ([box(2, 2, right, 10, z) for z in planes] for right, planes in ((10, range(1, 5)), (6, (1, 2))))
    reference = save(structure_set(ct, {"Part 1": wide}, series), tmp_path / "reference.dcm")
    labels = np.zeros((9, 20, 24), np.uint8)
    labels[1:3, 2:10, 2:6] = 1
    contours = save(structure_set(ct, {"Empty": [], "part 1": narrow}, series), tmp_path / "rs")
    for result in (image(labels, like=ct), save(seg(series, labels), tmp_path / "seg"), contours):
        mean = atlasfusion.evaluate(result, reference).mean
        assert (mean["dice"], mean["volume_difference_mm3"]) == pytest.approx((0.4, -192 * 4.5), rel=0.03)


def test_an_output_folder_against_an_archive(tmp_path):
    ct = scan()
    series = slices(ct)
    rois = {"Body": [box(0, 0, 20, 18, 1)], "Organ": [box(2, 2, 6, 6, 1)]}
    save_all([structure_set(ct, rois, series), *series], tmp_path / "archive/p1/study/ct")
    atlas = save(structure_set(ct, {"Organ": rois["Organ"]}), tmp_path / "atlas")
    voted(tmp_path / "archive", [(ct, atlas)], output=tmp_path / "out")
    one = (tmp_path / "out/labels/ct.nii.gz", tmp_path / "archive/p1/study/ct/IM0")
    for evaluation in (atlasfusion.evaluate(tmp_path / "out", tmp_path / "archive"), atlasfusion.evaluate(*one)):
        assert dict(zip(*map(evaluation.table.column, ("name", "dice")), strict=True)) == {"Organ": 1, "Body": 0}
        assert evaluation.warnings == ["ct: The result lacks Body, which counts as Dice 0."]
