"""NIfTI, Analyze and FreeSurfer files, held against nibabel."""

import gzip
import struct
import sys

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

import atlasfusion
from atlasfusion.geometry.frame import Frame
from atlasfusion.io.formats.images import read_image, write_image
from Core.io.samples import VALUES, oblique, ras, refused, voted, write_nifti
from support import array

AFFINE, DRAWN = ras(oblique()), np.array([0, 8, 2035], np.int16)[VALUES % 3]
MOVED = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.2, 0.1), (5, 6, 7)) @ AFFINE


@pytest.mark.parametrize("kind", ["u1", ">i2", "<i4", ">f4"])
@pytest.mark.parametrize("scale", [(2.5, -1000), (0, 7), (np.nan, 7)])
def test_scale_factors(tmp_path, kind, scale):
    order = ">" if kind[0] == ">" else "<"
    header = nibabel.Nifti1Header(endianness=order)
    header.set_data_dtype(kind)
    data = bytearray(nibabel.Nifti1Image(VALUES.T.astype(kind), AFFINE, header).to_bytes())
    data[112:120] = struct.pack(order + "2f", *scale)
    (tmp_path / "a.nii").write_bytes(data)
    assert np.array_equal(array(read_image(tmp_path / "a.nii")).T, nibabel.load(tmp_path / "a.nii").get_fdata())


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
@pytest.mark.parametrize(
    ("qform", "sform", "codes", "used"),
    [
        (AFFINE, AFFINE, (1, 4), ""),
        (None, AFFINE, (0, 2), ""),
        (AFFINE, None, (1, 0), ""),
        (AFFINE, MOVED, (1, 2), "qform"),
        (AFFINE, MOVED @ np.diag([1.1, 0.9, 1, 1]), (1, 4), "qform"),
        (MOVED, AFFINE, (1, 1), "sform"),
    ],
)
def test_a_result_keeps_both_of_the_scans_forms(tmp_path, suffix, qform, sform, codes, used):
    scan = write_nifti(tmp_path / f"scan{suffix}", VALUES, qform, sform, codes)
    voted(scan, [(oblique(), oblique(DRAWN))], output=tmp_path / f"out{suffix}")
    given, result = nibabel.load(scan), nibabel.load(tmp_path / f"out{suffix}")
    for form in ("get_qform", "get_sform"):
        (theirs, code), (ours, our_code) = (getattr(file, form)(coded=True) for file in (given, result))
        assert code == our_code and (not code or np.allclose(ours, theirs, atol=1e-5))
    assert np.array_equal(result.get_fdata().T, DRAWN)
    warning = Frame.of(read_image(scan)).warning
    assert f"The {used} was used" in warning if used else not warning


def test_micrometres_and_a_2d_file_keep_their_header(tmp_path):
    small = nibabel.Nifti1Image(VALUES.T, AFFINE)
    small.header.set_xyzt_units("micron")
    turned = nibabel.Nifti1Image(VALUES[0].T, np.diag([1, 2, 3, 1.0]) + np.eye(4, k=1) * [0, 0, 0, 5])
    for stored in (small, turned):
        nibabel.save(stored, tmp_path / "a.nii")
        labels = Frame.of(read_image(tmp_path / "a.nii"))
        write_image(tmp_path / "b.nii", labels.image(np.zeros(labels.grid.shape, np.uint8)))
        result = nibabel.load(tmp_path / "b.nii")
        assert np.allclose(result.affine, stored.affine, atol=1e-5)
        assert result.header.get_xyzt_units()[0] in (stored.header.get_xyzt_units()[0], "mm" * (stored is turned))


def test_an_image_that_was_moved_since_does_not_get_the_old_forms(tmp_path):
    picture = read_image(write_nifti(tmp_path / "a.nii", VALUES, AFFINE, MOVED, (1, 2)))
    picture.SetOrigin((1, 2, 3))
    write_image(tmp_path / "b.nii", picture)
    assert np.allclose(nibabel.load(tmp_path / "b.nii").affine, ras(picture), atol=1e-4)


@pytest.mark.parametrize(
    ("qform", "sform", "words"),
    [
        (AFFINE, np.diag([-1, 1, 1, 1]) @ AFFINE, "mirror images"),
        (None, AFFINE, "contradict each other"),  # the voxel size stays at 1
    ],
)
def test_forms_that_leave_the_side_or_the_size_open(tmp_path, qform, sform, words):
    stored = nibabel.Nifti1Image(VALUES.T, None)
    stored.header.set_qform(qform, int(qform is not None))
    stored.header.set_sform(sform, 1)
    nibabel.save(stored, tmp_path / "a.nii")
    with refused(words):
        read_image(tmp_path / "a.nii")


def test_forms_of_different_voxel_sizes(tmp_path):
    scan = read_image(write_nifti(tmp_path / "a.nii", VALUES, AFFINE, AFFINE @ np.diag([2, 2, 2, 1]), (1, 2)))
    assert scan.GetSpacing() == (0.5, 0.75, 4) and "sform, volumes would be 8 times" in Frame.of(scan).warning


def test_labels_that_have_only_one_of_two_forms_are_explained(tmp_path):
    scan = write_nifti(tmp_path / "a.nii", VALUES, AFFINE, MOVED, (1, 2))
    nibabel.save(nibabel.Nifti1Image(DRAWN.T, nibabel.load(scan).affine), tmp_path / "a_seg.nii")
    assert "qform and sform differ" in atlasfusion.library.check(tmp_path).problems[0]


def test_a_sheared_grid_is_not_written_as_nifti(tmp_path):
    sheared = sitk.GetImageFromArray(VALUES)
    sheared.SetDirection((1, 0, 0, 0, 1, 0.3, 0, 0, 0.954))
    with refused("sheared"):
        write_image(tmp_path / "a.nii.gz", sheared)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.NII.gz", "a.Nii", "b.nii"])
def test_a_file_is_read_whatever_its_case_its_compression_and_its_namesakes(tmp_path, name):
    if name != "a.Nii":
        write_nifti(tmp_path / "a.nii", VALUES * 0, AFFINE)
    data = nibabel.Nifti1Image(VALUES.T, AFFINE).to_bytes()
    (tmp_path / name).write_bytes(data if name == "a.Nii" else gzip.compress(data))
    assert np.array_equal(array(read_image(tmp_path / name)), VALUES)


@pytest.mark.parametrize("names", [("a.hdr", "a.img"), ("A.HDR", "A.IMG"), ("a.HDR", "a.img"), ("a.hdr", "a.img.gz")])
def test_analyze_pairs(tmp_path, names):
    nibabel.save(nibabel.AnalyzeImage(VALUES.T, np.diag([-1, 2, 3, 1])), tmp_path / "x.hdr")
    header, voxels = (tmp_path / "x.hdr").rename(tmp_path / names[0]), tmp_path / names[1]
    voxels.write_bytes((gzip.compress if voxels.suffix == ".gz" else bytes)((tmp_path / "x.img").read_bytes()))
    for file in (header, voxels):
        found = read_image(file)
        assert np.array_equal(array(found), VALUES) and found.GetSpacing() == (1, 2, 3)
    with refused("one of the inputs"):
        voted(voxels, [(found, found > 99)], output=header)


def test_analyze_has_no_orientation_and_its_result_claims_none(tmp_path):
    for name, values in (("a.hdr", VALUES), ("a_seg.hdr", DRAWN)):
        nibabel.save(nibabel.AnalyzeImage(values.T, np.diag([-1, 2, 3, 1])), tmp_path / name)
    result = voted(tmp_path / "a.hdr", tmp_path, output=tmp_path / "out/R.HDR")
    assert "Atlas a: The file has no orientation" in result.warnings[0]
    stored = nibabel.load(tmp_path / "out/R.HDR")
    assert np.allclose(stored.affine, nibabel.load(tmp_path / "a.hdr").affine)
    assert np.array_equal(stored.get_fdata().T, DRAWN)


@pytest.mark.parametrize("suffix", [".nii.gz", ".hdr", ".nrrd", ".mgz"])
def test_nan_outside_a_mask(tmp_path, suffix):
    values, inside = VALUES.astype(np.float32), np.ones(VALUES.shape, np.uint8)
    values[0], inside[0] = np.nan, 0
    if suffix == ".nrrd":
        sitk.WriteImage(oblique(values), tmp_path / "a.nrrd")
    else:
        nibabel.save(nibabel.Nifti1Image(values.T, AFFINE), tmp_path / f"a{suffix}")
    scan, atlases = tmp_path / f"a{suffix}", [(tmp_path / f"a{suffix}", oblique(DRAWN * inside))]
    assert np.array_equal(array(voted(scan, atlases, mask=oblique(inside)).labels), DRAWN * inside)
    with refused("42 voxel.* NaN"):
        voted(scan, atlases)


@pytest.mark.parametrize("suffix", [".mgz", ".mgh"])
def test_freesurfer_files(tmp_path, suffix):
    for name, values in (("T1", VALUES.astype(np.uint8)), ("T1_seg", DRAWN.astype(np.int32))):
        nibabel.save(nibabel.MGHImage(values.T, AFFINE), tmp_path / f"{name}{suffix}")
    found = read_image(tmp_path / f"T1{suffix}")
    assert np.array_equal(array(found), VALUES) and np.allclose(ras(found), AFFINE, atol=1e-4)
    voted([tmp_path / f"T1{suffix}"], tmp_path, output=tmp_path / "out")
    labels, confidence = (nibabel.load(tmp_path / f"out/{kind}/T1{suffix}") for kind in ("labels", "confidence"))
    assert np.array_equal(labels.get_fdata().T, DRAWN) and labels.get_data_dtype() == ">i4"
    assert np.allclose(labels.affine, AFFINE, atol=1e-4) and confidence.get_fdata().max() == 1


def test_freesurfer_frames_are_channels(tmp_path):
    frames = np.stack([VALUES.T, DRAWN.T], axis=-1)
    nibabel.save(nibabel.MGHImage(frames, AFFINE), tmp_path / "a.mgz")
    write_image(tmp_path / "b.mgz", found := read_image(tmp_path / "a.mgz"))
    assert np.array_equal(array(found)[..., 1], DRAWN)
    assert np.array_equal(nibabel.load(tmp_path / "b.mgz").get_fdata(), frames)


def test_without_nibabel(tmp_path, monkeypatch):
    nibabel.save(nibabel.MGHImage(VALUES.T, AFFINE), tmp_path / "a.mgz")
    monkeypatch.setitem(sys.modules, "nibabel", None)
    for scan, output in ((tmp_path / "a.mgz", None), (oblique(), tmp_path / "b.mgz")):
        with refused(r"\.mgz: .*pip install nibabel"):
            voted(scan, [(oblique(), oblique(DRAWN))], output=output)
