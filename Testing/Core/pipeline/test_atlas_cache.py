"""What is derived from an atlas is kept in the cache by its content, and never changes a result."""

import shutil

import numpy as np
import pytest
import SimpleITK as sitk

import atlasfusion
from atlasfusion.registration import poses
from support import array


@pytest.fixture
def made(tmp_path, monkeypatch):
    """The patterns that are made, with an empty cache."""
    monkeypatch.setenv("ATLASFUSION_CACHE", str(tmp_path / "cache"))
    calls, make_pattern = [], poses.make_pattern
    monkeypatch.setattr(poses, "make_pattern", lambda *given: calls.append(1) or make_pattern(*given))
    return calls


def segmented(phantoms, library, **how):
    result = atlasfusion.segment(phantoms / "targets/images/p5.nii.gz", atlases=library, threads=1, **how)
    return array(result.labels), result.expected_dice


def test_a_second_run_and_one_more_atlas_make_only_what_is_new(phantoms, made):
    segmented(phantoms, phantoms / "atlases", leave_out=["p4"])
    assert len(made) == 3
    segmented(phantoms, phantoms / "atlases")
    assert len(made) == 4


def test_a_full_a_damaged_and_an_empty_cache_give_one_result(phantoms, made, tmp_path):
    first = segmented(phantoms, phantoms / "atlases")
    np.testing.assert_equal(segmented(phantoms, phantoms / "atlases"), first)
    assert len(made) == 4
    for file in (tmp_path / "cache/atlases").iterdir():
        file.write_bytes(file.read_bytes()[:-9] + b"different")
    np.testing.assert_equal(segmented(phantoms, phantoms / "atlases"), first)
    assert len(made) == 8


@pytest.mark.parametrize("kind", ["images", "labels"])
def test_an_atlas_that_is_edited_under_its_old_name_is_worked_out_again(phantoms, made, tmp_path, kind):
    library = shutil.copytree(phantoms / "atlases", tmp_path / "library")
    segmented(phantoms, library)
    image = sitk.ReadImage(library / kind / "p1.nii.gz")
    image[:, :, : image.GetDepth() // 2] = 0
    sitk.WriteImage(image, library / kind / "p1.nii.gz")
    edited = segmented(phantoms, library)
    assert len(made) == 5
    shutil.rmtree(tmp_path / "cache")
    np.testing.assert_equal(segmented(phantoms, library), edited)


def test_nothing_of_a_cohorts_scans_reaches_the_cache(phantoms, made, tmp_path):
    def kept_after(scans):
        atlasfusion.groupwise(scans, atlases=phantoms / "atlases", rounds=1, threads=1)
        return {file.name for file in (tmp_path / "cache/atlases").iterdir()}

    scans = sorted((phantoms / "targets/images").iterdir())
    assert kept_after(scans[:2]) == kept_after(scans[1:])
