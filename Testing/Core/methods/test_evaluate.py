import json

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import atlasfusion
from Core.io.dicom_samples import box, save, save_all, scan, seg, slices, structure_set
from Core.io.samples import voted
from support import ball, blobs, image, write_segments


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


SCAN = np.random.default_rng(0).normal(size=SIDES.shape).astype(np.float32)
NAMES = "value,name\n1,Liver\n2,Spleen\n"


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            (folder / name).write_text(content)
        else:
            sitk.WriteImage(image(content), folder / name)


def dices(evaluation):
    return {(case, name): dice for case, _, name, dice, *_ in evaluation.table.rows}


@pytest.mark.parametrize("reference", ["set", "set/labelsTr", "set/labelsTs", "set/labelsTr/a.nii.gz"])
def test_ignored_voxels_count_neither_way_and_make_no_surface(tmp_path, reference):
    """The result is two voxels too wide where the reference was traced, and nonsense elsewhere."""
    truth, found = np.zeros((2, 13, 20, 30), np.uint8)
    truth[:, :, :10], found[:, :, :12] = 1, 1
    truth[::2], found[::2] = 3, 2
    names = json.dumps({"labels": {"background": 0, "Liver": 1, "Spleen": 2, "ignore": 3}})
    write(tmp_path / "set", {"imagesTr/a_0000.nii.gz": SCAN, "dataset.json": names})
    write(tmp_path, {"set/labelsTr/a.nii.gz": truth, "set/labelsTs/a.nii.gz": truth, "results/a_0000.nii.gz": found})
    evaluation = atlasfusion.evaluate(tmp_path / "results", tmp_path / reference)
    ((_, value, name, dice, _, _, distance, excess, _),) = evaluation.table.rows
    assert (value, name, excess) == (1, "Liver", 6 * 20 * 2) and dice == pytest.approx(20 / 22, abs=1e-5)
    one_slice = atlasfusion.evaluate(image(found[1]), image(truth[1]))
    assert distance == one_slice.mean["mean_surface_distance_mm"] > 0.5
    assert not evaluation.warnings


LAYOUTS = {
    "side by side": {"a.nii.gz": SCAN, "a_seg.nii.gz": SIDES},
    "labels alone": {"labels/a_seg.nii.gz": SIDES},
    "masks": {"images/a.nii.gz": SCAN, "masks/a.nii.gz": SIDES},
    "case folders": {"a/ct.nii.gz": SCAN, "a/labels.nii.gz": SIDES},
    "a mask for each": {"a/ct.nii.gz": SCAN, "a/masks/spleen.nii.gz": SIDES // 2, "a/masks/liver.nii.gz": SIDES % 2},
    "a table": {"x/a.nii.gz": SCAN, "y/b.nii.gz": SIDES, "atlases.csv": "image,labels\nx/a.nii.gz,y/b.nii.gz\n"},
    "other values": {
        "images/a.nii.gz": SCAN,
        "labels/a.nii.gz": 2 * SIDES % 3,
        "labels.csv": "value,name\n2,Liver\n1,Spleen",
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_references_in_any_layout_of_a_library(tmp_path, layout):
    write(tmp_path / "library", {"labels.csv": NAMES} | LAYOUTS[layout])
    write(tmp_path / "out", {"labels/a.nii.gz": SIDES, "labels.csv": NAMES})
    evaluation = atlasfusion.evaluate(
        tmp_path / "out", tmp_path / "library" / ("atlases.csv" if layout == "a table" else "")
    )
    assert {name.lower(): dice for (_, name), dice in dices(evaluation).items()} == {"liver": 1, "spleen": 1}
    assert not evaluation.warnings and not evaluation.unmatched


def test_a_librarys_aliases_match_segments(tmp_path):
    write(
        tmp_path / "library",
        {
            "images/a.nii.gz": SCAN,
            "labels/a.nii.gz": SIDES,
            "labels.csv": "value,name,aliases\n1,Liver,Leber\n2,Spleen,Milz",
        },
    )
    result = write_segments(tmp_path / "a.seg.nrrd", [2 * SIDES % 3], [("Milz", 0, 1), ("Leber", 0, 2)])
    assert dices(atlasfusion.evaluate(result, tmp_path / "library")) == {("a", "Liver"): 1, ("a", "Spleen"): 1}


def test_an_untraced_structure_is_not_measured_but_a_false_finding_is(tmp_path):
    whole = np.ones((20, 20, 30), np.uint8)
    whole[10:] = 2
    lesion = whole.copy()
    lesion[0, 0, :3] = 3
    write(tmp_path / "library/labels", {"a.nii.gz": whole % 2, "b.nii.gz": whole, "c.nii.gz": lesion})
    write(tmp_path / "results", {"a.nii.gz": whole, "b.nii.gz": lesion, "c.nii.gz": lesion})
    evaluation = atlasfusion.evaluate(tmp_path / "results", tmp_path / "library")
    assert ("a", "Label 2") not in dices(evaluation) and dices(evaluation)["b", "Label 3"] == 0
    assert evaluation.warnings == [
        "a: Not traced in the reference, and so not measured: Label 2.",
        "b: The reference lacks Label 3, which counts as Dice 0.",
    ]


def test_an_absent_mask_is_untraced_and_an_empty_one_is_not(tmp_path):
    write(tmp_path / "out", {"labels/a_ct.nii.gz": SIDES, "labels/b_ct.nii.gz": SIDES, "labels.csv": NAMES})
    for case in "ab":
        write(tmp_path / "library" / case, {"ct.nii.gz": SCAN, "masks/Liver.nii.gz": SIDES % 2})
    write(tmp_path / "library", {"b/masks/Spleen.nii.gz": 0 * SIDES})
    found = dices(atlasfusion.evaluate(tmp_path / "out", tmp_path / "library"))
    assert found == {("a_ct", "Liver"): 1, ("b_ct", "Liver"): 1, ("b_ct", "Spleen"): 0}


def test_one_of_several_raters_must_be_chosen(tmp_path):
    write(
        tmp_path / "library",
        {"images/a.nii.gz": SCAN, "labels/A/a.nii.gz": SIDES, "labels/B/a.nii.gz": SIDES % 2, "labels.csv": NAMES},
    )
    write(tmp_path, {"a.nii.gz": SIDES})
    with pytest.raises(atlasfusion.InputError, match=r"2 tracings of this name\. Give one rater's folder"):
        atlasfusion.evaluate(tmp_path / "a.nii.gz", tmp_path / "library")
    evaluation = atlasfusion.evaluate(tmp_path / "a.nii.gz", tmp_path / "library/labels/A")
    assert dices(evaluation) == {("a", "Liver"): 1, ("a", "Spleen"): 1}
