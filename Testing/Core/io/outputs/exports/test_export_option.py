"""Exports as users ask for them: by the command, the functions and `save`."""

import numpy as np
import pytest
import SimpleITK as sitk

import atlasfusion
from atlasfusion.commands.main import main
from Core.io.outputs.exports.exporting import SHAPE, by_highdicom, by_winding, write_dicom
from Core.io.samples import oblique, refused, voted
from support import array, ball, write_library

BALL = ball(SHAPE, (2, 3, 3), 2)
CT, LABELS = oblique(100 * BALL.astype(np.int16)), oblique(BALL)


@pytest.fixture
def scan(tmp_path):
    return write_dicom(tmp_path / "ct", CT)


def test_the_command_adds_exports_to_a_finished_run_and_keeps_those_it_has(tmp_path, scan):
    library, out = write_library(tmp_path / "library", [(CT, LABELS)]), tmp_path / "out"
    command = ["segment", str(scan), "--atlases", str(library), "--output", str(out), "--export", "rtstruct"]
    command += ["--registered", "--method", "vote", "--kernels", "numpy", "--quiet"]
    assert main(command) == 0
    first = (out / "dicom/ct.rtstruct.dcm").read_bytes()
    assert main([*command, "--export", "masks"]) == 0
    assert (out / "dicom/ct.rtstruct.dcm").read_bytes() == first
    assert np.array_equal(by_winding(out / "dicom/ct.rtstruct.dcm", scan, CT)[1], BALL)
    assert np.array_equal(array(out / "masks/ct/Label 1.nii.gz"), BALL)


def test_dicom_from_a_scan_that_is_not_is_refused_before_the_work(tmp_path):
    sitk.WriteImage(CT, tmp_path / "ct.nii.gz")
    with refused("ct.nii.gz: .* not DICOM"):
        voted(tmp_path / "ct.nii.gz", [(CT, LABELS)], output=tmp_path / "out", export=["seg"])
    assert not (tmp_path / "out").exists()


def test_a_result_in_memory_is_exported_when_it_is_saved(tmp_path, scan):
    voted(scan, [(CT, LABELS)]).save(tmp_path / "out", export=["seg"])
    assert np.array_equal(by_highdicom(tmp_path / "out/dicom/ct.seg.dcm", scan)[..., 0], BALL)


def test_a_consensus_refers_to_its_reference(tmp_path, scan):
    atlasfusion.combine([LABELS, LABELS], reference=scan, output=tmp_path / "out", export=["seg"], kernels="numpy")
    assert np.array_equal(by_highdicom(tmp_path / "out/dicom/consensus.seg.dcm", scan)[..., 0], BALL)
