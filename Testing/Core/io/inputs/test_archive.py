import shutil

import numpy as np
from pydicom import uid

import atlasfusion
from atlasfusion.geometry.frame import Frame
from atlasfusion.io.formats.images import read_image
from atlasfusion.io.formats.segmentations import read_segmentation
from atlasfusion.io.inputs.archive import list_archive
from atlasfusion.io.inputs.scans import find_scans
from Core.io.dicom_samples import box, save, save_all, scan, seg, slices, structure_set
from Core.io.samples import voted
from support import array


def patient(seed, **fields):
    """The structure is as many voxels wide as the seed."""
    image = scan((3, 8, 9), seed=seed)
    series = slices(image, **fields)
    return series, structure_set(image, {"A": [box(1, 1, 1 + seed, 2, 1)]}, series)


def seeds(archive):
    """Of the atlases by name, each checked to have its own scan."""
    found = {}
    for atlas in archive.atlases:
        image = read_image(atlas.scan)
        found[atlas.name] = seed = np.count_nonzero(read_segmentation(atlas.labels, on=Frame.of(image)).layers)
        assert np.array_equal(array(image), array(scan((3, 8, 9), seed=seed)))
    return found


def test_pairs_follow_the_references_and_not_the_folders(tmp_path):
    (first, first_set), (second, second_set), (third, _) = map(patient, (1, 2, 3))
    save_all(first, tmp_path / "export/p1/study/ct")
    save_all(second[:1], tmp_path / "export/p2/part1")
    save_all(second[1:], tmp_path / "export/p2/part2")
    save(first_set, tmp_path / "export/p2/rs")
    save(first_set, tmp_path / "export/copy of rs")
    save(second_set, tmp_path / "export/p1/study/ct/rs.dcm")
    save_all(third, tmp_path / "export/p3", "a")
    pet = slices(scan((3, 8, 9), seed=9), FrameOfReferenceUID=third[0].FrameOfReferenceUID)
    save_all(pet, tmp_path / "export/p3", "b")
    labels = np.zeros((3, 8, 9), np.uint8)
    labels[1, 1, :3] = 1
    save(seg(third, labels), tmp_path / "export/p3/c")
    save(slices(scan(), SOPClassUID=uid.RTDoseStorage)[0], tmp_path / "export/p3/dose")
    archive = list_archive(tmp_path)
    assert seeds(archive) == {"p1": 1, "p2": 2, "p3": 3} and not archive.problems
    assert len(archive.warnings) == 1 and "1 series without labels" in archive.warnings[0]
    scans = [array(read_image(source.channels[0])).tobytes() for source in find_scans(tmp_path)]
    assert sorted(scans) == sorted(array(scan((3, 8, 9), seed=seed)).tobytes() for seed in (1, 2, 3, 9))


def test_all_in_one_folder(tmp_path):
    for seed in (1, 2):
        series, contours = patient(seed)
        save_all([*series, contours], tmp_path, f"{seed}_")
    assert seeds(list_archive(tmp_path)) == {"atlas_1": 1, "atlas_2": 2}
    assert len(find_scans(tmp_path)) == 2


def test_problems_and_names_tell_nothing_of_the_patient(tmp_path):
    for seed, folder in enumerate(["DOE_JANE", "DOE_JOHN", "case3", "case4"], 1):
        series, contours = patient(seed)
        place = tmp_path / folder / series[0].StudyInstanceUID
        save(contours, place / f"RS.{contours.SOPInstanceUID}.dcm")
        if seed != 2:
            save_all(series, place, "Doe^Jane")
    contours.SOPInstanceUID = uid.generate_uid()
    save(contours, tmp_path / "case4/second")
    archive = list_archive(tmp_path)
    assert seeds(archive) == {"atlas_1": 1, "case3": 3}
    orphan, several = archive.problems
    assert "DICOM file 5 of 14 by name: this RT Structure Set refers to a series that is not here" in orphan
    assert several.startswith("case4: 2 RT Structure Sets refer to this series")
    assert "doe" not in repr(archive).lower() and uid.PYDICOM_ROOT_UID not in repr(archive)


def test_a_missing_end_slice_a_copied_folder_and_a_damaged_set(tmp_path):
    series, contours = patient(1)
    save_all([contours, *series[:2]], tmp_path / "a")
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    (tmp_path / "cut").write_bytes((tmp_path / "a/IM0").read_bytes()[:701])
    archive = list_archive(tmp_path)
    assert [atlas.name for atlas in archive.atlases] == ["a"]
    assert archive.warnings == ["Atlas a lacks 1 of the images that its labels refer to."]
    assert len(archive.problems) == 1 and "cut: this RT Structure Set is damaged" in archive.problems[0]


def test_an_export_is_a_library_and_a_batch_as_it_is(tmp_path):
    for seed in (2, 3, 4):
        series, contours = patient(seed)
        save_all([*series, contours], tmp_path / "export", f"DOE_{seed}_")
    results = voted(tmp_path / "export", tmp_path / "export", output=tmp_path / "out")
    assert sorted(np.count_nonzero(array(result.labels)) for result in results.values()) == [2, 3, 4]
    assert atlasfusion.evaluate(tmp_path / "out", tmp_path / "export").table.column("jaccard") == [1, 1, 1]
    assert "DOE_" not in (tmp_path / "out/report.html").read_text("utf-8")
