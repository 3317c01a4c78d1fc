"""Libraries of several raters, BIDS libraries, and what is noticed across atlases."""

import numpy as np
import pytest
import SimpleITK as sitk

import atlasfusion
from atlasfusion.io.inputs.layouts import list_library
from atlasfusion.io.inputs.library import read_library
from atlasfusion.methods.library.add import add
from atlasfusion.methods.library.check import check
from Core.io.samples import VALUES, refused, voted
from support import array, ball, image, write_library, write_segments


def scan(seed):
    return image(VALUES + np.int16(seed))


def drawn(seed):
    return image((np.roll(VALUES, seed) % 3).astype(np.uint8))


def save(folder, files):
    for name, picture in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        sitk.WriteImage(picture, folder / name)
    return folder


TRACINGS = [("A/1", "a"), ("A/1", "b"), ("A/2", "a"), ("B", "b")]


@pytest.fixture
def raters(tmp_path):
    labels = {f"labels/{rater_trial}/{name}.nii": drawn(k) for k, (rater_trial, name) in enumerate(TRACINGS)}
    rows = [
        f"{'labels/../' * k}images/{n}.nii;labels/{t}/{n}.nii;{t[0]}\u00a0;{t[2:]}{'.0' * (k == 1)}"
        for k, (t, n) in enumerate(TRACINGS)
    ]
    (tmp_path / "raters.csv").write_text("\n".join(["Image;Labels;Rater;Trial", *rows]), "utf-8")
    return save(tmp_path, {"images/a.nii": scan(0), "images/b.nii": scan(1), **labels})


def test_raters_from_folders_a_table_and_a_list(raters):
    entries = [(raters / f"images/{n}.nii", raters / f"labels/{t}/{n}.nii", *t.split("/")) for t, n in TRACINGS]
    for source in (raters, raters / "raters.csv", entries):
        library = read_library(source, raters=True)
        assert [(rater_trial, name) for rater_trial, own in library.tracings.items() for name in own] == TRACINGS
        for k, (rater_trial, name) in enumerate(TRACINGS):
            assert np.array_equal(library.tracings[rater_trial][name], array(drawn(k)))
        assert check(source).atlases.column("traced_by") == ["A/1, A/2", "A/1, B"]


def test_check_lists_every_raters_problems(raters):
    save(raters, {"images/c.nii": scan(2), "labels/B/z.nii": drawn(0), "labels/Consensus/b.nii": drawn(0)})
    save(raters, {"labels/A/1/a.nii": drawn(0) * 0, "labels/A/2/a.nii": drawn(0)[1:], "labels/B/1/b.nii": drawn(0)})
    expected = [
        "z.nii: no image",
        "c.nii: this image has no",
        "nothing is labelled",
        "does not lie over",
        "only some",
        "is kept for",
    ]
    assert [words in problem for words, problem in zip(expected, check(raters).problems, strict=True)] == [True] * 6


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (";;", "rater is missing"),
        (";B;", "B has traced b twice"),
        (";b;", "only in case"),
        (";B;#DIV/0!", "spreadsheet's error"),
    ],
)
def test_a_bad_line_in_a_table_of_raters(raters, line, words):
    with (raters / "raters.csv").open("a") as file:
        file.write(f"\nimages/b.nii;labels/A/1/a.nii{line}")
    assert words in " ".join(check(raters / "raters.csv").problems)


def test_raters_where_one_tracing_a_scan_is_expected(raters):
    with refused("several tracings of a scan"):
        read_library(raters)
    with refused("kept by rater"):
        add(raters, scan(5), drawn(5))
    library = read_library(raters / "raters.csv")
    assert len(library.atlases) == 4 and "2 of the atlases repeat" in library.warnings[0]
    for name in ("A/1/b.nii", "A/2/a.nii"):
        (raters / "labels" / name).unlink()
    assert np.array_equal(array(voted(scan(0), raters, leave_out=["a"]).labels), array(drawn(3)))


@pytest.mark.parametrize("place", ["", "derivatives/", "derivatives/manual/"])
def test_bids(tmp_path, place):
    names = ["sub-1/anat/sub-1", "sub-2/ses-a/anat/sub-2_ses-a", "sub-2/ses-b/anat/sub-2_ses-b"]
    save(tmp_path, {f"{n}_desc-n4_{kind}.nii": scan(k) for k, n in enumerate(names) for kind in ("T1w", "T2w")})
    save(tmp_path, {f"{place}{n}_desc-manual_dseg.nii": drawn(k) for k, n in enumerate(names) if k != 1})
    (tmp_path / "dseg.tsv").write_text("index\tname\n2\tPutamen\n")
    library = read_library(tmp_path)
    assert [atlas.name for atlas in library.atlases] == ["sub-1_desc-n4_T1w", "sub-2_ses-b_desc-n4_T1w"]
    assert np.array_equal(library.atlases[1].labels.array, array(drawn(2))) and library.structures[2].name == "Putamen"
    assert np.array_equal(library.scans[1].values[0], array(scan(2)))
    with refused("it is a BIDS folder"):
        add(tmp_path, scan(5), drawn(5))


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["T1w"], "no _dseg files"),
        (["run-1_T1w", "run-2_T1w", "dseg"], "2 scans fit"),
        (["T1w", "space-MNI_dseg"], "0 scans fit"),
        (["T1w", "T2w", "T2w_dseg"], "0 scans fit"),
        (["T1w", "desc-a_dseg", "desc-b_dseg"], "another label map"),
    ],
)
def test_bids_labels_that_fit_no_one_scan(tmp_path, names, words):
    save(tmp_path, {f"sub-1/anat/sub-1_{name}.nii": drawn(0) for name in names})
    assert words in list_library(tmp_path).problems[0]


def test_decathlon_with_channels_along_a_fourth_axis_equals_nnunet(tmp_path):
    save(tmp_path / "one", {"imagesTr/a.nii": sitk.JoinSeries(scan(0), scan(9)), "labelsTr/a.nii": drawn(0)})
    save(tmp_path / "two", {"imagesTr/a_0000.nii": scan(0), "imagesTr/a_0001.nii": scan(9), "labelsTr/a.nii": drawn(0)})
    (tmp_path / "one/dataset.json").write_text('{"labels": {"0": "background", "2": "PZ"}}')
    save(tmp_path, {"b_0000.nii": scan(1), "b_0001.nii": scan(2)})
    for name in ("two", "one"):
        assert add(tmp_path / name, tmp_path / "b_0000.nii", drawn(1)) == "b"
        library = read_library(tmp_path / name)
        assert np.array_equal([s.values for s in library.scans], [[VALUES, VALUES + 9], [VALUES + 1, VALUES + 2]])
    assert library.structures[2].name == "PZ" and (tmp_path / "two/imagesTr/b_0001.nii").exists()


def test_check_goes_on_past_bad_names_and_segments(tmp_path):
    write_library(tmp_path, [(scan(k), drawn(k)) for k in range(2)])
    (tmp_path / "labels.csv").write_text("label,name\nx,y\n")
    for kind in ("images", "labels"):
        (tmp_path / kind / "a1.nii.gz").write_text("neither")
    save(tmp_path, {"images/b.nii": scan(3)})
    write_segments(tmp_path / "labels/b.seg.nrrd", [VALUES % 3], [("Same", 0, 1), ("same", 0, 2)])
    expected = ["labels.csv", "a1.nii.gz", "a1.nii.gz", "b.seg.nrrd"]
    assert [name in problem for name, problem in zip(expected, check(tmp_path).problems, strict=True)] == [True] * 4


def test_masks_of_255():
    mask = VALUES > 99
    atlases = [(scan(k), image(mask * np.uint8(255))) for k in range(2)]
    assert np.array_equal(array(voted(scan(0), atlases).labels), mask * 255)
    with refused("holds 255, but .* holds 1"):
        read_library([*atlases, (scan(2), image(mask * np.uint8(1)))])


def test_a_label_that_only_one_atlas_has():
    labels = [np.minimum(VALUES % 3, top).astype(np.float32) for top in (1, 1, 2)]
    result = voted(scan(3), [(scan(k), image(own)) for k, own in enumerate(labels)])
    assert np.array_equal(array(result.labels), labels[2])
    assert "3 atlases have Label 2 (1)" in result.warnings[0]


def pair_of_balls(swapped):
    """ITK's x runs to the patient's left, and label 1 belongs there."""
    left, right = (ball((5, 6, 12), (2, 3, x), 2) for x in (9, 2))
    labels = 2 * left + right if swapped else left + 2 * right
    return image(labels * 50.0), image(labels)


@pytest.mark.parametrize(
    "names", [("Left lung", "Right lung"), ("lung_L", "lung_R"), ("ctx-lh-a", "ctx-rh-a"), ("LeftEye", "RightEye"), ()]
)
def test_left_and_right_swapped_in_one_atlas(tmp_path, names):
    atlases = [pair_of_balls(swapped) for swapped in (True, False, False)]
    atlases[2] = [sitk.DICOMOrient(member, "RAS") for member in atlases[2]]  # only stored the other way round
    write_library(tmp_path, atlases)
    (tmp_path / "labels.csv").write_text("label,name\n" + "".join(f"{v},{n}\n" for v, n in enumerate(names, 1)))
    (warning,) = [warning for warning in check(tmp_path).warnings if "swapped" in warning]
    assert "in atlas a0:" in warning and ("unlike in other atlases" in warning) == (not names)


def test_left_and_right_swapped_by_one_rater():
    picture = pair_of_balls(False)[0]
    (warning,) = check([(picture, pair_of_balls(rater == "C")[1], rater) for rater in "ABC"]).warnings
    assert "swapped in atlas atlas_1, as traced by C" in warning


def test_real_lungs_are_on_their_sides_until_they_are_swapped(data):
    files = sorted((data / "chest/atlases/labels").iterdir())[:3]
    labels = [sitk.ReadImage(file)[::4, ::4, ::4] for file in files]
    labels[1] = sitk.ChangeLabel(labels[1], {1: 2, 2: 1})
    (warning,) = atlasfusion.library.check([(own, own) for own in labels]).warnings
    assert "swapped in atlas atlas_2" in warning


@pytest.mark.parametrize("half", ["images", "labels"])
def test_half_a_library_points_to_the_whole(tmp_path, half):
    library = write_library(tmp_path / "library", [(scan(0), drawn(0))])
    with pytest.raises(atlasfusion.InputError, match=r"Give the folder above it, .*library"):
        list_library(library / half)
