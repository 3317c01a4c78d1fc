"""Registration, through the public function."""

import operator

import numpy as np
import pytest
import SimpleITK as sitk

import atlasfusion
from atlasfusion.phantom import phantom
from atlasfusion.runtime.job import start_job
from atlasfusion.runtime.kernels import kernels_in_use, using_kernels, with_same_kernels
from support import array, dice, image, same_geometry

EACH = pytest.mark.parametrize("kernels", ["numba", "numpy"])


@pytest.fixture(scope="module")
def atlases():
    return [phantom(seed, spacing=4) for seed in (1, 2, 3)]


@EACH
def test_storage_order_and_threads_change_nothing(atlases, kernels, monkeypatch):
    if kernels == "numpy":
        monkeypatch.setattr("atlasfusion.runtime.kernels.numba_works", lambda: pytest.fail("it looked for numba"))
    scan, truth = phantom(5, spacing=4)
    base = atlasfusion.segment(scan, atlases=atlases, kernels=kernels, threads=2)
    assert dice(base.labels, truth) > 0.88 and not base.warnings
    turned = sitk.DICOMOrient(scan, "AIR")
    result = atlasfusion.segment(
        turned, atlases=[(sitk.DICOMOrient(a, "SRP"), b) for a, b in atlases], kernels=kernels, threads=1
    )
    assert same_geometry(result.labels, turned) and turned.GetSize() != scan.GetSize()
    assert np.array_equal(array(sitk.DICOMOrient(result.labels, "LPS")), array(base.labels))


@EACH
def test_a_far_origin_a_tilted_head_thick_slices_and_a_cut_field_of_view(atlases, kernels):
    scan, truth = (member[:, 6:, 8:50:2] for member in phantom(5))
    for member in (scan, truth):
        member.SetOrigin((500, -300, 800))
        member.SetDirection(sitk.Euler3DTransform((0, 0, 0), 0.25, -0.1, 0.15).GetMatrix())
    assert dice(atlasfusion.segment(scan, atlases=atlases, kernels=kernels).labels, truth) > 0.85


@EACH
@pytest.mark.parametrize("slab", [False, True])
def test_two_dimensions(kernels, slab):
    (scan, truth), *atlases = (
        [m[:, :, 28:29] if slab else m[:, :, 28] for m in phantom(seed)] for seed in (5, 1, 2, 3)
    )
    result = atlasfusion.segment(scan, atlases=atlases, kernels=kernels)
    assert same_geometry(result.labels, scan) and dice(result.labels, truth) > 0.85


def test_the_choice_of_kernels_follows_the_work_into_threads_and_processes():
    for choice in ("numpy", "numba"):
        with using_kernels(choice), start_job(1) as job:
            assert job.in_threads(operator.call, [kernels_in_use]) == [choice]
    with using_kernels("numpy"), start_job(1) as job:
        assert job.in_processes(operator.call, [kernels_in_use]) == ["numpy"]
    assert len({with_same_kernels(print), with_same_kernels(print)}) == 1, "or it is sent anew for each case"


def test_small_atlases_are_found_in_a_large_scan():
    scan, truth = phantom(5)
    crops = []
    for scanned, labels in map(phantom, (1, 2, 3)):
        crops.append([member[30:58, 16:58, 8:34] for member in (scanned, labels == 17)])
        for member in crops[-1]:
            member.SetOrigin((0, 0, 0))
    assert dice(atlasfusion.segment(scan, atlases=crops).labels, truth == 17) > 0.88


def test_a_small_structure_costs_a_small_region():
    scan, truth = phantom(5)
    atlases = [(scanned, labels == 10) for scanned, labels in map(phantom, (1, 2))]
    result = atlasfusion.segment(scan, atlases=atlases, weight_maps=True, everywhere=True)
    assert dice(result.labels, truth == 10) > 0.9
    assert (array(result.weight_maps["atlas_1"]) != 0).mean() < 0.125


def test_a_failed_atlas_is_left_out_and_named(atlases):
    scan, truth = phantom(5, spacing=4)
    noise = image(np.random.default_rng(0).random(array(scan).shape, np.float32), like=atlases[0][0])
    elsewhere = image(np.roll(array(atlases[0][1]), 14, axis=1), like=atlases[0][1])
    result = atlasfusion.segment(scan, atlases=[*atlases, (noise, atlases[0][1]), (atlases[0][0], elsewhere)])
    assert [use == "used" for use in result.atlases.column("use")] == [True, True, True, False, False]
    assert any("atlas_4 and atlas_5" in note for note in result.notes)
    assert dice(result.labels, truth) > 0.88


def test_a_scan_that_no_atlas_fits_is_an_error(atlases):
    noise = image(np.random.default_rng(0).random((28, 36, 30), np.float32), spacing=(4, 4, 4))
    with pytest.raises(atlasfusion.AtlasFusionError, match="No atlas could be registered"):
        atlasfusion.segment(noise, atlases=atlases)


def test_a_real_hippocampus_that_is_stored_upside_down(data):
    path = sorted((data / "hippocampus/tuning/images").iterdir())[0]
    members = map(sitk.ReadImage, (path, path.parents[1] / "labels" / path.name))
    scan, truth = (image(array(member)[::-1, ::-1], like=member) for member in members)
    assert dice(atlasfusion.segment(scan, atlases=data / "hippocampus/atlases").labels, truth) > 0.83


def test_a_registered_atlas_without_labels_is_left_out_with_a_note(atlases):
    scan, truth = atlases[0]
    result = atlasfusion.segment(scan, atlases=[(scan + 1, truth), (scan, truth * 0)], registered=True)
    assert dice(result.labels, truth) == 1 and any(
        "no labels inside the scan: atlas atlas_2" in n for n in result.notes
    )


@pytest.mark.parametrize("wrong", ["chest", "cortex"])
def test_the_wrong_anatomy_is_flagged(data, wrong):
    if wrong == "cortex":
        scan = sitk.ReadImage(data / "brain/atlases/images/1000.nii.gz")[40:76, 60:110, 105:141]
    else:
        scan = sitk.ReadImage(data / "chest/atlases/images/LUNG1-001.nii.gz")[60:90, 70:100, 50:75]
    try:
        message = " ".join(atlasfusion.segment(scan, atlases=data / "hippocampus/atlases").warnings)
    except atlasfusion.AtlasFusionError as error:
        message = str(error)
    assert "do not fit this scan" in message or "No atlas could be registered" in message


def test_the_wrong_anatomy_is_flagged_with_a_single_atlas(data):
    atlas = [(data / "hippocampus/atlases" / kind / "hippocampus_014.nii.gz") for kind in ("images", "labels")]
    cortex = sitk.ReadImage(data / "brain/atlases/images/1000.nii.gz")[40:76, 60:110, 105:141]
    assert "do not fit this scan" in atlasfusion.segment(cortex, atlases=[atlas]).warnings[0]
