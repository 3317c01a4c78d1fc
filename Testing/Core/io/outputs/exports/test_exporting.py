import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

import atlasfusion
from atlasfusion.io.formats.segmentations import read_segmentation
from atlasfusion.io.outputs.exports import (
    check_exportable,
    check_exports,
    export_case,
    export_edited,
    require_same_scan,
)
from atlasfusion.io.outputs.layout import EXPORTS
from atlasfusion.io.outputs.records import read_run
from Core.io.outputs.exports.exporting import SHAPE, by_highdicom, write_dicom
from Core.io.samples import refused, voted
from support import array, ball, image, write_segments

BALL = ball(SHAPE, (2, 3, 3), 2)
CT = image(100 * BALL.astype(np.int16))


@pytest.fixture
def run(tmp_path):
    """A series `ct`, segmented into `out`."""
    voted(write_dicom(tmp_path / "ct", CT), [(CT, image(BALL))], output=tmp_path / "out")
    return tmp_path


def export(run, **changes):
    """Every kind, into `new`."""
    (record,) = read_run(run / "out/run.json").cases
    labels = sitk.ReadImage(run / "out/labels/ct.nii.gz")
    return export_case(EXPORTS, replace(record, **changes), labels, run / "out", run / "new")


def test_the_kinds_are_known_without_numpy():
    script = f"import sys; sys.path[:0] = {sys.path}; import atlasfusion.io.outputs.layout; print(*sys.modules)"
    assert b"numpy" not in subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout


def test_kinds_come_once_each_in_a_fixed_order():
    assert check_exports(["stl", "seg", "stl"], "out") == ("seg", "stl")
    assert check_exports("masks", "out") == ("masks",)
    assert check_exports(None, None) == check_exports([], "out.nii") == ()


@pytest.mark.parametrize(
    ("export", "output", "words"),
    [
        ("obj", "out", "'obj' is not a kind of export. Choose from rtstruct, seg, masks, stl"),
        (True, "out", "True is not a kind"),
        ("masks", None, "no output .* Give a folder"),
        ("masks", "out.nii.gz", "out.nii.gz: .* Give a folder"),
    ],
)
def test_what_cannot_be_exported_is_refused(export, output, words):
    with refused(words):
        check_exports(export, output)


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setattr("atlasfusion.io.outputs.exports.is_installed", lambda module: False)
    assert check_exports("masks", "out")
    with refused("stl needs the package scikit-image. Install it with 'pip install scikit-image'"):
        check_exports("stl", "out")


def test_a_correction_is_kept_where_the_package_for_an_earlier_export_is_missing(run, monkeypatch):
    atlasfusion.review(run / "out", accept=["ct"], export=["stl"])
    painted = array(run / "out/labels/ct.nii.gz")
    painted[0, 0, 0] = 1
    sitk.WriteImage(image(painted), run / "out/labels/ct.nii.gz")
    monkeypatch.setitem(sys.modules, "skimage", None)
    monkeypatch.setitem(sys.modules, "skimage.measure", None)
    results = atlasfusion.review(run / "out")
    assert results.volumes["ct.nii.gz"][1] == painted.sum() and not list(run.rglob("*.stl"))
    assert any("could not be exported" in warning and "scikit-image" in warning for warning in results.warnings)


def test_dicom_needs_a_dicom_scan(tmp_path):
    sitk.WriteImage(CT, tmp_path / "ct.nii.gz")
    scans = {"not DICOM": [tmp_path / "ct.nii.gz"], "in memory": [CT], "without one": [], "no such": [tmp_path / "x"]}
    for words, channels in scans.items():
        check_exportable(["masks", "stl"], channels, "scan")
        with refused(words):
            check_exportable(["masks", "seg"], channels, "scan")


def test_dicom_needs_the_uids_that_it_refers_to(tmp_path):
    scan = write_dicom(tmp_path / "ct", CT)
    check_exportable(EXPORTS, [scan], "scan")
    header = pydicom.dcmread(scan / "1.dcm")
    del header.FrameOfReferenceUID
    header.save_as(scan / "1.dcm")
    with refused("lack the FrameOfReferenceUID"):
        check_exportable(["rtstruct"], [scan], "scan")


def test_dicom_needs_slices_with_a_place(tmp_path):
    (file,) = write_dicom(tmp_path / "ct", CT[:, :, 2:3]).iterdir()
    header = pydicom.dcmread(file)
    del header.ImagePositionPatient
    header.save_as(file)
    with refused("do not say where its slices lie"):
        check_exportable(["seg"], [file], "scan")


def test_a_case_named_with_a_folder_gets_every_kind(run):
    files = [file for (file,) in map(export(run, name="ann/ct.1.nii.gz").get, EXPORTS)]
    assert files == [
        "dicom/ann/ct.1.rtstruct.dcm",
        "dicom/ann/ct.1.seg.dcm",
        "masks/ann/ct.1/Label 1.nii.gz",
        "surfaces/ann/ct.1/Label 1.stl",
    ]
    assert {file for file in (run / "new").rglob("*") if file.is_file()} == {run / "new" / file for file in files}


def test_labels_are_not_filed_under_a_series_that_took_their_scans_place(run):
    shutil.rmtree(run / "ct")
    write_dicom(run / "ct", CT + 1)
    with refused("not the scan from which ct.nii.gz was made"):
        export(run)
    assert not (run / "new").exists()


@pytest.mark.parametrize("kind", [*EXPORTS, "labels", "segmentation"])
def test_edited_labels_may_be_cropped_and_never_replace_an_export(run, kind):
    cropped = write_segments(run / "edited.seg.nrrd", [BALL[:, 1:6, 1:6]], [("Tumour", 0, 1)], origin=(1, 1, 0))
    labels = read_segmentation(cropped)
    first, second = (export_edited(kind, labels, "ct", run / "new", edited=True, series=run / "ct") for _ in range(2))
    assert first != second and first.exists() and second.exists()
    if kind == "seg":
        assert np.array_equal(by_highdicom(second, run / "ct")[..., 0], BALL)
    elif kind in ("masks", "labels", "segmentation"):
        assert array(second / "Tumour.nii.gz" if kind == "masks" else second).sum() == BALL.sum()


def test_a_series_must_hold_the_voxels_of_the_scan_in_the_scene(run):
    require_same_scan(run / "ct", 2 * CT[1:7, 1:6, :] - 1000, "ct")
    moved = sitk.Image(CT)
    moved.SetOrigin((1, 0, 0))
    for scan in (moved, image(100 * ball(SHAPE, (2, 3, 3), 3).astype(np.int16))):
        with refused("another scan, or this one has been moved"):
            require_same_scan(run / "ct", scan, "ct")
