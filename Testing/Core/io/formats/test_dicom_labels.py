"""RT Structure Sets and DICOM SEG."""

import contextlib
import tracemalloc

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid

import atlasfusion
from atlasfusion.geometry.frame import Frame
from atlasfusion.geometry.polygons import filled
from atlasfusion.io.formats.dicom.codes import color_from_cielab
from atlasfusion.io.formats.images import load_image, read_image
from atlasfusion.io.formats.segmentations import read_segmentation
from Core.io.dicom_samples import box, item, save, save_all, scan, seg, slices, structure_set
from Core.io.samples import refused, voted
from support import array

SCAN = scan()
TURNED = scan(angles=(0.3, 2.0, -1))


def masks_of(path, image):
    found = read_segmentation(path, on=load_image(image).frame)
    return {s.name: (found.layers == value).any(axis=0) for value, s in found.structures.items()}


def drawn(tmp_path, contours, image=SCAN, on=None, **options):
    path = save(structure_set(image, {"A": contours}, **options), tmp_path / "rs")
    return masks_of(path, image if on is None else on)["A"]


def mask(*boxes, shape=(9, 20, 24)):
    """Each further box toggles its voxels."""
    result = np.zeros(shape, bool)
    for one in boxes:
        result[one] ^= True
    return result


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


def ball_contours(image, centre, radius, heights):
    """Of a ball in millimetres, cut at these z indices."""
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    (x, y, z), (dx, dy, dz) = image.TransformPhysicalPointToContinuousIndex(centre), image.GetSpacing()
    radii = {k: np.sqrt(radius**2 - ((k - z) * dz) ** 2) for k in heights if abs(k - z) * dz < radius}
    return [[(x + r * np.cos(a) / dx, y + r * np.sin(a) / dy, k) for a in angles] for k, r in radii.items()]


def ball(image, centre, radius):
    places = sitk.PhysicalPointSource(
        sitk.sitkVectorFloat64, image.GetSize(), image.GetOrigin(), image.GetSpacing(), image.GetDirection()
    )
    return np.linalg.norm(sitk.GetArrayFromImage(places) - centre, axis=-1) < radius


@given(st.integers(0, 10**6), st.integers(3, 12))
def test_a_polygon_holds_the_centres_from_which_a_ray_crosses_it_oddly(seed, corners):
    polygon = np.random.default_rng(seed).uniform(-3, 12, (2, corners))
    expected = np.zeros((8, 9), bool)
    rows, columns = np.indices(expected.shape)
    for (r0, c0), (r1, c1) in zip(polygon.T, np.roll(polygon.T, 1, axis=0), strict=True):
        expected ^= ((c0 > columns) != (c1 > columns)) & (rows < r0 + (columns - c0) * (r1 - r0) / (c1 - c0))
    assert np.array_equal(filled([polygon], expected.shape), expected)


@pytest.mark.parametrize("image", [SCAN, TURNED])
@pytest.mark.parametrize("kind", ["CLOSED_PLANAR", "CLOSEDPLANAR_XOR"])
def test_holes_islands_and_several_contours_on_a_slice(tmp_path, image, kind):
    contours = [box(6, 6, 8, 8, 2), box(2, 2, 14, 14, 2), box(4, 4, 11, 11, 2)[::-1], box(17, 3, 20, 5, 2)]
    s = np.s_
    expected = mask(s[2, 2:14, 2:14], s[2, 4:11, 4:11], s[2, 6:8, 6:8], s[2, 3:5, 17:20], s[4, 2:5, 2:5])
    assert np.array_equal(drawn(tmp_path, [*contours, box(2, 2, 5, 5, 4)], image, kind=kind), expected)


def test_a_keyhole(tmp_path):
    outer, inner = box(2, 2, 14, 14, 3), box(5, 5, 9, 9, 3)
    found = drawn(tmp_path, [[*outer, outer[0], inner[0], *inner[::-1]]])
    assert np.array_equal(found, mask(np.s_[3, 2:14, 2:14], np.s_[3, 5:9, 5:9]))


def test_contours_that_cross_or_repeat_are_joined_unless_they_are_exclusive(tmp_path):
    first, second = mask(np.s_[3, 2:9, 2:9]), mask(np.s_[3, 6:12, 6:12])
    contours = [box(2, 2, 9, 9, 3), box(6, 6, 12, 12, 3)]
    assert np.array_equal(drawn(tmp_path, [*contours, contours[0]]), first | second)
    assert np.array_equal(drawn(tmp_path, contours, kind="CLOSEDPLANAR_XOR"), first ^ second)


def test_contours_through_the_centres_of_the_outermost_pixels(tmp_path):
    rows, columns = np.indices((20, 24))
    diamond = abs(rows - 8) + abs(columns - 9) <= 4
    assert np.array_equal(drawn(tmp_path, [[(9, 4, 1), (13, 8, 1), (9, 12, 1), (5, 8, 1)]])[1], diamond)


@pytest.mark.parametrize(("start", "step"), [(0, 1), (0.5, 1), (0.3, 1), (0, 0.25), (0, 2), (1, 3), (0.2, 1.7)])
def test_planes_on_between_finer_and_coarser_than_the_slices(tmp_path, start, step):
    image = scan((30, 30, 34), (1, 1.2, 1), (0.2, 0.1, 0.4))
    centre = image.TransformContinuousIndexToPhysicalPoint((16.2, 14.4, 14.7))
    found = drawn(tmp_path, ball_contours(image, centre, 12, np.arange(start, 30, step)), image)
    truth = ball(image, centre, 12)
    assert dice(found, truth) > 0.97 and found.sum() == pytest.approx(truth.sum(), rel=0.03)


@pytest.mark.parametrize("angles", [(0, 0, 0), (0.02, 0, 0), (0.5, 0.3, 0.1), (np.pi / 2, 0, 0), (0, np.pi / 2, 0)])
def test_contours_of_another_series(tmp_path, angles):
    other, image = scan(spacing=(1, 1, 2), angles=angles), scan((30, 30, 34), (1, 1.2, 1))
    centre = image.TransformContinuousIndexToPhysicalPoint((16.2, 14.4, 14.7))
    found = drawn(tmp_path, ball_contours(other, centre, 12, range(-30, 30)), other, on=image)
    assert dice(found, ball(image, centre, 12)) > 0.97


def test_a_gap_stays_but_slices_that_a_person_skipped_regularly_are_filled(tmp_path):
    series = slices(SCAN)
    for planes, algorithm, expected in [
        ((0, 1, 3, 4, 7), "MANUAL", [0, 1, 3, 4, 7]),
        ((1, 3, 5), "MANUAL", [1, 3, 5]),
        ((1, 3, 5, 7), "AUTOMATIC", [1, 3, 5, 7]),
        ((1, 3, 5, 7), "MANUAL", [1, 2, 3, 4, 5, 6, 7]),
    ]:
        found = drawn(tmp_path, [box(2, 2, 6, 6, z) for z in planes], series=series, algorithm=algorithm)
        assert np.array_equal(found, mask(np.s_[expected, 2:6, 2:6]))
    assert "filled in: A" in read_segmentation(tmp_path / "rs", on=Frame.of(SCAN)).warnings[0]


def test_names_colours_codes_and_empty_structures(tmp_path):
    name = "=<b>Niere\\ü ../x"
    rois = {name: [box(2, 2, 9, 9, 1)], "Empty": [], "Inner": [box(3, 3, 5, 5, 1)], "Point": [[(1, 1, 1)]]}
    file = structure_set(SCAN, rois)
    file.ROIContourSequence[3].ContourSequence[0].ContourGeometricType = "POINT"
    left = item(CodeValue="7771000", CodingSchemeDesignator="SCT", CodeMeaning="Left")
    kidney = item(CodeValue="64033007", CodingSchemeDesignator="SCT", CodeMeaning="Kid~ney")
    kidney.SegmentedPropertyTypeModifierCodeSequence = [left]
    file.RTROIObservationsSequence[0].RTROIIdentificationCodeSequence = [kidney]
    found = read_segmentation(save(file, tmp_path / "rs"), on=Frame.of(SCAN))
    assert [s.name for s in found.structures.values()] == [name, "Empty", "Inner"]
    assert found.values == [1, 3] and list(found.empty) == [2] and found.overlaps()
    assert found.structures[1].color == (1, 0, 0.2)
    assert found.structures[1].terminology.split("~")[2:4] == ["SCT^64033007^Kid ney", "SCT^7771000^Left"]
    assert np.bincount(found.flat().ravel())[1:].tolist() == [45, 0, 4]
    assert list(read_segmentation(tmp_path / "rs", wanted=lambda s: s.name == "Inner").structures) == [3]


def test_contours_of_another_patient(tmp_path):
    with refused("lie outside the image"):
        drawn(tmp_path, [box(2, 2, 9, 9, 40)])
    series = load_image(save_all(slices(SCAN), tmp_path / "ct"))
    save(structure_set(SCAN, {"A": [box(2, 2, 9, 9, 4)], "Couch": [box(2, 15, 9, 30, 4)]}), tmp_path / "rs")
    space, beyond = read_segmentation(tmp_path / "rs", on=series.frame).warnings
    assert "another DICOM frame of reference" in space and "cut off there: Couch" in beyond


def test_a_structure_set_as_a_mask_and_as_an_atlas(tmp_path):
    path = save(structure_set(TURNED, {"A": [box(2, 3, 9, 7, z) for z in (1, 2)]}), tmp_path / "rs.dcm")
    everywhere = sitk.Cast(TURNED >= 0, sitk.sitkUInt8)
    expected = mask(np.s_[1:3, 3:7, 2:9])
    assert np.array_equal(array(voted(TURNED, [(TURNED, everywhere)], mask=path).labels), expected)
    assert np.array_equal(array(voted(TURNED, [(TURNED, path)]).labels), expected)
    with refused("RT Structure Set, not a scan"):
        read_image(path)


@pytest.mark.parametrize("kind", ["BINARY", "FRACTIONAL", "LABELMAP"])
@pytest.mark.parametrize("image", [scan((9, 5, 7)), scan((9, 5, 7), angles=(0.3, 2.0, -1))])
def test_a_seg_with_omitted_frames(tmp_path, kind, image):
    rng = np.random.default_rng(3)
    shares = rng.random((9, 5, 7, 2))
    shares[[0, 2, 4, 6, 8]] = 0
    if kind == "LABELMAP":
        shares[..., 1] *= shares[..., 0] < 0.5
    expected = shares >= 0.5
    path = save(seg(slices(image), shares if kind == "FRACTIONAL" else expected, kind), tmp_path / "seg")
    assert np.array_equal(np.stack(list(masks_of(path, image).values()), axis=-1), expected)
    alone = read_segmentation(path)
    assert np.array_equal((alone.layers == 2).any(axis=0)[::2].sum(), expected[..., 1].sum())
    assert alone.frame.voxel_volume == pytest.approx(4.5, rel=1e-4)
    assert alone.structures[2].name == "Part 2" and "~SCT^64033007^Kidney~" in alone.structures[2].terminology


def test_labels_of_a_tilted_and_uneven_series(tmp_path):
    heights = [0, 1, 2, 3, 5, 7, 9, 11, 13]
    series = slices(SCAN, [(0, z, z) for z in heights])
    image = save_all(series, tmp_path / "ct")
    labels = np.zeros((9, 20, 24), np.uint8)
    rois = {"Part 1": []}
    for k in (2, 3, 4, 5):
        labels[k, 10 - heights[k] : 14 - heights[k], 5:9] = 1
        rois["Part 1"].append(box(5, 10, 9, 14, heights[k]))
    save(seg(series, labels), tmp_path / "seg")
    save(structure_set(SCAN, rois, series, algorithm="AUTOMATIC"), tmp_path / "rs")
    for name in ("seg", "rs"):
        assert np.array_equal(
            masks_of(tmp_path / name, image)["Part 1"], mask(np.s_[2:8, 10:14, 5:9], shape=(14, 33, 24))
        )


@given(st.tuples(*[st.integers(0, 255)] * 3))
def test_colours_are_those_that_highdicom_encoded(rgb):
    from highdicom.color import CIELabColor

    assert np.allclose(np.array(color_from_cielab(CIELabColor.from_rgb(*rgb).value)) * 255, rgb, atol=1.01)


@pytest.fixture(scope="module")
def whole_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    series = slices(SCAN)
    contours = structure_set(SCAN, {name: [box(2, 2, 9, 9, z) for z in (1, 2)] for name in "AB"}, series)
    save(contours, folder / "explicit")
    for element in contours.iterall():
        element.is_undefined_length = element.VR == "SQ"
    contours.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    save(contours, folder / "implicit")
    save(seg(series, mask(np.s_[1:3, 2:9, 2:9])), folder / "seg")
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", ["explicit", "implicit", "seg"])
@settings(max_examples=25)
@given(share=st.floats(0.1, 0.999), zeros=st.booleans())
def test_a_copy_that_is_cut_short_loses_no_contour_silently(tmp_path_factory, whole_files, name, share, zeros):
    data = whole_files[name]
    path = tmp_path_factory.mktemp("cut") / "labels.dcm"
    path.write_bytes(data[: int(share * len(data))].ljust(len(data) * (zeros and name != "seg"), b"\0"))
    with contextlib.suppress(atlasfusion.InputError):
        assert [found.sum() for found in masks_of(path, SCAN).values()] == [98, 98]


@pytest.mark.parametrize("name", ["explicit", "implicit", "seg"])
@settings(max_examples=20)
@given(changes=st.lists(st.tuples(st.floats(0, 0.999), st.binary(min_size=1, max_size=4)), min_size=1, max_size=3))
def test_changed_bytes_give_labels_or_a_refusal_in_little_memory(tmp_path_factory, whole_files, name, changes):
    data = bytearray(whole_files[name])
    for share, change in changes:
        data[int(share * len(data)) : int(share * len(data)) + len(change)] = change
    path = tmp_path_factory.mktemp("changed") / "labels.dcm"
    path.write_bytes(data)
    tracemalloc.start()
    with contextlib.suppress(atlasfusion.InputError):
        masks_of(path, SCAN)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_endless_nesting_zeros_and_false_lengths_are_refused(tmp_path, whole_files):
    data = whole_files["implicit"]
    start = data[: data.index(b"\x06\x30\x39\x00")]
    opening = b"\x06\x30\x39\x00\xff\xff\xff\xff\xfe\xff\x00\xe0\xff\xff\xff\xff"
    tails = [opening * 50_000, opening[:8] + bytes(5_000_000), b"\x06\x30\x39\x00\xf0\xff\xff\xff"]
    for number, tail in enumerate(tails):
        (tmp_path / str(number)).write_bytes(start + tail)
        with refused("damaged.*RT Structure Set"):
            read_segmentation(tmp_path / str(number))


def test_the_chest_atlas_has_the_lungs_of_its_structure_set(data):
    labels = sitk.ReadImage(data / "chest/atlases/labels/LUNG1-002.nii.gz")
    found = masks_of(data / "dicom/LUNG1-002/rtstruct.dcm", labels)
    assert dice(found["Lung-Left"], array(labels) == 1) > 0.98 and dice(found["Lung-Right"], array(labels) == 2) > 0.98


def test_a_tumour_as_contours_and_as_a_seg(data):
    stored = read_segmentation(data / "dicom/LUNG1-002/seg.dcm")
    contours = read_segmentation(
        data / "dicom/LUNG1-002/rtstruct.dcm", on=stored.frame, wanted=lambda structure: structure.name == "GTV-1"
    )
    assert dice(contours.flat() > 0, stored.flat() > 0) > 0.99


def test_dcmqi_files_equal_their_twins(data):
    folder = data / "dicom/dcmqi"
    liver = sitk.ReadImage(folder / "liver_seg.nrrd")
    assert np.array_equal(*masks_of(folder / "liver.dcm", liver).values(), array(liver) > 0)
    twins = [sitk.ReadImage(folder / f"partial_overlaps-{number}.nrrd") for number in (1, 2, 3)]
    expected = [array(twin) == value for twin in twins for value in np.unique(array(twin))[1:]]
    found = masks_of(folder / "partial_overlaps.dcm", twins[0]).values()
    assert sorted(one.tobytes() for one in found) == sorted(one.tobytes() for one in expected)


def test_a_deflated_file_is_read_unless_it_unpacks_to_too_much(tmp_path, monkeypatch):
    file = structure_set(SCAN, {"Ä": [box(2, 2, 9, 9, 1)]})
    file.add_new(0x40010010, "OB", bytes(3_000_000))
    path = save(file, tmp_path / "rs", uid.DeflatedExplicitVRLittleEndian)
    assert masks_of(path, SCAN)["Ä"].sum() == 49
    monkeypatch.setattr("atlasfusion.io.formats.dicom.files.MOST_INFLATED_BYTES", 2_000_000)
    with refused("would unpack to over 2 MB"):
        read_segmentation(path)


def test_segments_go_by_their_descriptions_where_the_labels_do_not_tell(tmp_path):
    file = seg(slices(SCAN), np.stack([mask(np.s_[k, 2:9, 2:9]) for k in (1, 3, 5)], axis=-1))
    names = [("Lung", "Lung_L"), ("Lung", "Lung_R"), ("Neoplasm", "GTV")]
    for segment, (label, description) in zip(file.SegmentSequence, names, strict=True):
        segment.update({"SegmentLabel": label, "SegmentDescription": description})
    assert list(masks_of(save(file, tmp_path / "seg"), SCAN)) == ["Lung_L", "Lung_R", "Neoplasm"]
    contours = save(structure_set(SCAN, {"GTV": [box(2, 2, 9, 9, 5)]}), tmp_path / "rs")
    assert atlasfusion.evaluate(tmp_path / "seg", contours).table.rows[0][2:4] == ["GTV", 1]


def test_adding_structure_sets_to_a_library(tmp_path):
    rois = {"Lung_L": [box(2, 2, 9, 9, 1)], "GTV": [box(3, 3, 5, 5, 1)]}
    atlasfusion.library.add(tmp_path / "lib", SCAN, save(structure_set(SCAN, rois), tmp_path / "1"), name="a")
    rois = {"Body": [box(0, 0, 20, 18, 2)], "left lung": [box(2, 2, 8, 8, 2)]}
    atlasfusion.library.add(tmp_path / "lib", scan(seed=1), save(structure_set(SCAN, rois), tmp_path / "2"), name="b")
    for name, sizes in {"a": {"Lung_L": 49, "GTV": 4}, "b": {"Lung_L": 36}}.items():
        assert {k: own.sum() for k, own in masks_of(tmp_path / f"lib/labels/{name}.seg.nrrd", SCAN).items()} == sizes
