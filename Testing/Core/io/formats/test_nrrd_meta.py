"""NRRD and MetaImage files, with headers written from their specifications."""

import bz2
import gzip

import numpy as np
import pytest
import SimpleITK as sitk

from atlasfusion import Structure
from atlasfusion.io.formats.images import load_image, read_image, write_image
from atlasfusion.io.formats.segmentations import read_segmentation, write_segmentation
from Core.io.samples import VALUES, image_and_frame, refused
from support import array, same_geometry

RAW = VALUES.astype(">i2").tobytes()
AXES = "space directions: (0,2,0) (-3,0,0) (0,0,4)\nspace origin: (10,20,30)"
ENCODINGS = {
    "raw": RAW,
    "gz": gzip.compress(RAW),
    "bz2": bz2.compress(RAW),
    "bzip2": bz2.compress(RAW[:100]) + bz2.compress(RAW[100:]),
    "hex": RAW.hex().encode(),
    "txt": " ".join(map(str, VALUES.ravel())).encode(),
}


def write_nrrd(path, geometry=f"space: LPS\n{AXES}", encoding="raw", sizes="7 6 5", data=None):
    header = f"NRRD0005\ntype: short\ndimension: {len(sizes.split())}\nsizes: {sizes}\n{geometry}\nendian: big\n"
    header += f"encoding: {encoding}\nSegment:=kept\n"
    data = ENCODINGS[encoding] if data is None else data
    if path.suffix == ".nhdr":
        path.with_suffix(".data").write_bytes(data)
        path.write_text(f"{header}data file: {path.stem}.data\n")
    else:
        path.write_bytes(header.encode() + b"\n" + data)
    return path


def write_meta(path, *lines):
    header = ["NDims = 3", "DimSize = 7 6 5", "ElementSpacing = 2 3 4", "ElementByteOrderMSB = True", *lines]
    path.write_bytes("\n".join([*header, "ElementType = MET_SHORT", "ElementDataFile = LOCAL\n"]).encode() + RAW)
    return path


@pytest.mark.parametrize("suffix", [".nrrd", ".nhdr"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings(tmp_path, suffix, encoding):
    found = read_image(write_nrrd(tmp_path / f"a{suffix}", encoding=encoding))
    assert np.array_equal(array(found), VALUES) and found.GetSpacing() == (2, 3, 4)
    assert found.GetMetaData("Segment") == "kept"


def test_damaged_bzip2(tmp_path):
    packed = ENCODINGS["bz2"]
    for sizes, data, words in (
        ("7 6 5", packed[:-5], "cut short"),
        ("7 6 5", packed[:99] + b"?" + packed[100:], "damaged"),
        ("999 999 999", packed, "cut short"),
        ("9999 9999 9999", packed, "the limit is"),
    ):
        with refused(rf"a\.nrrd: .*{words}"):
            read_image(write_nrrd(tmp_path / "a.nrrd", encoding="bz2", sizes=sizes, data=data))


@pytest.mark.parametrize(
    ("space", "to_lps"),
    [("left-posterior-superior", (1, 1, 1)), ("RAS", (-1, -1, 1)), ("left-anterior-superior", (1, -1, 1))],
)
def test_spaces(tmp_path, space, to_lps):
    found, frame = image_and_frame(write_nrrd(tmp_path / "a.nrrd", f"space: {space}\n{AXES}"))
    assert np.allclose(found.TransformIndexToPhysicalPoint((1, 1, 1)), np.multiply((7, 22, 34), to_lps))
    assert not frame.warning


@pytest.mark.parametrize(
    "geometry", [f"space: 3D-right-handed\n{AXES}", f"space dimension: 3\n{AXES}", "spacings: 2 3 4"]
)
def test_a_space_that_is_not_the_patients(tmp_path, geometry):
    found, frame = image_and_frame(write_nrrd(tmp_path / "a.nrrd", geometry))
    assert found.GetSpacing() == (2, 3, 4) and "no orientation" in frame.warning


def test_axes_of_one_voxel_at_the_end(tmp_path):
    found, frame = image_and_frame(write_nrrd(tmp_path / "a.nrrd", "spacings: 2 3 4 1 1", sizes="7 6 5 1 1"))
    assert np.array_equal(array(found), VALUES) and "no orientation" in frame.warning


@pytest.mark.parametrize("suffix", [".nrrd", ".nhdr", ".mha"])
@pytest.mark.parametrize(("unit", "millimetres"), [("um", 0.001), ("cm", 10)])
def test_units(tmp_path, suffix, unit, millimetres):
    path = tmp_path / f"a{suffix}"
    if suffix == ".mha":
        write_meta(path, f"DistanceUnits = {unit}", "AnatomicalOrientation = RAI")
    else:
        write_nrrd(path, f'space: LPS\n{AXES}\nspace units: "{unit}" "{unit}" "{unit}"')
    scan, frame = image_and_frame(path)
    assert frame.voxel_volume == pytest.approx(24 * millimetres**3) and not frame.warning
    write_image(tmp_path / f"b{suffix}", frame.image(frame.standard(VALUES)))
    assert np.allclose(read_image(tmp_path / f"b{suffix}").GetSpacing(), scan.GetSpacing(), atol=0)
    assert same_geometry(sitk.ReadImage(tmp_path / f"b{suffix}"), through_itk := sitk.ReadImage(path))
    assert np.array_equal(read_segmentation(through_itk).over(frame, "the scan"), frame.standard(VALUES))


@pytest.mark.parametrize("sizes", ["7 6 5 1", "7 6 5 1 1"])
def test_a_unit_in_a_file_of_more_than_three_axes(tmp_path, sizes):
    count = len(sizes.split())
    geometry = f"spacings: {' '.join('23411'[:count])}\nunits: " + " ".join(['"um"'] * count)
    _, frame = image_and_frame(path := write_nrrd(tmp_path / "a.nrrd", geometry, sizes=sizes))
    assert np.allclose(frame.stored.spacing, (0.004, 0.003, 0.002), atol=0)
    traced_in_slicer = sitk.ReadImage(path)[(slice(None),) * 3 + (0,) * (count - 3)]
    assert np.array_equal(read_segmentation(traced_in_slicer).over(frame, "the scan"), frame.standard(VALUES))


def test_a_segmentation_keeps_its_scans_unit_and_writing_leaves_the_image_as_it_was(tmp_path):
    path = write_nrrd(tmp_path / "a.nrrd", f'space: LPS\n{AXES}\nspace units: "um" "um" "um"')
    _, frame = image_and_frame(path)
    labels = frame.image(frame.standard(VALUES % 2))
    write_image(tmp_path / "b.mha", labels)
    write_segmentation(tmp_path / "b.seg.nrrd", labels, {1: Structure("Cell", (1, 0, 0))})
    assert same_geometry(sitk.ReadImage(tmp_path / "b.seg.nrrd"), sitk.ReadImage(path))
    found = read_segmentation(tmp_path / "b.seg.nrrd")
    assert found.structures[1].name == "Cell" and found.frame.grid.same_as(frame.grid)


def test_an_unknown_unit(tmp_path):
    found, frame = image_and_frame(write_nrrd(tmp_path / "a.nrrd", f'space: LPS\n{AXES}\nspace units: "px" "px" "px"'))
    assert found.GetSpacing() == (2, 3, 4) and "'px', was taken for millimetres" in frame.warning


@pytest.mark.parametrize("field", ["TransformMatrix", "Orientation", "Rotation"])
def test_metaimage_matrices(tmp_path, field):
    lines = (f"{field} = 0 1 0 -1 0 0 0 0 1", "Position = 10 20 30", "AnatomicalOrientation = ALI", "Name = \xe9")
    found, frame = image_and_frame(write_meta(tmp_path / "a.mha", *lines))
    assert found.TransformIndexToPhysicalPoint((1, 1, 1)) == (7, 22, 34) and not frame.warning
    assert np.array_equal(array(found), VALUES)


@pytest.mark.parametrize(("lines", "words"), [(["AnatomicalOrientation = LPI"], "is LPI"), ([], "no orientation")])
def test_metaimage_without_a_matrix(tmp_path, lines, words):
    assert words in load_image(write_meta(tmp_path / "a.mha", *lines)).frame.warning
