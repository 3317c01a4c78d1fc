import highdicom
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from hypothesis import example, given, settings
from hypothesis import strategies as st

from atlasfusion.data.structure import Structure
from atlasfusion.geometry.frame import Frame
from atlasfusion.io.formats.images import read_image
from atlasfusion.io.formats.segmentations import read_segmentation
from Core.io.outputs.exports.exporting import (
    PATIENT,
    SHAPE,
    THREE,
    by_highdicom,
    by_plastimatch,
    by_winding,
    exported,
    faults,
    label_maps,
    named,
    nested_rings,
    voxel_centres,
    write_dicom,
)
from Core.io.samples import oblique, refused
from support import ball, image

BALL = ball(SHAPE, (2, 3, 3), 2)
LEFT_KIDNEY = (
    "List~SCT^123037004^Anatomical Structure~SCT^64033007^Kidney~SCT^7771000^Left"
    "~Regions~SCT^12345678901234567^Long code~SCT^24028007^Right"
)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return write_dicom(tmp_path_factory.mktemp("scan") / "ct", oblique(BALL))


def both(labels, folder, scan, structures=THREE):
    return [exported(kind, labels, folder, scan, structures)[0] for kind in ("rtstruct", "seg")]


def assert_both_hold(values, files, scan, like):
    contours, segments = by_winding(files[0], scan, like), by_highdicom(files[1], scan)
    for number, value in enumerate(THREE):
        assert np.array_equal(contours[value], values == value)
        assert np.array_equal(segments[..., number], values == value)


@settings(max_examples=20)
@given(values=label_maps)
@example(values=np.zeros(SHAPE, np.uint16))
@example(values=np.indices(SHAPE).sum(axis=0).astype(np.uint16) % 2)
def test_any_label_map_survives(tmp_path, scan, values):
    labels = oblique(values)
    files = both(labels, tmp_path, scan)
    assert_both_hold(values, files, scan, labels)
    for file in files:
        read = read_segmentation(file, on=Frame.of(labels))
        found = {structure.name: (read.layers == value).any(axis=0) for value, structure in read.structures.items()}
        for value in THREE:
            assert np.array_equal(found.get(f"Label {value}", np.zeros(SHAPE)), values == value)


@settings(max_examples=5)
@given(values=label_maps)
def test_plastimatch_reads_any_label_map_back(tmp_path, scan, values):
    values[0, 0, :3] = list(THREE)
    masks = by_plastimatch(exported("rtstruct", oblique(values), tmp_path, scan)[0], oblique(values), tmp_path)
    assert all(np.array_equal(masks[f"Label {value}"], values == value) for value in THREE)


@pytest.mark.parametrize("enhanced", [False, True], ids=["series", "enhanced"])
@pytest.mark.parametrize("place", [image, oblique], ids=["axial", "oblique"])
def test_other_programs_read_nested_rings_and_find_no_fault(tmp_path, place, enhanced):
    values = nested_rings()
    labels = place(values)
    scan = write_dicom(tmp_path / "scan", labels, enhanced=enhanced)
    files = both(labels, tmp_path, scan)
    assert_both_hold(values, files, scan, labels)
    volume = highdicom.seg.segread(files[1]).get_volume(combine_segments=True)
    points = volume.map_indices_to_reference(np.argwhere(volume.array == 2))
    assert [labels[labels.TransformPhysicalPointToIndex(point)] for point in points] == [2] * (values == 2).sum()
    masks = by_plastimatch(files[0], labels, tmp_path)
    assert all(np.array_equal(masks[f"Label {value}"], values == value) for value in THREE)
    assert faults(files[0]) == faults(files[1]) == []


def test_work_on_a_resampled_grid_goes_back_onto_the_slices_as_they_were_scanned(tmp_path):
    """The gantry is tilted by 20 degrees, and the gaps grow from 1 to 2 mm."""
    like = image(np.random.default_rng(0).integers(0, 99, (24, 48, 40)).astype(np.int16))
    cosine, sine = np.cos(np.radians(20)), np.sin(np.radians(20))
    like.SetDirection((1, 0, 0, 0, cosine, -sine, 0, sine, cosine))
    positions = np.outer(np.cumsum([0] + [1] * 12 + [2] * 11), (0, 0, 1))
    scan = write_dicom(tmp_path / "scan", like, positions=positions)

    def in_ball(points):
        return np.linalg.norm(points - (20, 22, 25), axis=-1) < 12

    work = read_image(scan)
    files = both(image(in_ball(voxel_centres(work)).astype(np.uint8), like=work), tmp_path, scan)
    truth = in_ball(voxel_centres(like)[0] + positions[:, None, None])
    for found in (by_winding(files[0], scan, like)[1], by_highdicom(files[1], scan)[..., 0]):
        assert 2 * (found & truth).sum() / (found.sum() + truth.sum()) > 0.97
    assert faults(files[0]) == faults(files[1]) == []


def test_they_are_new_unapproved_series_of_the_scans_own_patient(tmp_path, scan):
    slices = [pydicom.dcmread(file) for file in scan.iterdir()]
    written = [pydicom.dcmread(file) for folder in "ab" for file in both(oblique(BALL), tmp_path / folder, scan)]
    for one in written:
        for keyword in (*PATIENT, "StudyInstanceUID", "FrameOfReferenceUID"):
            assert one[keyword].value == slices[0][keyword].value
        assert one.SeriesDescription == "AtlasFusion, automatic, unapproved"
    assert len({uid for one in (*written, slices[0]) for uid in (one.SOPInstanceUID, one.SeriesInstanceUID)}) == 10

    contours, segments = written[:2]
    assert contours.ApprovalStatus == segments.ContentLabel == "UNAPPROVED"
    assert {roi.ROIGenerationAlgorithm for roi in contours.StructureSetROISequence} == {"AUTOMATIC"}
    assert {segment.SegmentAlgorithmType for segment in segments.SegmentSequence} == {"AUTOMATIC"}
    first = contours.ReferencedFrameOfReferenceSequence[0].RTReferencedStudySequence[0].RTReferencedSeriesSequence[0]
    second = segments.ReferencedSeriesSequence[0]
    assert first.SeriesInstanceUID == second.SeriesInstanceUID == slices[0].SeriesInstanceUID
    for images in (first.ContourImageSequence, second.ReferencedInstanceSequence):
        assert sorted(one.ReferencedSOPInstanceUID for one in images) == sorted(one.SOPInstanceUID for one in slices)


def test_colours_and_codes(tmp_path, scan):
    structures = {1: Structure("Kidney", (1, 0.4, 0.2), LEFT_KIDNEY), 2: Structure("Other", (0, 0, 0), "a~b^c~~~~~")}
    files = both(oblique(BALL), tmp_path, scan, structures)
    contours, segments = map(pydicom.dcmread, files)
    kidney, other = segments.SegmentSequence
    assert contours.ROIContourSequence[0].ROIDisplayColor == [255, 102, 51]
    assert highdicom.color.CIELabColor.from_dicom_value(kidney.RecommendedDisplayCIELabValue).to_rgb() == (255, 102, 51)
    observation = contours.RTROIObservationsSequence[0]
    for (kind,) in (kidney.SegmentedPropertyTypeCodeSequence, observation.RTROIIdentificationCodeSequence):
        assert (kind.CodingSchemeDesignator, kind.CodeValue, kind.CodeMeaning) == ("SCT", "64033007", "Kidney")
        assert kind.SegmentedPropertyTypeModifierCodeSequence[0].CodeMeaning == "Left"
    assert kidney.AnatomicRegionSequence[0].LongCodeValue == "12345678901234567"
    assert other.SegmentedPropertyTypeCodeSequence[0].CodeMeaning == "Tissue"
    assert faults(files[0]) == faults(files[1]) == []


def test_layers_overlap(tmp_path, scan):
    second = ball(SHAPE, (2, 3, 5), 2)
    labels = sitk.Compose([oblique(BALL), oblique(2 * second)])
    files = both(labels, tmp_path, scan)
    assert np.array_equal(np.moveaxis(by_highdicom(files[1], scan), -1, 0), [BALL, second, 0 * BALL])
    assert np.array_equal(list(by_winding(files[0], scan, oblique(BALL)).values()), [BALL, second, 0 * BALL])
    assert pydicom.dcmread(files[1]).SegmentsOverlap == "YES"
    assert pydicom.dcmread(exported("seg", oblique(BALL), tmp_path, scan)[0]).SegmentsOverlap == "NO"


@pytest.mark.parametrize("values", [BALL, 0 * BALL], ids=["labelled", "empty"])
def test_they_are_valid_where_the_scan_lacks_type_2_attributes(tmp_path, values):
    scan = write_dicom(tmp_path / "scan", oblique(BALL), patient={})
    assert [faults(file) for file in both(oblique(values), tmp_path, scan)] == [[], []]


def test_values_that_break_the_standard_still_match_the_scan_and_are_not_quoted_in_warnings(tmp_path, recwarn):
    odd = {"StudyDate": "2020-03-04", "PatientSex": "female", "AccessionNumber": "9" * 20, "PatientID": "a\\b"}
    scan = write_dicom(tmp_path / "scan", oblique(BALL), patient={**PATIENT, **odd})
    for number, file in enumerate(scan.iterdir()):
        header = pydicom.dcmread(file)
        header.update({"SOPInstanceUID": f"1.02.{number}", "SeriesInstanceUID": "1.03", "FrameOfReferenceUID": "1.04"})
        header.save_as(file)
    recwarn.clear()
    files = both(oblique(BALL), tmp_path, scan)
    assert not recwarn.list
    assert_both_hold(BALL, files, scan, oblique(BALL))
    for written in map(pydicom.dcmread, files):
        assert all(written[keyword].value == header[keyword].value for keyword in odd)


def test_a_seg_lies_on_lossy_slices_whose_orientation_is_rounded_in_different_ways(tmp_path):
    scan = write_dicom(tmp_path / "scan", oblique(BALL))
    for number, file in enumerate(scan.iterdir()):
        header = pydicom.dcmread(file)
        header.ImageOrientationPatient = [f"{cosine:.{4 + number}f}" for cosine in header.ImageOrientationPatient]
        header.update({"LossyImageCompression": "01", "LossyImageCompressionRatio": 8})
        header.LossyImageCompressionMethod = "ISO_10918_1"
        del header.SliceThickness
        header.save_as(file)
    labels = image(BALL, like=read_image(scan))
    (file,) = exported("seg", labels, tmp_path, scan, named("Ball"))
    assert np.array_equal(by_highdicom(file, scan)[..., 0], BALL)
    assert np.array_equal(read_segmentation(file, on=Frame.of(labels)).layers[0], BALL)
    assert pydicom.dcmread(file).LossyImageCompressionRatio == 8 and faults(file) == []


def test_a_seg_without_segments_is_refused(tmp_path, scan):
    with refused("at least one segment"):
        exported("seg", oblique(0 * BALL), tmp_path, scan, {})


def test_a_patients_name_survives_another_character_set(tmp_path):
    patient = {**PATIENT, "PatientName": "Иванов^Пётр"}
    scan = write_dicom(tmp_path / "scan", oblique(BALL), patient=patient, character_set="ISO_IR 144")
    assert {str(pydicom.dcmread(file).PatientName) for file in both(oblique(BALL), tmp_path, scan)} == {"Иванов^Пётр"}


@settings(max_examples=12)
@given(names=st.lists(st.text(st.characters(), max_size=80) | st.text("aA/\\ ", max_size=2), min_size=1, max_size=4))
@example(names=["x" * 2000, "x" * 2001, "肺" * 64, "\ud800\0\n\x1b", "a\\b", "a/b"])
def test_any_name_stays_one_valid_text(tmp_path, scan, names):
    files = both(oblique(BALL), tmp_path, scan, named(*names))
    written = [roi.ROIName for roi in pydicom.dcmread(files[0]).StructureSetROISequence]
    assert written == [segment.SegmentLabel for segment in pydicom.dcmread(files[1]).SegmentSequence]
    assert all(isinstance(name, str) and 0 < len(name.encode()) <= 64 for name in written)
    assert len({name.casefold() for name in written}) == len(names)
    assert faults(files[0]) == faults(files[1]) == []


def test_a_name_changes_only_where_it_must_and_is_then_kept_in_the_description(tmp_path, scan):
    names = ["Lung\\L", "Lung/L", "左肺 <b>", "y" * 70]
    (file,) = exported("rtstruct", oblique(BALL), tmp_path, scan, named(*names))
    rois = pydicom.dcmread(file).StructureSetROISequence
    assert [roi.ROIName for roi in rois] == ["Lung/L_1", "Lung/L", "左肺 <b>", "y" * 64]
    assert [roi.get("ROIDescription") for roi in rois] == [names[0], None, None, names[3]]


def test_a_contour_may_be_longer_than_64_kilobytes(tmp_path):
    values = np.ones((2, 70, 70), np.uint8)
    values[:, 1:-1:2, 1:-1:2] = 0
    labels = oblique(values)
    (file,) = exported("rtstruct", labels, tmp_path, write_dicom(tmp_path / "scan", labels), named("Sieve"))
    assert pydicom.dcmread(file).ROIContourSequence[0].ContourSequence[0].NumberOfContourPoints > 4000
    assert np.array_equal(by_plastimatch(file, labels, tmp_path)["Sieve"], values)


def test_labels_that_lie_beside_the_scan_are_refused(tmp_path):
    labels = oblique(BALL)
    scan = write_dicom(tmp_path / "scan", labels, positions=voxel_centres(labels)[:, 0, 0] + 50)
    with refused("'Label 1' does not lie within it. Give the series that was segmented"):
        exported("seg", labels, tmp_path / "out", scan)
    assert not (tmp_path / "out").exists()
