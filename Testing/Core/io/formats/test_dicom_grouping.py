"""Which slices make a scan: acquisitions are not interleaved, and one acquisition is not torn apart."""

import numpy as np
import pytest
from pydicom import uid
from scipy import ndimage

from atlasfusion.io.formats.dicom.series import source_slices
from atlasfusion.io.formats.dicom.write import read_source
from atlasfusion.io.formats.images import load_image, read_image
from atlasfusion.io.inputs.archive import list_archive
from atlasfusion.io.inputs.scans import find_scans, is_one_scan
from Core.io.dicom_samples import box, enhanced, item, save, save_all, scan, slices, structure_set
from Core.io.samples import refused
from support import array, image, same_geometry

GRID = scan((24, 20, 22), spacing=(1, 1, 1), angles=(0.2, 0, 0.1))
VALUES = (1000 + 3000 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(24, 20, 22)), 2)).astype(np.int16)
BODY, MOVED = image(VALUES, like=GRID), image(np.roll(VALUES, 4, axis=1), like=GRID)
SERIES = {name: uid.generate_uid() for name in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID")}


def files(volume=BODY, part=slice(None), **fields):
    """Some slices of the one series. A field that is a function is given the slice's index."""
    found = slices(volume, **SERIES)
    for k, file in enumerate(found):
        file.update({name: value(k) if callable(value) else value for name, value in fields.items()})
    return found[part]


def numbered(*passes):
    found = [file for own in passes for file in own]
    for number, file in enumerate(found, 1):
        file.InstanceNumber = number
    return found


def assert_is(loaded, expected, warning="", note=""):
    found, frame = loaded.image, loaded.frame
    assert np.array_equal(array(found), array(expected)) and same_geometry(found, expected)
    assert warning in frame.warning and bool(warning) == bool(frame.warning)
    assert note in frame.note and bool(note) == bool(frame.note)


def own_uid(k):
    return f"1.2.3.{k + 1}"


EVEN, ODD = slice(0, None, 2), slice(1, None, 2)
ONE_VOLUME = {
    "a number for each slice": lambda: files(AcquisitionNumber=lambda k: k + 1),
    "a number for each slab": lambda: files(AcquisitionNumber=lambda k: 9 - k // 5),
    "slabs in any order": lambda: files(AcquisitionNumber=lambda k: (2, 1, 3)[k // 8]),
    "a kernel for each slab": lambda: files(ConvolutionKernel=lambda k: "AB"[k // 12]),
    "an echo time that wavers": lambda: files(EchoTime=lambda k: 1.51 + k % 2 / 100),
    "gated": lambda: files(TriggerTime=lambda k: 100 * (k % 3)),
    "two packages": lambda: files(AcquisitionNumber=lambda k: k % 2, AcquisitionTime=lambda k: f"10{k % 2}500"),
    "three packages": lambda: files(AcquisitionNumber=lambda k: k % 3),
    "packages of no stated thickness": lambda: files(AcquisitionNumber=lambda k: k % 2, SliceThickness=None),
    "thick packages": lambda: files(AcquisitionNumber=lambda k: k % 2, SliceThickness=2, SpacingBetweenSlices=1),
    "even slices first": lambda: numbered(files(part=EVEN), files(part=ODD)),
    "shuffled": lambda: files(InstanceNumber=lambda k: 7 * k % 24, AcquisitionTime=lambda k: f"1015{11 * k % 24:02}"),
    "a series for each slice": lambda: files(SeriesInstanceUID=own_uid, SeriesNumber=lambda k: k),
    "a series for each slab": lambda: files(SeriesInstanceUID=lambda k: own_uid(k // 8)),
    "all UIDs for each slice": lambda: files(**dict.fromkeys(SERIES, own_uid)),
}


@pytest.mark.parametrize("kind", ONE_VOLUME)
def test_one_acquisition_is_not_torn_apart(tmp_path, kind):
    assert_is(load_image(save_all(ONE_VOLUME[kind](), tmp_path)), BODY)
    assert is_one_scan(tmp_path)


@pytest.mark.parametrize("second", [{"AcquisitionNumber": 2}, {"SeriesInstanceUID": "1.2.3"}])
def test_slabs_that_overlap_are_joined(tmp_path, second):
    slabs = numbered(files(part=slice(13), AcquisitionNumber=1), files(part=slice(11, None), **second))
    assert_is(load_image(save_all(slabs, tmp_path)), BODY, note="2 DICOM slice(s) were left out")


@pytest.mark.parametrize("part", [ODD, slice(7, 19, 2), slice(None, None, -2), slice(6, 18, 2)])
@pytest.mark.parametrize("thickness", [None, 1, 2])
def test_of_two_passes_the_first_is_used(tmp_path, part, thickness):
    first = files(part=EVEN, AcquisitionNumber=1, SliceThickness=thickness)
    save_all(numbered(first, files(MOVED, part, AcquisitionNumber=2, SliceThickness=thickness)), tmp_path)
    assert_is(load_image(tmp_path), BODY[:, :, ::2], warning="2 acquisitions")
    assert [one.dataset.SOPInstanceUID for one in source_slices(tmp_path)] == [one.SOPInstanceUID for one in first]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"AcquisitionTime": "101500"}, {"AcquisitionTime": "101900"}),
        ({"AcquisitionNumber": lambda k: k}, {"AcquisitionNumber": lambda k: 100 + k}),
        ({"AcquisitionNumber": lambda k: k // 8}, {"AcquisitionNumber": lambda k: 3 + k // 8}),
        ({}, {}),
    ],
)
def test_two_passes_are_told_by_time_or_order_too(tmp_path, first, second):
    save_all(numbered(files(part=EVEN, **first), files(MOVED, ODD, **second)), tmp_path)
    assert_is(load_image(tmp_path), BODY[:, :, ::2], warning="2 acquisitions")


def test_the_slices_that_watch_for_the_contrast_agent_are_left_out(tmp_path):
    watching = [file for number in (1, 2, 3) for file in files(MOVED, slice(9, 10), AcquisitionNumber=number)]
    save_all(numbered(watching, files(AcquisitionNumber=4)), tmp_path)
    assert np.array_equal(array(read_image(tmp_path)), VALUES)


@pytest.mark.parametrize(
    ("field", "values", "words"),
    [
        ("EchoTime", (10, 90), "several echoes"),
        ("DiffusionBValue", (0, 800), "several b-values"),
        ("TriggerTime", (0, 350), "cardiac or respiratory phases"),
        ("TemporalPositionIdentifier", (1, 2), "several time points"),
        ("ImageType", (["DERIVED", "PRIMARY", "W"], ["DERIVED", "PRIMARY", "F"]), "kinds of image"),
        ("AcquisitionNumber", (1, 2), "2 slices lie in one place throughout, as of several acquisitions"),
    ],
)
def test_volumes_that_only_the_user_can_choose_between_are_refused(tmp_path, field, values, words):
    save_all(numbered(*(files(**{field: value}) for value in values)), tmp_path)
    with refused(words):
        read_image(tmp_path)


def test_echoes_are_not_interleaved(tmp_path):
    with refused("several echoes"):
        read_image(save_all(files(EchoTime=lambda k: (10, 90)[k % 2]), tmp_path))


def test_phase_images_and_an_unmarked_localizer_are_left_out(tmp_path):
    phase = files(MOVED, ImageType=["ORIGINAL", "PRIMARY", "P"])
    localizer = files(MOVED, slice(1), ImageOrientationPatient=[0, 1, 0, 0, 0, -1])
    save_all(numbered(localizer, phase, files(ImageType=["ORIGINAL", "PRIMARY", "M"])), tmp_path)
    assert_is(load_image(tmp_path), BODY, note="25 localizer, projection or non-magnitude")


def test_two_passes_in_one_enhanced_file(tmp_path):
    mixed = VALUES.copy()
    mixed[ODD] = array(MOVED)[ODD]
    file = enhanced(image(mixed, like=GRID), list(range(24)))
    for k, frame in enumerate(file.PerFrameFunctionalGroupsSequence):
        frame.FrameContentSequence = [item(FrameAcquisitionNumber=k % 2)]
    assert_is(load_image(save(file, tmp_path / "a.dcm")), BODY[:, :, ::2], warning="2 acquisitions")


def test_a_series_with_a_folder_and_a_uid_for_each_slab_is_one_scan_and_one_atlas(tmp_path):
    series = files(SeriesInstanceUID=lambda k: own_uid(k // 8))
    for k, file in enumerate(series):
        save(file, tmp_path / f"p1/{k // 8}/{k}")
    save(structure_set(BODY, {"A": [box(1, 1, 4, 4, 20)]}, series), tmp_path / "p1/rs")
    (source,), (atlas,) = find_scans(tmp_path), list_archive(tmp_path).atlases
    assert_is(load_image(source.channels[0]), BODY)
    assert_is(load_image(atlas.scan), BODY)
    with refused("an export can refer to only one"):
        read_source(atlas.scan)


@pytest.mark.parametrize(
    ("first", "second", "other"),
    [
        (EVEN, ODD, {"PatientID": "4712"}),
        (EVEN, ODD, {"SeriesNumber": 3}),
        (EVEN, ODD, {"SeriesInstanceUID": "1.2.3"}),
        (slice(8), slice(16, None), {"SeriesInstanceUID": "1.2.3"}),
        (slice(12), slice(12, None), {"SeriesInstanceUID": "1.2.3", "EchoTime": 90}),
        (slice(12), slice(12, None), {"SeriesInstanceUID": "1.2.3", "PatientID": "4712"}),
    ],
)
def test_different_scans_stay_apart_even_under_one_uid(tmp_path, first, second, other):
    save_all(files(part=first) + files(MOVED, second, **other), tmp_path)
    found = [array(read_image(source.channels[0])).tobytes() for source in find_scans(tmp_path)]
    assert sorted(found) == sorted([VALUES[first].tobytes(), array(MOVED)[second].tobytes()])
