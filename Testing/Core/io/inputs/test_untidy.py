"""Libraries with one mask per structure or in Slicer's bundles, and folders that are no library."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st

import atlasfusion
from atlasfusion.io.formats import mrb
from atlasfusion.io.inputs.layouts import list_library
from atlasfusion.io.inputs.library import read_library
from atlasfusion.methods.library.add import add
from atlasfusion.methods.library.check import check
from atlasfusion.methods.library.for_panels import add_several
from Core.io import dicom_samples as dicom
from Core.io.samples import VALUES, oblique, refused, write_series
from support import image, write_library, write_segments

LIVER, SPLEEN = VALUES % 4 == 1, VALUES % 4 == 2
BOTH = (LIVER + 2 * SPLEEN).astype(np.uint8)


def save(folder, files, make=image):
    for name, values in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        sitk.WriteImage(make(values.astype(np.int16)), folder / name)
    return folder


@pytest.mark.parametrize(
    ("scan", "masks"),
    [
        ("images/{}.nii.gz", "labels/{}"),
        ("imagesTr/{}_0000.nii.gz", "labelsTr/{}"),
        ("images/{}.nii.gz", "masks/{}"),
        ("{}/ct.nii.gz", "{}/segmentations"),
        ("{}/img.nrrd", "{}/structures"),
        ("{}/IMAGES/CT.nii.gz", "{}/STRUCTURES"),
    ],
)
def test_one_mask_per_structure_equals_label_maps(tmp_path, scan, masks):
    maps = [(oblique(VALUES + np.int16(k)), oblique(BOTH)) for k in range(2)]
    for k, (liver, value) in enumerate([("liver", 1), ("Liver", 255)]):
        files = {f"{masks}/{liver}.nii.gz": LIVER * value, f"{masks}/spleen.nrrd": SPLEEN, scan: VALUES + k}
        save(tmp_path, {name.format(f"s{k}"): values for name, values in files.items()}, oblique)
    (tmp_path / "meta.csv").write_text("image_id;age\ns0;60\n")
    library = read_library(tmp_path)
    assert [structure.name for structure in library.structures.values()] == ["liver", "spleen"]
    assert [atlas.name for atlas in library.atlases] == ["s0", "s1"] and not library.warnings
    for atlas, expected in zip(library.atlases, read_library(maps).atlases, strict=True):
        assert np.array_equal(atlas.labels.array, expected.labels.array)


def test_an_absent_mask_is_warned_of_and_an_empty_one_is_out_of_view(tmp_path):
    for k in range(3):
        masks = {"liver": LIVER, "spleen": SPLEEN * (k > 0), "brain": LIVER * 0}
        save(tmp_path / f"s{k}", {"ct.nii": VALUES + k, **{f"segmentations/{n}.nii": m for n, m in masks.items()}})
    library = read_library(tmp_path)
    assert [structure.name for structure in library.structures.values()] == ["liver", "spleen"]
    assert not library.warnings and [atlas.untraced for atlas in library.atlases] == [{2}, set(), set()]
    (tmp_path / "s0/segmentations/spleen.nii").unlink()
    assert "3 atlases have spleen (2). The rest abstain" in read_library(tmp_path).warnings[0]


def test_masks_are_named_without_their_case(tmp_path):
    names = {"s1": ("s1_rib_1", "s1_spleen"), "s2": ("rib_1-s2", "spleen-s2"), "1": ("rib_1", "spleen")}
    for k, (case, (rib, spleen)) in enumerate(names.items()):
        save(tmp_path / case, {"ct.nii": VALUES + k, f"masks/{rib}.nii": LIVER, f"masks/{spleen}.nii": SPLEEN})
    assert [row[:3] for row in check(tmp_path).structures.rows] == [[1, "rib_1", 3], [2, "spleen", 3]]


def test_masks_that_are_not_picked_are_not_read(tmp_path):
    save(tmp_path, {"s/ct.nii": VALUES, "s/segmentations/liver.nii": LIVER, "s/segmentations/all.nii": BOTH})
    with refused("all.nii: it holds 2 values besides 0"):
        read_library(tmp_path)
    assert np.array_equal(read_library(tmp_path, structures=["Liver"]).atlases[0].labels.array, LIVER)


def test_folders_of_masks_beside_raters_and_in_a_table(tmp_path):
    save(tmp_path, {"images/1.nii": VALUES, "images/2.nii": VALUES + 1})
    save(tmp_path, {f"labels/{rater}/{scan}.nii": BOTH for rater in "12" for scan in "12"})
    save(tmp_path, {"labels/Bo/2/Label 1.nii": LIVER, "labels/Bo/2/Label 2.nii": SPLEEN})
    library = read_library(tmp_path, raters=True)
    assert {rater: list(own) for rater, own in library.tracings.items()} == {
        "1": ["1", "2"],
        "2": ["1", "2"],
        "Bo": ["2"],
    }
    (tmp_path / "atlases.csv").write_text("image,labels\nimages/2.nii,labels/Bo/2\n")
    assert np.array_equal(read_library(tmp_path / "atlases.csv").atlases[0].labels.array, BOTH)


def test_a_case_with_a_label_map_and_cases_that_are_incomplete(tmp_path):
    save(tmp_path, {"a/imaging.nii": VALUES, "a/segmentation.nii": BOTH, "b/imaging.nii": VALUES})
    save(tmp_path, {"c/t1.nii": VALUES, "c/t2.nii": VALUES, "c/c_seg.nii": BOTH})
    found = check(tmp_path)
    assert found.atlases.column("atlas") == ["a"]
    assert "has no labels" in found.problems[0] and "several scans (t1.nii, t2.nii)" in found.problems[1]


def test_adding_masks_to_a_library_of_masks(tmp_path):
    save(tmp_path, {"lib/images/a.nii": VALUES, "lib/labels/a/liver.nii": LIVER, "lib/labels/a/spleen.nii": SPLEEN})
    add(tmp_path / "lib", image(VALUES * 2), save(tmp_path / "new", {"SPLEEN.nii": SPLEEN}), name="b")
    assert np.array_equal(read_library(tmp_path / "lib").atlases[1].labels.array, 2 * SPLEEN)


def test_an_archive_with_each_clinics_spelling(tmp_path):
    lung, body = ([dicom.box(*corners, z) for z in range(2, 6)] for corners in ((4, 4, 10, 12), (1, 1, 20, 18)))
    cord = [dicom.box(14, 4, 16, 6, z) for z in range(9)]
    patients = [{"BODY": body, "Lung_L": lung, "Cord": cord}, {"LT LUNG": lung, "External": body}]
    for k, rois in enumerate(patients):
        series = dicom.slices(scan := dicom.scan(seed=k))
        dicom.save_all(series, tmp_path / f"tree/p{k}/ct")
        dicom.save(dicom.structure_set(scan, rois, series), tmp_path / f"tree/p{k}/RS1")
        dicom.save(dicom.structure_set(scan, rois, series), tmp_path / f"named/labels/p{k}.dcm")
        dicom.save_all(series, tmp_path / f"named/images/p{k}")
    for folder in ("tree", "named"):
        library = read_library(tmp_path / folder, structures=["left lung", "cord"])
        assert [structure.name for structure in library.structures.values()] == ["Lung_L", "Cord"]
        assert [(atlas.name, atlas.untraced) for atlas in library.atlases] == [("p0", set()), ("p1", {2})]
        assert [np.count_nonzero(atlas.labels.array == 1) for atlas in library.atlases] == [6 * 8 * 4] * 2


def test_nnunets_ignore_label_is_no_structure(tmp_path):
    ignored = VALUES % 4 == 3
    save(tmp_path, {"imagesTr/a_0000.nii": VALUES, "labelsTr/a.nii": BOTH + 3 * ignored})
    (tmp_path / "dataset.json").write_text(json.dumps({"labels": {"background": 0, "a": 1, "b": 2, "ignore": 3}}))
    add(tmp_path, image(VALUES * 2), image((BOTH + 3 * ignored).astype(np.uint8)), name="b")
    library = read_library(tmp_path)
    assert list(library.structures) == [1, 2]
    for atlas in library.atlases:
        assert np.array_equal(atlas.ignored.array, ignored)
        assert np.array_equal(atlas.labels.array[~ignored], BOTH[~ignored])


SCENE = """<?xml version="1.0" encoding="UTF-8"?><MRML>
<Volume id="V0" name="other" references="storage:S0;"/>
<Volume id="V1" name="scan" references="storage:S1;"/><VolumeArchetypeStorage id="S1" fileName="Data/é%20ct%253a.nrrd"/>
<Segmentation id="L" name="drawn" references="referenceImageGeometryRef:V1;storage:S2;"/>
<SegmentationStorage id="S2" fileName="Data/drawn.seg.nrrd"/>
<SceneView id="W"><Segmentation id="L2" name="copy"/></SceneView></MRML>"""


def bundle(folder, scene=SCENE, **changed):
    files = {
        "é ct%3a.nrrd": (save(folder / "parts", {"ct.nrrd": VALUES}) / "ct.nrrd").read_bytes(),
        "map.nrrd": (save(folder / "parts", {"map.nrrd": BOTH}) / "map.nrrd").read_bytes(),
        "drawn.seg.nrrd": write_segments(
            folder / "parts/a.nrrd", [BOTH], [("Liver", 0, 1), ("Spleen", 0, 2)]
        ).read_bytes(),
        "names.ctbl": "1 Liver 1 2 3 255\n2 Spleen 4 5 6 255\n",
        "../../../outside.txt": "never unpacked",
    }
    if "labels" in changed:
        files["drawn.seg.nrrd"] = changed["labels"]
    with zipfile.ZipFile(folder / "a.mrb", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a/a.mrml", scene)
        for name, content in files.items():
            archive.writestr(f"a/Data/{name}", content)
    return folder / "a.mrb"


LABEL_MAP = SCENE.replace(
    '<Segmentation id="L" name="drawn" references="referenceImageGeometryRef:V1;storage:S2;"/>',
    '<LabelMapVolume id="L" attributes="AssociatedNodeID:V1" references="display:D;storage:S2;"/>'
    '<LabelMapVolumeDisplay id="D" colorNodeID="C"/><ColorTable id="C" references="storage:S3;"/>'
    '<ColorTableStorage id="S3" fileName="Data/names.ctbl"/>',
).replace("drawn.seg.nrrd", "map.nrrd")


@pytest.mark.parametrize("scene", [SCENE, LABEL_MAP], ids=["segmentation", "label map"])
def test_a_bundle_is_an_atlas(tmp_path, scene):
    path = bundle(tmp_path, scene)
    assert add(tmp_path / "parts/new", path, path) == "a"
    for source in (tmp_path, path, tmp_path / "parts/new"):
        library = read_library(source)
        assert [structure.name for structure in library.structures.values()] == ["Liver", "Spleen"]
        assert np.array_equal(library.scans[0].values[0], VALUES)
        assert np.array_equal(library.atlases[0].labels.array, BOTH)


@pytest.mark.parametrize("encoding", ["utf-8", "cp437"])
def test_a_bundle_that_does_not_say_how_its_names_are_encoded(tmp_path, encoding):
    """Slicer writes UTF-8, and Windows' own zip program its old code page."""
    accent = "é".encode(encoding)
    with zipfile.ZipFile(bundle(tmp_path)) as source, zipfile.ZipFile(tmp_path / "b.mrb", "w") as copy:
        for name in source.namelist():
            copy.writestr(name.replace("é", "@" * len(accent)), source.read(name))
    data = (tmp_path / "b.mrb").read_bytes()
    (tmp_path / "b.mrb").write_bytes(data.replace(b"@" * len(accent) + b" ct", accent + b" ct"))
    assert np.array_equal(read_library(tmp_path / "b.mrb").scans[0].values[0], VALUES)


def test_a_panel_adds_to_a_library_that_has_only_an_empty_folder_of_images(tmp_path):
    save(tmp_path, {"scan.nrrd": VALUES, "drawn.nrrd": BOTH})
    (tmp_path / "new/images").mkdir(parents=True)
    atlas = ["a", str(tmp_path / "scan.nrrd"), str(tmp_path / "drawn.nrrd")]
    add_several(tmp_path / "new", [atlas], without=(), output=tmp_path, progress=lambda *_: None)
    assert np.array_equal(read_library(tmp_path / "new").atlases[0].labels.array, BOTH)


def test_a_bundle_that_slicer_wrote_is_read_to_its_nodes():
    with refused(r"scene.mrb: this Slicer bundle holds \d+ segmentations \('p1', "):
        read_library(Path(__file__).parents[3] / "Releases/0.2.0/scene.mrb")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("referenceImageGeometryRef:V1;", "", r"2 scans \('other', 'scan'\)"),
        ("storage:S2;", "storage:S2;transform:T;", "Harden the transform"),
        ("<Segmentation id", "<Model id", "holds no segmentation"),
        ("Data/drawn.seg.nrrd", "../../parts/a.nrrd", "lacks the file of 'drawn'"),
        ("Data/drawn.seg.nrrd", "Data/names.ctbl", "not stored as one NRRD"),
        ("<MRML>", '<!DOCTYPE a [<!ENTITY b "c">]><MRML>', "scene in this Slicer bundle is damaged"),
        ("</MRML>", "<a>" * 99 + "</a>" * 99 + "</MRML>", "scene in this Slicer bundle is damaged"),
    ],
)
def test_a_bundle_that_is_no_atlas(tmp_path, old, new, words):
    with refused(f"a.mrb: .*{words}"):
        read_library(bundle(tmp_path, SCENE.replace(old, new)))


def test_a_bundles_files_are_limited_and_stay_inside_it(tmp_path, monkeypatch):
    with refused(r"a.mrb \(its labels\): "):
        read_library(bundle(tmp_path, labels=b"not an image"))
    with refused("not stored as one NRRD"):
        read_library(bundle(tmp_path, labels=f"NRRD0004\ndata file: {tmp_path}/parts/a.nrrd\n\n"))
    monkeypatch.setattr(mrb, "MOST_UNPACKED_BYTES", 100)
    with refused("the limit is 100"):
        read_library(bundle(tmp_path))


@given(st.integers(0, 10**6), st.sampled_from([b"", b"\0", b"\xff", b"\xff" * 8]))
def test_a_damaged_bundle_is_read_right_or_refused(tmp_path_factory, place, damage):
    folder = tmp_path_factory.getbasetemp() / "damaged bundles"
    whole = (folder / "a.mrb" if folder.exists() else bundle(folder)).read_bytes()
    place %= len(whole)
    (folder / "b.mrb").write_bytes(whole[:place] + (damage and damage + whole[place + len(damage) :]))
    try:
        assert np.array_equal(read_library(folder / "b.mrb").atlases[0].labels.array, BOTH)
    except atlasfusion.InputError as error:
        assert "b.mrb" in str(error)


@pytest.mark.parametrize(
    ("chosen", "words"),
    [
        ("", "holds no atlases, only 1 .zip file, .*Give a library inside it: cases or study/library"),
        ("study", "only library/. Give a library inside it: library"),
        ("cases/s0", "only one case of a library. Give the folder above it"),
        ("scans", "only 2 images. Each scan needs its labels"),
        ("results", "it holds results"),
        ("series", "DICOM files of a scan, but no labels"),
        ("empty", "is empty"),
    ],
)
def test_a_wrong_folder_is_told_what_it_holds_and_what_to_choose(tmp_path, chosen, words):
    write_library(tmp_path / "study/library", [(image(VALUES), image(BOTH))])
    save(tmp_path, {"cases/s0/ct.nii": VALUES, "cases/s0/segmentations/liver.nii": LIVER})
    save(tmp_path, {"scans/a.nii": VALUES, "scans/b.nii": VALUES, "results/labels/a.nii": BOTH})
    write_series(tmp_path / "series", oblique())
    (tmp_path / "empty").mkdir()
    for name in ("results/run.json", "download.zip"):
        (tmp_path / name).touch()
    with refused(words):
        list_library(tmp_path / chosen)


def test_listing_imports_no_numerics():
    code = "import sys, atlasfusion.io.inputs.layouts; print({'numpy', 'SimpleITK', 'pydicom'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
