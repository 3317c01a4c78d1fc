import re

import numpy as np
import pytest
import SimpleITK as sitk

import atlasfusion
from atlasfusion.io.formats.segmentations import read_segmentation
from Core.io.dicom_samples import box, save, scan, seg, slices, structure_set
from support import array, ball, dice, image, same_geometry, write_segments

SHAPE = (16, 20, 30)
LEFT, RIGHT = ball(SHAPE, (8, 10, 8), 5), ball(SHAPE, (8, 10, 22), 4)
METHODS = pytest.mark.parametrize("method", ["shape", "vote", "staple"])


def term(code):
    return f"List~SCT^1^Structure~SCT^{code}^Meaning~^^~Regions~^^~^^"


def by_name(path):
    found = read_segmentation(path)
    return {structure.name: (found.layers == value).any(axis=0) for value, structure in found.structures.items()}


@METHODS
def test_segments_are_matched_by_terminology_then_name(tmp_path, method):
    inputs = [
        write_segments(
            tmp_path / "a.seg.nrrd", [LEFT + 2 * RIGHT], [("liver", 0, 1, term(7)), ("Spleen", 0, 2, term(85756007))]
        ),
        write_segments(
            tmp_path / "b.seg.nrrd", [2 * LEFT + RIGHT], [("spleen ", 0, 1, term(85756007)), ("Leber", 0, 2, term(7))]
        ),
        write_segments(tmp_path / "c.seg.nrrd", [5 * LEFT, 5 * RIGHT], [("Liver", 0, 5), ("SPLEEN", 1, 5)]),
    ]
    result = atlasfusion.combine(inputs, method=method, output=tmp_path / "out.seg.nrrd")
    assert np.array_equal(array(result.labels), LEFT + 2 * RIGHT) and array(result.confidence).min() == 1
    assert result.structures[1].terminology == term(7) and list(by_name(tmp_path / "out.seg.nrrd")) == [
        "liver",
        "Spleen",
    ]


def test_plain_label_maps_are_refused_where_the_named_files_disagree(tmp_path):
    inputs = [
        write_segments(tmp_path / "a.seg.nrrd", [LEFT + 2 * RIGHT], [("liver", 0, 1), ("spleen", 0, 2)]),
        write_segments(tmp_path / "b.seg.nrrd", [2 * LEFT + RIGHT], [("spleen", 0, 1), ("liver", 0, 2)]),
    ]
    with pytest.raises(atlasfusion.InputError, match=r"b\.seg\.nrrd.*cannot be matched"):
        atlasfusion.combine([*inputs, image(LEFT + 2 * RIGHT)])


@METHODS
def test_overlapping_segments_overlap_in_the_result(tmp_path, method):
    core = ball(SHAPE, (8, 10, 8), 2)
    inputs = [
        write_segments(
            tmp_path / f"{k}.seg.nrrd", [ball(SHAPE, (8, 10, 8), radius), core], [("organ", 0, 1), ("tumour", 1, 1)]
        )
        for k, radius in enumerate((4, 5, 5, 5, 6))
    ]
    atlasfusion.combine(inputs, method=method, output=tmp_path / "out.seg.nrrd")
    found = by_name(tmp_path / "out.seg.nrrd")
    assert np.array_equal(found["tumour"], core) and dice(found["organ"], LEFT) > 0.98
    with pytest.raises(atlasfusion.InputError, match="overlap"):
        atlasfusion.combine(inputs, output=tmp_path / "out.nii.gz")


def test_cropping_changes_nothing(tmp_path):
    maps, cropped = [ball(SHAPE, (8, 10, x), r) for x, r in ((12, 4), (14, 5), (15, 6))], []
    for k, labels in enumerate(maps):
        low, high = np.argwhere(labels).min(axis=0), np.argwhere(labels).max(axis=0) + 1
        part = labels[tuple(map(slice, low, high))]
        cropped.append(write_segments(tmp_path / f"{k}.seg.nrrd", [part], [("organ", 0, 1)], origin=low[::-1]))
    whole = atlasfusion.combine([image(labels) for labels in maps]).labels
    on_grid = sitk.Resample(atlasfusion.combine(cropped).labels, whole, interpolator=sitk.sitkNearestNeighbor)
    assert np.array_equal(array(on_grid), array(whole))
    referenced = atlasfusion.combine(cropped, reference=image(LEFT)).labels
    assert same_geometry(referenced, whole) and np.array_equal(array(referenced), array(whole))


def test_other_grids_vote_with_partial_volumes():
    fine = image(LEFT)
    shifted = image(LEFT)
    shifted.SetOrigin((0.375, 0, 0))
    result = atlasfusion.combine([fine, sitk.DICOMOrient(fine, "RAS"), shifted], method="vote")
    assert same_geometry(result.labels, fine) and np.array_equal(array(result.labels), LEFT)
    assert array(result.confidence).min() == pytest.approx(1 - 0.375 / 3, abs=1e-3)
    shifted.SetOrigin((0.05, 0, 0))  # as from a rounded header
    assert array(atlasfusion.combine([fine, shifted], method="vote").confidence).min() == 1


def test_the_table_measures_each_input():
    table = atlasfusion.combine([image(LEFT), image(LEFT), image(LEFT + RIGHT)], method="vote").tables["performance"]
    assert table.column("sensitivity") == [1, 1, 1]
    assert table.column("specificity")[2] == pytest.approx(1 - RIGHT.sum() / (LEFT == 0).sum(), abs=1e-6)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"weights": [1]}, "2 positive numbers"),
        ({"weights": [1, -1]}, "2 positive numbers"),
        ({"weights": [1, 2], "method": "staple"}, "STAPLE estimates its own"),
        ({"average": "median", "method": "vote"}, "averages no distances"),
    ],
)
def test_options_that_do_not_fit(keywords, words):
    with pytest.raises(atlasfusion.InputError, match=words):
        atlasfusion.combine([image(LEFT), image(LEFT)], **keywords)


def test_segmentations_of_different_places_are_refused():
    far = image(LEFT)
    far.SetOrigin((900, 0, 0))
    with pytest.raises(atlasfusion.InputError, match="somewhere else"):
        atlasfusion.combine([image(LEFT), far])


def test_slicers_own_files(data, tmp_path):
    plain, layered = (
        data / "slicer_files" / name for name in ("Segmentation.seg.nrrd", "SegmentationOverlapping.seg.nrrd")
    )
    atlasfusion.combine([layered, plain, layered], method="vote", output=tmp_path / "out.seg.nrrd")
    expected, found = by_name(layered), by_name(tmp_path / "out.seg.nrrd")
    assert len(found) == 8 and all(np.array_equal(found[name], expected[name]) for name in expected)


BOTH = LEFT + 2 * RIGHT
SHIFTED = np.roll(BOTH, 2, axis=1)


@pytest.mark.parametrize(
    ("inputs", "keywords", "words"),
    [
        ([BOTH, SHIFTED], {"method": "staple"}, r"STAPLE needs three.*Label 2 has 6\d% of their mean volume"),
        ([BOTH, SHIFTED], {"method": "vote", "weights": [1, 2]}, "the vote is a copy of it"),
        ([BOTH, 2 * LEFT + RIGHT], {}, "Left and right seem to be swapped"),
        ([BOTH, BOTH, 255 * LEFT], {}, "Label 255 in input_3 lies on Label 1 in input_1"),
        ([BOTH, BOTH, 0 * BOTH], {}, "input_3 is empty"),
        ([BOTH, LEFT, LEFT], {}, "The consensus lacks Label 2: too few"),
        ([LEFT, RIGHT], {}, "do not overlap at all.*The consensus lacks Label 1: the inputs put it in different"),
        ([LEFT, np.roll(LEFT, 7, axis=2)], {}, "much smaller than every input in Label 1"),
    ],
)
def test_an_evident_reason_for_an_absurd_consensus_is_named(inputs, keywords, words):
    result = atlasfusion.combine(list(map(image, inputs)), kernels="numpy", **keywords)
    assert re.search(words, " ".join(result.warnings))


def test_the_ties_of_a_vote_of_two_are_explained():
    result = atlasfusion.combine([image(BOTH), image(SHIFTED)], method="vote", kernels="numpy")
    assert not result.warnings and f"Those {(BOTH != SHIFTED).sum()} ties were settled by shape" in result.notes[-1]
    assert np.count_nonzero(array(result.labels)) == pytest.approx(np.count_nonzero(BOTH), rel=0.1)


def test_a_folder_of_structure_sets_and_seg_files(tmp_path):
    ct = scan(angles=(0.2, 0, 0.1))
    series = slices(ct)
    labels = np.zeros((9, 20, 24), np.uint8)
    labels[2:5, 2:10, 2:8] = 1
    for name, right in (("anna", 6), ("ben.dcm", 12)):
        save(structure_set(ct, {"Part 1": [box(2, 2, right, 10, z) for z in (2, 3, 4)]}, series), tmp_path / name)
    save(seg(series, labels), tmp_path / "model")
    on_scan = atlasfusion.combine(tmp_path, reference=ct, method="vote", kernels="numpy")
    assert np.array_equal(array(on_scan.labels), labels) and same_geometry(on_scan.labels, ct)
    alone = atlasfusion.combine(tmp_path, method="vote", kernels="numpy")
    assert np.array_equal(array(sitk.Resample(alone.labels, ct, interpolator=sitk.sitkNearestNeighbor)), labels)
