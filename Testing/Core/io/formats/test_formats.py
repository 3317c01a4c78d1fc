"""Whatever form a library comes in, the result is that of the clean one."""

import io
import json
import shutil
import zipfile

import numpy as np
import openpyxl
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st

import atlasfusion
from atlasfusion.io.formats.label_names import find_name_table, read_name_table
from atlasfusion.io.inputs.layouts import list_library
from atlasfusion.limits import MOST_TABLE_BYTES
from Core.io.samples import VALUES, oblique, refused, voted
from support import array, dice, image, registered_case, same_geometry, write_library, write_segments

SCAN, TRUTH, ATLASES = registered_case(1, count=3)


def fused(atlases, scan=SCAN, **options):
    return atlasfusion.segment(scan, atlases=atlases, registered=True, **options)


@pytest.fixture(scope="module")
def expected():
    return array(fused(ATLASES).labels)


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd", ".hdr"])
def test_image_formats(tmp_path, suffix, expected):
    folder = tmp_path / "étude 1"
    library = write_library(folder / "library", ATLASES, suffix)
    for litter in ("._a0.nii.gz", ".DS_Store", "Thumbs.db"):
        (library / "images" / litter).write_text("litter")
    sitk.WriteImage(SCAN, folder / f"scan{suffix}")
    fused(library, folder / f"scan{suffix}", output=folder / "out")
    assert np.array_equal(array(folder / f"out/labels/scan{suffix}"), expected)


def test_upper_case_suffixes_and_a_fourth_axis(tmp_path, expected):
    sitk.WriteImage(sitk.JoinSeries(SCAN), tmp_path / "scan.nii.gz")
    fused(ATLASES, (tmp_path / "scan.nii.gz").rename(tmp_path / "SCAN.NII.GZ"), output=tmp_path / "out")
    assert np.array_equal(array((tmp_path / "out/labels/SCAN.NII.GZ").rename(tmp_path / "x.nii.gz")), expected)


@pytest.mark.parametrize("suffix", [".nii.gz", ".nrrd", ".seg.nrrd", ".mha"])
def test_an_oblique_result_keeps_the_scans_geometry(tmp_path, suffix):
    members = [sitk.Image(member) for member in (SCAN, *ATLASES[0])]
    for member in members:
        member.SetDirection(sitk.Euler3DTransform((0, 0, 0), 0.3, 2.0, -1).GetMatrix())
        member.SetSpacing((0.5, 0.6, 2))
        member.SetOrigin((1, -20, 3))
    fused([members[1:]], members[0], output=tmp_path / f"out{suffix}")
    assert same_geometry(sitk.ReadImage(tmp_path / f"out{suffix}"), members[0])


def test_an_origin_off_by_rounding_is_accepted(expected):
    labels = sitk.Image(ATLASES[0][1])
    labels.SetOrigin((1e-4, 0, -1e-4))
    assert np.array_equal(array(fused([(ATLASES[0][0], labels), *ATLASES[1:]]).labels), expected)


def test_cropped_and_layered_segmentations_with_their_own_numbering(tmp_path, expected):
    library = write_library(tmp_path, ATLASES)
    for k, (_, drawn) in enumerate(ATLASES):
        (library / f"labels/a{k}.nii.gz").unlink()
        padded, values = np.pad(array(drawn), k), np.roll([1, 2, 3], k)
        layers = [np.select([padded == 1, padded == 2], values[:2]), (padded == 3) * values[2]]
        segments = [("one", 0, values[0]), ("two", 0, values[1]), ("three", 1, values[2])]
        write_segments(library / f"labels/a{k}.seg.nrrd", layers, segments, origin=(-k, -k, -k))
    result = fused(library)
    assert np.array_equal(array(result.labels), expected)
    assert [(s.name, s.color) for s in result.structures.values()] == [
        (n, (0.2, 0.4, 0.6)) for n in ("one", "two", "three")
    ]


def test_nnunet_and_flat_folders(tmp_path, expected):
    library, flat = write_library(tmp_path / "nnunet", ATLASES), tmp_path / "flat"
    flat.mkdir()
    for k in range(3):
        shutil.copy(library / f"images/a{k}.nii.gz", flat)
        shutil.copy(library / f"labels/a{k}.nii.gz", flat / f"a{k}_seg.nii.gz")
        (library / f"images/a{k}.nii.gz").rename(library / f"images/a{k}_0000.nii.gz")
    (library / "images").rename(library / "imagesTr")
    (library / "labels").rename(library / "labelsTr")
    (library / "dataset.json").write_text(json.dumps({"labels": {"background": 0, "core": 2, "all": [1, 2]}}))
    assert np.array_equal(array(fused(flat).labels), expected) and np.array_equal(
        array(fused(library).labels), expected
    )
    assert fused(library).structures[2].name == "core"


@pytest.mark.parametrize(
    ("encoding", "separator", "slash", "head"),
    [
        ("utf-8", ",", "/", "image,labels"),
        ("utf-8-sig", ";", "\\", "My atlases\r\n\r\n Image ;LABELS"),
        ("utf-16", "\t", "/", "scan\tsegmentation"),
    ],
)
def test_tables(tmp_path, expected, encoding, separator, slash, head):
    write_library(tmp_path / "données", ATLASES)
    rows = [
        separator.join(slash.join(["données", kind, f"a{k}.nii.gz"]) for kind in ("images", "labels")) for k in range(3)
    ]
    (tmp_path / "labels.csv").write_bytes("\r\n".join([head, *rows, separator, ""]).encode(encoding))
    assert np.array_equal(array(fused(tmp_path / "labels.csv").labels), expected)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("labels.ctbl", "# Slicer\n0 Background 0 0 0 0\n2035 Left_insula 255 0 51 255\n"),
        ("FreeSurferColorLUT.txt", "#No. Name R G B A\n\n2035   Left_insula     255 0   51  0\n"),
        ("snap.label", '# ITK-SnAP\n 2035  255 0 51   1  1  1    "Left insula"\n'),
        ("labels.csv", "label;name;r;g;b\n2.035E+03;Left insula\0;255,0;0.0;51\n"),
        ("labels.csv", "id,label,name,color\n0,2035,Left insula,#ff0033\n"),
        ("labels.csv", "id,label,name,color\n2035,L-ins,Left insula,#ff0033\n"),
        ("dseg.tsv", "index\tname\tcolor\n2035\tLeft insula\t#ff0033\n"),
        ("colours.csv", "LabelValue,Name,Color_R,Color_G,Color_B\n2035,Left insula,255,0,51\n"),
    ],
)
def test_colour_tables(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert find_name_table(tmp_path).structures == {2035: atlasfusion.Structure("Left insula", (1.0, 0.0, 0.2))}


def test_an_excel_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Our labels"], [], ["Label", "Name"], [8.0, "Cerebellum"]):
        book.active.append(row)
    book.save(tmp_path / "labels.xlsx")
    assert find_name_table(tmp_path).structures[8].name == "Cerebellum"


def test_an_old_code_page_is_not_guessed(tmp_path):
    (tmp_path / "labels.csv").write_bytes("label,name\n1,Hémisphère\n".encode("cp1252"))
    with pytest.raises(atlasfusion.InputError, match=r"line 2.*UTF-8"):
        find_name_table(tmp_path)


def test_the_brain_challenges_tables(data):
    names = find_name_table(data / "brain").structures
    assert names[23].name == "Right Accumbens Area" and names[207].name == "Left TTG transverse temporal gyrus"


PIECES = [
    b"image",
    b"labels",
    b"name",
    b"label",
    b",",
    b";",
    b"\n",
    b'"',
    b"1",
    b" 0",
    b"\xff\xfe",
    b"\0",
    b"{",
    b"}",
    b":",
    b"#",
    b"\xe9",
]


@given(
    st.lists(st.sampled_from(PIECES) | st.binary(max_size=3), max_size=25),
    st.sampled_from([".csv", ".ctbl", ".json", ".xlsx"]),
)
def test_no_table_makes_a_parser_crash(tmp_path_factory, pieces, suffix):
    path = tmp_path_factory.getbasetemp() / f"fuzzed{suffix}"
    for head in (b"", b"image,labels,label,name\n"):
        path.write_bytes(head + b"".join(pieces))
        for parse in (read_name_table, list_library):
            try:
                parse(path)
            except atlasfusion.InputError as error:
                assert path.name in str(error)


@given(
    st.sampled_from(["[Content_Types].xml", "xl/workbook.xml", "xl/worksheets/sheet1.xml", "xl/styles.xml"]),
    st.integers(0, 2000),
    st.sampled_from([b"9999999", b"<", b"-1", b"ZZZ", b""]),
)
@pytest.mark.filterwarnings("ignore:::openpyxl")
def test_no_workbook_makes_the_reader_crash(tmp_path_factory, part, place, new):
    path, book, whole = tmp_path_factory.getbasetemp() / "fuzzed book.xlsx", openpyxl.Workbook(), io.BytesIO()
    for row in (["label", "name"], [1, "a"]):
        book.active.append(row)
    book.save(whole)
    with zipfile.ZipFile(whole) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            start = place % len(data := source.read(name))
            target.writestr(name, data[:start] + new + data[start + 1 :] if name == part else data)
    try:
        assert len(read_name_table(path).structures) <= 1
    except atlasfusion.InputError as error:
        assert path.name in str(error)


@given(
    st.dictionaries(
        st.sampled_from(["1", "\u00b2", "a", "\ud800", "9" * 5000]),
        st.none() | st.integers() | st.floats() | st.sampled_from(["", "7", "\ud800", {"a": [1]}]),
    )
)
def test_no_labels_in_dataset_json_make_the_parser_crash(tmp_path_factory, labels):
    (path := tmp_path_factory.getbasetemp() / "fuzzed labels.json").write_text(json.dumps({"labels": labels}))
    try:
        assert all(
            value > 0 and structure.name.encode() for value, structure in read_name_table(path).structures.items()
        )
    except atlasfusion.InputError as error:
        assert path.name in str(error)


def test_pixel_types():
    whole = [(image(array(scan).round().clip(0, 255)), labels) for scan, labels in [(SCAN, None), *ATLASES]]
    expected = array(fused(whole[1:], whole[0][0]).labels)
    for kind in (sitk.sitkUInt8, sitk.sitkInt16, sitk.sitkUInt32, sitk.sitkInt64, sitk.sitkFloat64):
        atlases = [(sitk.Cast(scan, kind), sitk.Cast(labels, kind)) for scan, labels in whole[1:]]
        assert np.array_equal(array(fused(atlases, sitk.Cast(whole[0][0], kind)).labels), expected)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".TIFF"])
def test_pictures(tmp_path, suffix):
    grey, labels = VALUES[0].astype(np.uint8), np.array([0, 8, 2035], np.uint16)[VALUES[0] % 3]
    opaque = sitk.GetImageFromArray(np.stack([grey, grey, grey, grey * 0 + 255], axis=-1), isVector=True)
    for name, picture in (("library/a", image(grey)), ("library/a_mask", image(labels)), ("scan", opaque)):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        sitk.WriteImage(picture, tmp_path / f"{name}{suffix}")
    voted(tmp_path / f"scan{suffix}", tmp_path / "library", output=tmp_path / "out")
    assert np.array_equal(array(tmp_path / f"out/labels/scan{suffix}"), labels)


def test_a_tiff_stack_gets_a_result_in_a_format_that_can_hold_it(tmp_path):
    sitk.WriteImage(image(VALUES), tmp_path / "a.tif")
    result = voted(tmp_path / "a.tif", [(tmp_path / "a.tif", image(VALUES % 3))], output=tmp_path / "out")
    assert np.array_equal(array(tmp_path / "out/labels/a.nii.gz"), VALUES % 3) and "1 mm apart" in result.warnings[0]


@pytest.mark.parametrize("axis", range(3))
def test_a_single_slice_stored_as_3d(tmp_path, axis):
    scan, labels = (oblique(np.take(values, [2], axis)) for values in (VALUES, VALUES % 3))
    sitk.WriteImage(scan, tmp_path / "a.nii")
    result = voted(tmp_path / "a.nii", [(scan, labels)], output=tmp_path / "b.nii")
    found = sitk.ReadImage(tmp_path / "b.nii")
    assert same_geometry(found, scan) and np.array_equal(array(found), array(labels))
    assert result.volumes[1] == pytest.approx((array(labels) == 1).sum() * 0.5 * 0.75 * 4)


def test_ct_with_negative_values_and_padding():
    def as_ct(picture, offset):
        values = array(picture) - offset
        values[:, :2] = -3024 + 2000 - offset
        return image(values)

    def with_offset(offset):
        return fused([(as_ct(scan, offset), labels) for scan, labels in ATLASES], as_ct(SCAN, offset)).labels

    assert dice(with_offset(2000), with_offset(0)) > 0.999 and dice(array(with_offset(2000))[:, 4:], TRUTH[:, 4:]) > 0.8


@pytest.mark.parametrize("name", ["Segmentation.seg.nrrd", "SegmentationOverlapping.seg.nrrd"])
def test_slicers_own_files_as_an_atlas(data, tmp_path, name):
    scan, path = data / "slicer_files/CTChest4.nrrd", data / "slicer_files" / name
    result = voted(scan, [(scan, path)], output=tmp_path / "out.seg.nrrd")
    theirs, ours = sitk.ReadImage(path), sitk.ReadImage(tmp_path / "out.seg.nrrd")
    layers = array(theirs).reshape(*array(ours).shape, -1)
    assert same_geometry(ours, sitk.ReadImage(scan)) and len(result.structures) == 6 + layers.shape[-1]
    for k in range(len(result.structures)):
        given, got = (
            {key.partition("_")[2]: f.GetMetaData(key) for key in f.GetMetaDataKeys() if key.startswith(f"Segment{k}_")}
            for f in (theirs, ours)
        )
        assert (got["Name"], got["Color"]) == (given["Name"], given["Color"]) and got["Tags"] in given["Tags"]
        alone = np.count_nonzero(layers, axis=-1) < 2
        expected = layers[..., int(given["Layer"])] == int(given["LabelValue"])
        assert np.array_equal((array(ours) == int(got["LabelValue"]))[alone], expected[alone])


def test_segment_names_from_an_old_slicer(tmp_path):
    path = write_segments(tmp_path / "a.seg.nrrd", [VALUES > 99], [("Oesophage", 0, 1)])
    path.write_bytes(path.read_bytes().replace(b"Oesophage", "Hémisphère".encode("latin-1")))
    voted(image(VALUES), [(image(VALUES), path)], output=tmp_path / "out.seg.nrrd")
    assert sitk.ReadImage(tmp_path / "out.seg.nrrd").GetMetaData("Segment0_Name") == "Hémisphère"


def test_the_brain_challenges_workbook_equals_its_csv(data):
    rows = list(openpyxl.load_workbook(data / "brain/label_names.xlsx", read_only=True).active.values)[1:]
    for suffix in (".csv", ".xlsx"):
        names = read_name_table(data / f"brain/label_names{suffix}").structures
        assert {v: s.name for v, s in names.items()} == {r[0]: " ".join(r[1].split()) for r in rows if r[0]}


def test_a_workbook_that_understates_its_rows_or_unpacks_to_too_much(tmp_path):
    book = openpyxl.Workbook()
    for row in (["label", "name"], [1, "a"], [2, "b"]):
        book.active.append(row)
    book.save(tmp_path / "whole.xlsx")
    with zipfile.ZipFile(tmp_path / "whole.xlsx") as whole, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as changed:
        for name in whole.namelist():
            changed.writestr(name, whole.read(name).replace(b"A1:B3", b"A1:B2"))
    assert list(read_name_table(tmp_path / "a.xlsx").structures) == [1, 2]
    with zipfile.ZipFile(tmp_path / "a.xlsx", "a", zipfile.ZIP_DEFLATED, compresslevel=1) as changed:
        changed.writestr("xl/sharedStrings2.xml", bytes(MOST_TABLE_BYTES))
    with refused("too large"):
        read_name_table(tmp_path / "a.xlsx")
