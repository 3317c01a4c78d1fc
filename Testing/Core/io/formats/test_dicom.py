import re
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from pydicom import FileMetaDataset, uid

import atlasfusion
from atlasfusion.io.formats.dicom.series import source_slices
from atlasfusion.io.formats.images import read_image
from atlasfusion.io.inputs.library import read_library
from atlasfusion.io.inputs.scans import find_scans, is_one_scan
from Core.io.dicom_samples import enhanced, save, save_all, scan, slices
from Core.io.samples import SERIES, VALUES, image_and_frame, oblique, ras, refused, voted, write_series
from support import array, same_geometry

CT, LABELS = oblique(VALUES * 10 - 1024), oblique((VALUES > 99).astype(np.uint8))
WIDE_CT = oblique(np.tile(array(CT), (1, 12, 12)))


@pytest.mark.parametrize("compress", [False, True])
def test_a_series_is_the_volume_it_was_cut_from(tmp_path, compress):
    write_series(tmp_path / "série 1", WIDE_CT, compress=compress)
    for litter in ("DICOMDIR", "Thumbs.db", "._IM1", "notes.txt"):
        (tmp_path / "série 1" / litter).write_bytes(bytes(128) + b"DICM" * (litter[0] in "D."))
    structure_set = b"DICM\x02\0\x02\0UI\x1e\0" + b"1.2.840.10008.5.1.4.1.1.481.3\0"
    (tmp_path / "série 1/RS.dcm").write_bytes(bytes(128) + structure_set)
    found = read_image(tmp_path / "série 1")
    assert np.array_equal(array(found), array(WIDE_CT)) and same_geometry(found, WIDE_CT)
    assert not found.GetMetaDataKeys()


def test_each_slice_has_its_own_scale(tmp_path):
    values = VALUES * np.array([1, 0.5, 2, 0.25, 400]).reshape(-1, 1, 1) - 1000
    scale = ["1", "0.5", "2", "0.25", "400"]
    bits = {"0028|0100": "16", "0028|0101": "16", "0028|0102": "15", "0028|0103": "1", "0028|1052": "-1000"}
    write_series(tmp_path, oblique(values), tags=lambda k: {**bits, "0028|1053": scale[k]})
    assert np.array_equal(array(read_image(tmp_path)), values)


def test_a_result_lies_on_the_series_and_tells_nothing_of_the_patient(tmp_path):
    write_series(tmp_path / "scans/patient/study" / SERIES, CT)
    write_series(tmp_path / "scans/good", CT)
    cut = write_series(tmp_path / "scans/cut", CT)[2]
    cut.write_bytes(cut.read_bytes()[:-2])
    results = voted(tmp_path / "scans", [(CT, LABELS)], output=tmp_path / "out")
    assert list(results.failures) == ["cut.nii.gz"] and [name[:5] for name in results] == ["good.", "dicom"]
    stored = nibabel.load(tmp_path / "out/labels/good.nii.gz")
    assert np.allclose(stored.affine, ras(CT), atol=1e-4) and np.array_equal(stored.get_fdata().T, array(LABELS))
    texts = [(tmp_path / "out" / name).read_text("utf-8") for name in ("report.html", "volumes.csv")]
    for text in [*texts, *(str(path.relative_to(tmp_path)) for path in (tmp_path / "out").rglob("*"))]:
        assert "Doe^" not in text and "DOE_" not in text and SERIES not in text


def test_a_series_is_one_scan(tmp_path, monkeypatch):
    write_series(tmp_path / "t1", CT)
    assert is_one_scan(tmp_path / "t1") and not is_one_scan(tmp_path)
    assert isinstance(voted(tmp_path / "t1", [(CT, LABELS)]), atlasfusion.Result)
    monkeypatch.chdir(tmp_path / "t1")
    assert [source.name for source in find_scans(".")] == ["t1.nii.gz"]


def test_several_series_are_listed(tmp_path):
    write_series(tmp_path, CT)
    write_series(tmp_path, CT[:, :, :2], series=SERIES[:-1] + "2")
    with refused(r"2 DICOM series \(series 1 CT Thorax, 5 file.*series 2 CT Thorax, 2 file"):
        read_image(tmp_path)


def test_one_slice_is_refused_unless_it_is_the_whole_series(tmp_path):
    with refused("one slice of a DICOM series. Give the series' folder"):
        read_image(write_series(tmp_path, CT)[0])
    (alone,) = write_series(tmp_path, CT[:, :, 2:3], series=SERIES[:-1] + "2")
    assert np.array_equal(array(read_image(alone)), array(CT)[2:3])


def test_frames_in_one_file(tmp_path):
    sitk.WriteImage(oblique(VALUES.astype(np.uint16)), tmp_path / "frames.dcm")
    assert np.array_equal(array(read_image(tmp_path / "frames.dcm")), VALUES)


def place(x, z):
    return {"0020|0037": r"1\0\0\0\1\0", "0020|0032": rf"{x}\0\{z}"}


@pytest.mark.parametrize(
    ("tags", "words"),
    [
        (lambda k: place(0, k + 50 * (k > 2)), "most are missing"),
        (lambda k: place(0, k // 2), "lie in one place"),
        (lambda k: place(k * 9, k), "side by side"),
        (lambda k: place(0, 0) if k == 3 else {}, "differ in size or orientation"),
        (lambda k: {"0008|0008": r"ORIGINAL\PRIMARY\M\MOSAIC"}, "mosaic"),
    ],
)
def test_slices_that_make_no_volume(tmp_path, tags, words):
    write_series(tmp_path, CT, tags=tags)
    with refused(words):
        read_image(tmp_path)


@pytest.mark.parametrize("compress", [False, True])
def test_a_slice_that_is_cut_short(tmp_path, compress):
    file = write_series(tmp_path, WIDE_CT, compress=compress)[4]
    file.write_bytes(file.read_bytes()[:-20])
    with refused("cut short|damaged"):
        read_image(tmp_path)


def test_an_end_slice_that_was_copied_empty(tmp_path):
    write_series(tmp_path, CT)[-1].write_bytes(b"")
    with refused("of 5 by name: it is damaged"):
        read_image(tmp_path)


def test_series_as_atlas_images(tmp_path):
    write_series(tmp_path / "two/images/a", CT)
    write_series(tmp_path / "flat/a", CT)
    (tmp_path / "two/labels").mkdir()
    sitk.WriteImage(LABELS, tmp_path / "two/labels/a.nii.gz")
    shutil.copy(tmp_path / "two/labels/a.nii.gz", tmp_path / "flat/a_seg.nii.gz")
    (tmp_path / "table.csv").write_text("image,labels\nflat/a/,flat/a_seg.nii.gz\n")
    for layout in ("two", "flat", "table.csv"):
        assert np.array_equal(array(voted(CT, tmp_path / layout).labels), array(LABELS))
    write_series(tmp_path / "b.1", CT * 2)
    assert atlasfusion.library.add(tmp_path / "two", tmp_path / "b.1", LABELS) == "b.1"
    assert [atlas.name for atlas in read_library(tmp_path / "two").atlases] == ["a", "b.1"]


def test_series_kept_beside_their_converted_files_are_not_atlases(tmp_path):
    for name in ("a", "originals"):
        write_series(tmp_path / name, CT * 2)
    sitk.WriteImage(CT, tmp_path / "a.nii.gz")
    sitk.WriteImage(LABELS, tmp_path / "a_seg.nii.gz")
    assert read_library(tmp_path).paths == [tmp_path / "a.nii.gz", tmp_path / "a_seg.nii.gz"]


@pytest.mark.parametrize("order", [[4, 3, 2, 1, 0], [0, 2, 4, 1, 3]])
@pytest.mark.parametrize("syntax", [None, uid.RLELossless])
def test_enhanced_frames_in_any_order_with_their_own_scales(tmp_path, order, syntax):
    slopes = [1, 0.5, 2, 3, 4]
    file = enhanced(CT, order, slopes)
    if syntax:
        file.compress(syntax)
    found, frame = image_and_frame(save(file, tmp_path / "a.dcm"))
    assert np.array_equal(array(found), array(CT) * np.reshape(slopes, (-1, 1, 1))) and same_geometry(found, CT)
    assert not frame.warning
    assert [order[one.frame] for one in source_slices(tmp_path / "a.dcm")] == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("compressor", ["JPEG", "JPEG2000"])
def test_compressed_slices_equal_what_itk_reads(tmp_path, compressor):
    sitk.WriteImage(WIDE_CT[:, :, :1], tmp_path / "a.dcm", useCompression=True, compressor=compressor)
    assert np.array_equal(array(read_image(tmp_path / "a.dcm")), array(WIDE_CT)[:1])


@pytest.mark.parametrize(
    "fields",
    [
        {"RescaleSlope": 1, "RescaleIntercept": -1024},
        {"RescaleSlope": 1, "RescaleIntercept": -1024, "BitsStored": 12, "HighBit": 11, "PixelRepresentation": 0},
        {"RescaleSlope": 0.25, "RescaleIntercept": 3},
        {"PhotometricInterpretation": "MONOCHROME1", "BitsStored": 12, "HighBit": 11, "PixelRepresentation": 0},
    ],
)
def test_values_and_their_type_are_those_that_itk_reads(tmp_path, fields):
    path = save(slices(scan(), **fields)[0], tmp_path / "a.dcm")
    found, expected = read_image(path), sitk.ReadImage(path)
    assert np.array_equal(array(found), array(expected)) and found.GetPixelID() == expected.GetPixelID()


def ramp(x, y, z):
    return 3 * x + 5 * y + 7 * z + 100


@pytest.mark.parametrize(
    ("heights", "shear", "note", "warning"),
    [
        (range(8), 0.7, "tilted gantry", ""),
        ([0, 1, 2, 3, 5, 7, 9, 11], 0, "unevenly, 3 to 6 mm", ""),
        ([0, 1, 2, 3, 5, 6, 7, 8], -0.4, "sheared.* and lie unevenly", "1 slice(s) may be missing"),
    ],
)
def test_tilted_and_uneven_slices_are_resampled(tmp_path, heights, shear, note, warning):
    image = scan((8, 20, 24), angles=(0.3, 0, 0))
    rows, columns = np.indices((20, 24))
    values = sitk.GetImageFromArray(np.round([ramp(columns, rows + shear * z, z) for z in heights]).astype(np.int16))
    values.CopyInformation(image)
    found, frame = image_and_frame(save_all(slices(values, [(0, shear * z, z) for z in heights]), tmp_path))
    for index in [(3, 9, 0), (20, 12, 4), (11, 10, 7)]:
        place = image.TransformPhysicalPointToContinuousIndex(found.TransformIndexToPhysicalPoint(index))
        assert found[index] == pytest.approx(ramp(*place), abs=1)
    assert found.GetDepth() == heights[-1] + 1 and re.search(note, frame.note)
    assert warning in frame.warning and bool(warning) == bool(frame.warning)


def test_old_files_copies_localizers_and_doses_in_a_series(tmp_path):
    image = scan()
    files = slices(image)
    for number, file in enumerate([*files, files[3]]):
        file.file_meta = FileMetaDataset()
        file.save_as(tmp_path / f"x{number}", implicit_vr=True)
    save(slices(scan((1, 4, 4)), ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])[0], tmp_path / "scout")
    save(slices(image, SOPClassUID=uid.RTDoseStorage)[0], tmp_path / "dose")
    assert np.array_equal(array(read_image(tmp_path)), array(image))
    with refused("RT Dose Storage"):
        read_image(tmp_path / "dose")


def test_listing_a_library_without_dicom_imports_no_heavy_package(tmp_path):
    for name in ("images/a.nii.gz", "images/old/notes", "labels/a.nii.gz", "labels/README"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("text")
    code = (
        "import sys; from atlasfusion.io.inputs.layouts import list_library; "
        "assert list_library(sys.argv[1]).atlases and not {'numpy', 'pydicom'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True, cwd=Path(atlasfusion.__file__).parents[1])
