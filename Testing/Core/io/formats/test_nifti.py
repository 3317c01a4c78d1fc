"""NIfTI, Analyze and FreeSurfer files, held against nibabel."""

import gzip
import struct
import sys

import nibabel
import numpy as np
import pytest
import scipy.io
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st

import atlasfusion
from atlasfusion.io.formats.images import load_image, read_image, write_image
from atlasfusion.io.formats.segmentations import read_segmentation
from atlasfusion.pipeline.common_grid import read_together
from Core.io.samples import VALUES, image_and_frame, oblique, ras, refused, voted, write_nifti
from support import array, image, same_geometry, write_segments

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
    source, result = nibabel.load(scan), nibabel.load(tmp_path / f"out{suffix}")
    for form in ("get_qform", "get_sform"):
        (theirs, code), (ours, our_code) = (getattr(file, form)(coded=True) for file in (source, result))
        assert code == our_code and (not code or np.allclose(ours, theirs, atol=1e-5))
    assert np.array_equal(result.get_fdata().T, DRAWN)
    warning = load_image(scan).frame.warning
    assert f"The {used} was used" in warning if used else not warning


def test_micrometres_and_a_2d_file_keep_their_header(tmp_path):
    small = nibabel.Nifti1Image(VALUES.T, AFFINE)
    small.header.set_xyzt_units("micron")
    turned = nibabel.Nifti1Image(VALUES[0].T, np.diag([1, 2, 3, 1.0]) + np.eye(4, k=1) * [0, 0, 0, 5])
    for stored in (small, turned):
        nibabel.save(stored, tmp_path / "a.nii")
        labels = load_image(tmp_path / "a.nii").frame
        write_image(tmp_path / "b.nii", labels.image(np.zeros(labels.grid.shape, np.uint8)))
        result = nibabel.load(tmp_path / "b.nii")
        assert np.allclose(result.affine, stored.affine, atol=1e-5)
        assert result.header.get_xyzt_units()[0] in (stored.header.get_xyzt_units()[0], "mm" * (stored is turned))


def test_an_image_that_was_moved_since_does_not_get_the_old_forms(tmp_path):
    picture = read_image(write_nifti(tmp_path / "a.nii", VALUES, AFFINE, MOVED, (1, 2)))
    picture.SetOrigin((1, 2, 3))
    write_image(tmp_path / "b.nii", picture)
    assert np.allclose(nibabel.load(tmp_path / "b.nii").affine, ras(picture), atol=1e-4)


def test_forms_that_are_mirror_images(tmp_path):
    with refused("mirror images"):
        read_image(write_nifti(tmp_path / "a.nii", VALUES, AFFINE, np.diag([-1, 1, 1, 1]) @ AFFINE))


def test_an_sform_outranks_a_voxel_size_that_was_never_set(tmp_path):
    stored = nibabel.Nifti1Image(VALUES.T, None)
    stored.header.set_sform(AFFINE, 1)
    nibabel.save(stored, tmp_path / "a.nii")
    scan, frame = image_and_frame(tmp_path / "a.nii")
    assert np.allclose(ras(scan), AFFINE, atol=1e-5) and "volumes would be 0.667 times" in frame.warning


def random_affine(seed):
    random = np.random.default_rng(seed)
    turn = nibabel.eulerangles.euler2mat(*random.choice([0, np.pi / 2, np.pi, 3.14, *random.uniform(-3, 3, 2)], 3))
    sizes = random.uniform(0.3, 4, 3) * random.choice([-1, 1], 3)
    return nibabel.affines.from_matvec(turn * sizes, random.uniform(-200, 200, 3))


@given(seed=st.integers(0, 10**6), codes=st.sampled_from([(1, 0), (0, 2), (1, 1)]))
def test_an_ordinary_file_gives_the_very_image_that_itk_does(tmp_path_factory, seed, codes):
    affine = random_affine(seed)
    path = write_nifti(tmp_path_factory.getbasetemp() / "ordinary.nii", VALUES, affine, affine, codes)
    ours, frame = image_and_frame(path)
    theirs = sitk.ReadImage(path)
    assert np.allclose(ras(ours), ras(theirs), rtol=0, atol=1e-6) and np.array_equal(array(ours), array(theirs))
    assert not frame.warning


@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from([nibabel.Nifti1Image, nibabel.Nifti2Image]),
    suffix=st.sampled_from([".nii", ".nii.gz", ".hdr", ".hdr.gz"]),
    order=st.sampled_from("<>"),
    decimals=st.sampled_from([2, 4, 9]),
    slant=st.sampled_from([0, 0, 0.3]),
    qform=st.booleans(),
    trailing=st.integers(0, 4),
)
def test_what_nibabel_writes(tmp_path_factory, seed, kind, suffix, order, decimals, slant, qform, trailing):
    folder = tmp_path_factory.mktemp("nibabel")
    affine = (random_affine(seed) @ (np.eye(4) + slant * np.eye(4, k=1) * [0, 0, 1, 0])).round(decimals)
    stored = kind(VALUES.T.reshape(7, 6, 5, *[1] * trailing), affine, kind.header_class(endianness=order), dtype="i2")
    stored.set_qform(affine, int(qform), update_affine=False)
    nibabel.save(stored, folder / f"a{suffix}")
    scan, frame = image_and_frame(folder / f"a{suffix}")
    assert np.array_equal(array(scan), VALUES) and np.allclose(ras(scan), affine, atol=1e-4)
    assert not frame.warning and (not slant or "sheared" in frame.note)
    write_image(folder / f"b{suffix}", frame.image(frame.standard(DRAWN)))
    result = nibabel.load(folder / f"b{suffix}")
    assert np.allclose(result.affine, affine, atol=1e-4) and np.array_equal(result.get_fdata().T, DRAWN)


@given(seed=st.integers(0, 10**6), kind=st.sampled_from("BbHhIiLlfd"), extra=st.booleans())
def test_itk_and_nibabel_read_what_is_written(tmp_path_factory, seed, kind, extra):
    folder = tmp_path_factory.mktemp("written")
    placed = sitk.ReadImage(write_nifti(folder / "a.nii", VALUES, sform=random_affine(seed)))
    values = (np.stack([VALUES, DRAWN], axis=-1) if extra else VALUES).astype(kind)
    written = sitk.GetImageFromArray(values, isVector=extra)
    written.CopyInformation(placed)
    write_image(folder / "b.nii.gz", written)
    for found in (sitk.ReadImage(folder / "b.nii.gz"), read_image(folder / "b.nii.gz")):
        assert same_geometry(found, placed) and np.array_equal(array(found), values) and array(found).dtype == kind
    assert np.allclose(nibabel.load(folder / "b.nii.gz").get_qform(), ras(placed), atol=0.01)


def test_an_axis_too_long_for_nifti_1(tmp_path):
    values = (np.arange(80_000) % 251).astype(np.uint8).reshape(2, -1)
    write_image(tmp_path / "a.nii", image(values))
    assert np.array_equal(nibabel.load(tmp_path / "a.nii").get_fdata().T, values)
    assert np.array_equal(array(read_image(tmp_path / "a.nii")), values)


@pytest.mark.parametrize(("unit", "millimetres"), [("micron", 0.001), ("meter", 1000), ("unknown", 1)])
def test_units(tmp_path, unit, millimetres):
    stored = nibabel.Nifti1Image(VALUES.T, AFFINE)
    stored.header.set_xyzt_units(unit, "sec")
    nibabel.save(stored, tmp_path / "a.nii")
    assert np.allclose(ras(read_image(tmp_path / "a.nii"))[:3] / millimetres, AFFINE[:3], atol=1e-5)


@pytest.mark.parametrize("kind", ["u1", "i2"])
def test_labels_that_were_scaled_to_fill_their_type(tmp_path, kind):
    labels = np.array([0, 1, 2, 77])[VALUES % 4]
    nibabel.save(nibabel.Nifti1Image(labels.T.astype(float), AFFINE, dtype=kind), tmp_path / "a.nii")
    assert not np.array_equal(nibabel.load(tmp_path / "a.nii").get_fdata().T, labels)
    assert np.array_equal(read_segmentation(tmp_path / "a.nii").flat(), labels)
    nibabel.save(nibabel.Nifti1Image(labels.T % 3 / 2, AFFINE, dtype=kind), tmp_path / "a.nii")
    with refused("not whole numbers"):
        read_segmentation(tmp_path / "a.nii")


def test_labels_that_keep_only_the_rounded_qform_lie_over_their_scan(tmp_path):
    affine = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(np.pi - 0.0006))
    values = np.tile(VALUES, (1, 40, 40))
    scan = load_image(write_nifti(tmp_path / "a.nii", values, affine, affine)).frame
    labels = read_segmentation(write_nifti(tmp_path / "b.nii", values, affine))
    assert not labels.frame.grid.same_as(scan.grid)
    assert np.array_equal(labels.over(scan, "the scan"), scan.standard(values))


@pytest.mark.parametrize("variable", ["mat", "M", "origin", "centre"])
def test_analyze_as_spm_writes_it(tmp_path, variable):
    stored = nibabel.Spm2AnalyzeImage(
        VALUES.T * 0.37 - 5, AFFINE, nibabel.Spm2AnalyzeHeader(endianness=">"), dtype="i2"
    )
    stored.header["origin"][:3] = (2, 5, 3) if variable == "origin" else 0
    nibabel.save(stored, tmp_path / "a.hdr")
    if variable == "M":
        scipy.io.savemat(tmp_path / "a.mat", {"M": scipy.io.loadmat(tmp_path / "a.mat")["M"]})
    elif variable != "mat":
        (tmp_path / "a.mat").unlink()
    theirs = nibabel.load(tmp_path / "a.hdr")
    ours, frame = image_and_frame(tmp_path / "a.hdr")
    assert np.allclose(ras(ours), theirs.affine, atol=1e-5) and np.allclose(
        array(ours).T, theirs.get_fdata(), atol=1e-4
    )
    assert bool(frame.warning) == (variable in ("origin", "centre"))
    for name in ("b.hdr", "b.nii"):
        write_image(tmp_path / name, frame.image(frame.standard(DRAWN.astype(np.uint16))))
        assert np.allclose(nibabel.load(tmp_path / name).affine, theirs.affine, atol=1e-4)

    # Slicer knows nothing of this geometry, and crops what was traced.
    traced = write_segments(tmp_path / "a.seg.nrrd", [VALUES[:2, :3, 1:3] > 99], [("a", 0, 1)])
    cropped = sitk.ReadImage(traced)
    cropped.CopyInformation(sitk.ReadImage(tmp_path / "a.hdr")[1:3, :3, :2])
    found = frame.unoriented(read_segmentation(cropped).over(frame, "the scan"))
    assert np.array_equal(found, np.pad(VALUES[:2, :3, 1:3] > 99, [(0, 3), (0, 3), (1, 4)]))
    result = nibabel.Spm2AnalyzeImage(found.T, theirs.affine)
    nibabel.save(result, tmp_path / "c.hdr")
    for pair in ((cropped, tmp_path / "c.hdr"), (tmp_path / "c.hdr", cropped)):
        first, second = read_together(pair, ["a", "b"])
        assert np.allclose(*(one.frame.stored.affine[:3, :3] for one in (first, second)))


def test_a_mat_file_that_is_fsls_or_damaged(tmp_path):
    nibabel.save(nibabel.Spm2AnalyzeImage(VALUES.T, AFFINE), tmp_path / "a.hdr")
    (tmp_path / "a.mat").write_bytes((tmp_path / "a.mat").read_bytes()[:-30])
    with refused(r"a\.mat: .*SPM"):
        read_image(tmp_path / "a.hdr")
    np.savetxt(tmp_path / "a.mat", MOVED)
    assert "no orientation" in load_image(tmp_path / "a.hdr").frame.warning


def test_freesurfers_default_orientation(tmp_path):
    data = bytearray(nibabel.MGHImage(VALUES.T, AFFINE).to_bytes())
    data[28:30] = bytes(2)
    (tmp_path / "a.mgh").write_bytes(data)
    found, frame = image_and_frame(tmp_path / "a.mgh")
    assert nibabel.aff2axcodes(ras(found)) == ("L", "I", "A") and found.GetSpacing() == (1, 1, 1)
    assert "no orientation" in frame.warning


def test_forms_of_different_voxel_sizes(tmp_path):
    scan, frame = image_and_frame(
        write_nifti(tmp_path / "a.nii", VALUES, AFFINE, AFFINE @ np.diag([2, 2, 2, 1]), (1, 2))
    )
    assert scan.GetSpacing() == (0.5, 0.75, 4) and "sform, volumes would be 8 times" in frame.warning


def test_labels_that_have_only_one_of_two_forms_are_explained(tmp_path):
    scan = write_nifti(tmp_path / "a.nii", VALUES, AFFINE, MOVED, (1, 2))
    nibabel.save(nibabel.Nifti1Image(DRAWN.T, nibabel.load(scan).affine), tmp_path / "a_seg.nii")
    assert "qform and sform differ" in atlasfusion.library.check(tmp_path).problems[0]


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


@pytest.mark.parametrize("suffix", [".mgz", ".nii.gz"])
def test_without_nibabel(tmp_path, monkeypatch, suffix):
    nibabel.save(nibabel.MGHImage(VALUES.T, AFFINE), tmp_path / f"a{suffix}")
    monkeypatch.setitem(sys.modules, "nibabel", None)
    for scan, output in ((tmp_path / f"a{suffix}", None), (oblique(), tmp_path / f"b{suffix}")):
        with refused(rf"\{suffix}: .*pip install nibabel"):
            voted(scan, [(oblique(), oblique(DRAWN))], output=output)


def test_without_nibabel_a_folder_of_nifti_results_is_refused_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with refused(r"out.scan\.nii\.gz: .*pip install nibabel"):
        voted(oblique(), [(oblique(), oblique(DRAWN))], output=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_freesurfer_file_with_an_intent_in_its_version(tmp_path):
    data = nibabel.MGHImage(VALUES.T, AFFINE).to_bytes()
    for version in (1, 257, 2):
        (tmp_path / f"{version}.mgz").write_bytes(gzip.compress(version.to_bytes(4, "big") + data[4:]))
    found = read_image(tmp_path / "257.mgz")
    assert np.array_equal(array(found), VALUES) and same_geometry(found, read_image(tmp_path / "1.mgz"))
    with refused("cannot be read as a FreeSurfer image"):
        read_image(tmp_path / "2.mgz")
