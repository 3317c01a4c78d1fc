"""Files written by dcm2niix and the MINC tools themselves."""

import gzip
import sys

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

from atlasfusion.io.formats import mgh_minc
from atlasfusion.io.formats.images import read_image
from atlasfusion.io.formats.segmentations import read_segmentation
from Core.io.samples import VALUES, image_and_frame, oblique, ras, refused, run_program, voted, write_series
from support import array

AFFINE = ras(oblique())
LABELS = np.array([0, 1, 2, 77], np.int16)[VALUES % 4]


def at_voxels_of(affine, found):
    """What an image holds at the RAS positions of the voxels of `VALUES`, which must be its own voxels' centres."""
    indices = np.indices(VALUES.shape).reshape(3, -1)[::-1].T
    places = nibabel.affines.apply_affine(np.linalg.inv(ras(found)) @ affine, indices)
    assert np.allclose(places, places.round(), atol=0.01) and places.min() > -0.5
    return array(found)[tuple(places.round().astype(int).T[::-1])].reshape(VALUES.shape)


def converted(folder, volume, *flags, tilt=0):
    def tags(k):
        return {"0020|0013": str(k + 1), "0018|1120": str(tilt), "0008|0030": "120000", "0020|000d": "1.2.3"}

    write_series(folder / "series", volume, tags=tags)
    run_program("dcm2niix", "-g", "i", *flags, "-f", "a", "-o", folder, folder / "series")
    return next(folder.glob("a.n*"))


@pytest.mark.parametrize("flags", [("-z", "i"), ("-e", "y")])
def test_dcm2niix(tmp_path, flags):
    found, frame = image_and_frame(converted(tmp_path, oblique(), *flags))
    assert np.array_equal(at_voxels_of(AFFINE, found), VALUES) and not frame.warning


def test_dcm2niix_keeps_a_gantrys_tilt_in_the_sform_alone(tmp_path):
    volume = oblique()
    volume.SetDirection((1, 0, 0, 0, np.cos(0.3), 0, 0, -np.sin(0.3), 1))
    path = converted(tmp_path, volume, tilt=17.19)
    found, frame = image_and_frame(path)
    assert np.allclose(ras(found), nibabel.load(path).affine, atol=1e-4) and "sheared" in frame.note
    assert frame.voxel_volume == pytest.approx(0.5 * 0.75 * 4 * np.cos(0.3), rel=1e-3)
    traced_by_the_qform = read_segmentation(sitk.ReadImage(path))
    assert np.array_equal(traced_by_the_qform.over(frame, "the scan"), frame.standard(array(found)))


def write_minc(path, values, *flags):
    sizes = np.linalg.norm(AFFINE[:3, :3], axis=0)
    geometry = []
    for axis, cosines, step in zip("xyz", (AFFINE[:3, :3] / sizes).T, sizes, strict=True):
        geometry += [f"-{axis}dircos", *cosines, f"-{axis}step", step, f"-{axis}start", cosines @ AFFINE[:3, 3]]
    run_program(
        "rawtominc", "-float", "-scan_range", *flags, *geometry, path, *values.shape, data=values.astype("f4").data
    )
    return path


@pytest.mark.parametrize("version", [(), ("-2",)])
@pytest.mark.parametrize("kind", ["-obyte", "-oshort", "-ofloat"])
def test_minc(tmp_path, version, kind):
    path = write_minc(tmp_path / "a.mnc", LABELS, kind, *version)
    run_program("mincreshape", *version, "-sagittal", "-ydirection", path, tmp_path / "b.mnc")
    (tmp_path / "C.MNC.GZ").write_bytes(gzip.compress(path.read_bytes()))
    for name in ("a.mnc", "b.mnc", "C.MNC.GZ"):
        assert np.allclose(at_voxels_of(AFFINE, read_image(tmp_path / name)), LABELS, atol=0.31)
    assert np.array_equal(read_segmentation(path).flat(), LABELS)


def test_a_minc_scan_gets_a_result_in_nifti_and_takes_labels_traced_through_itk(tmp_path):
    scan = write_minc(tmp_path / "a.mnc", VALUES, "-2")
    traced = sitk.GetImageFromArray(LABELS)
    traced.CopyInformation(sitk.ReadImage(scan))
    voted([scan], [(scan, traced)], output=tmp_path / "out")
    result = nibabel.load(tmp_path / "out/labels/a.nii.gz")
    assert np.allclose(result.affine, AFFINE, atol=1e-4) and np.array_equal(result.get_fdata().T, LABELS)
    with refused(r"\.mnc is only read.*\.nii\.gz"):
        voted(scan, [(scan, traced)], output=tmp_path / "b.mnc")


@pytest.mark.parametrize("version", [(), ("-2",)])
def test_a_damaged_minc_file(tmp_path, version):
    path = write_minc(tmp_path / "a.mnc", VALUES, *version)
    data = path.read_bytes()
    for length in range(0, len(data), len(data) // 9):
        path.write_bytes(data[: min(length, len(data) - 50)])
        with refused(r"a\.mnc: .*damaged"):
            read_image(path)


def test_minc_2_without_h5py(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with refused("pip install h5py"):
        mgh_minc.read_minc(write_minc(tmp_path / "a.mnc", VALUES, "-2"))
