import shutil

import numpy as np
import pytest
import SimpleITK as sitk

import atlasfusion
from support import array, dice, image, registered_case, write_library, write_segments


def test_validation_equals_segmenting_each_from_the_others(tmp_path):
    atlases = registered_case(1)[2]
    results = atlasfusion.library.validate(atlases, registered=True, output=tmp_path / "out")
    scores = [
        dice(atlasfusion.segment(scan, atlases=atlases[:k] + atlases[k + 1 :], registered=True).labels, labels)
        for k, (scan, labels) in enumerate(atlases)
    ]
    assert results.tables["atlases"].column("mean_dice") == pytest.approx(sorted(scores), abs=1e-5)
    assert np.mean(results.tables["structures"].column("mean_dice")) == pytest.approx(np.mean(scores), abs=1e-5)
    assert "mislabelled" not in " ".join(results.warnings) and (tmp_path / "out" / "structures.csv").exists()


def test_validation_names_the_mislabelled_atlas(phantoms, tmp_path):
    path = shutil.copytree(phantoms / "atlases", tmp_path / "library") / "labels" / "p3.nii.gz"
    labels = array(path)
    labels[labels == 10] = 4
    sitk.WriteImage(image(labels, like=sitk.ReadImage(path)), path)
    worst, *others = atlasfusion.library.validate(tmp_path / "library", preset="fast").tables["atlases"].rows
    assert worst[0] == "p3" and "Left ventricle" in worst[-1] and not any(row[-1] for row in others)


def test_check_lists_every_problem_at_once(tmp_path):
    library = write_library(tmp_path, registered_case(2, count=5)[2])
    (library / "labels/a0.nii.gz").unlink()
    (library / "images/a1.nii.gz").write_text("not an image")
    sitk.WriteImage(sitk.ReadImage(library / "labels/a2.nii.gz") * 0, library / "labels/a2.nii.gz")
    found = atlasfusion.library.check(library)
    assert [f"a{k}.nii.gz" in problem for k, problem in enumerate(found.problems)] == [True] * 3
    assert found.atlases.column("atlas") == ["a3", "a4"]


def test_adding_renumbers_to_the_library_and_never_replaces(tmp_path):
    scan, truth, atlases = registered_case(3)
    library = write_library(tmp_path / "library", atlases)
    shuffled = np.array([0, 3, 1, 2])[truth]
    segments = [("Label 2", 0, 1), ("Label 3", 0, 2), ("Label 1", 0, 3)]
    labels = write_segments(tmp_path / "drawn.seg.nrrd", [shuffled], segments)
    assert atlasfusion.library.add(library, scan, labels, name="new/one") == "new_one"
    assert np.array_equal(array(library / "labels/new_one.nii.gz"), truth)
    assert np.array_equal(array(library / "images/new_one.nii.gz"), array(scan))
    unknown = write_segments(tmp_path / "odd.seg.nrrd", [truth == 1], [("Tumour", 0, 1)])
    for arguments, name, words in (
        ((scan * 2, labels), "A0", "already has"),
        ((scan, labels), "again", "same scan"),
        ((scan * 2, unknown), "other", "no such structure"),
    ):
        with pytest.raises(atlasfusion.InputError, match=words):
            atlasfusion.library.add(library, *arguments, name=name)
    assert len(list((library / "images").iterdir())) == 5


def test_adding_starts_a_new_library_with_names(tmp_path):
    scan, truth, _ = registered_case(4)
    atlasfusion.library.add(
        tmp_path / "new", scan, write_segments(tmp_path / "s.seg.nrrd", [truth == 1], [("Tumour", 0, 1)])
    )
    assert atlasfusion.segment(scan, atlases=tmp_path / "new", registered=True).structures[1].name == "Tumour"


def test_adding_keeps_values_that_the_librarys_format_cannot_hold(tmp_path):
    scan, truth, atlases = registered_case(5, count=1, shape=(16, 18))
    library = write_library(tmp_path, [(sitk.Cast(atlases[0][0], sitk.sitkUInt16), atlases[0][1])], ".png")
    atlasfusion.library.add(library, scan, image(truth), name="new")
    assert np.array_equal(array(library / "images/new.nrrd"), array(scan))
    assert np.array_equal(array(library / "labels/new.png"), truth)


def test_an_add_that_fails_leaves_the_library_as_it_was(tmp_path, monkeypatch):
    scan, truth, atlases = registered_case(6, count=1)
    library = write_library(tmp_path, atlases, ".nhdr")
    before = sorted(library.rglob("*"))
    with pytest.raises(atlasfusion.InputError, match="NaN"):
        atlasfusion.library.add(library, image(np.where(truth == 1, np.nan, array(scan))), image(truth))

    def cancel(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("atlasfusion.methods.library.add.write_segmentation", cancel)
    with pytest.raises(KeyboardInterrupt):
        atlasfusion.library.add(library, scan, image(truth))
    assert sorted(library.rglob("*")) == before
