"""A file that crashes its reader costs only itself; one in a format that is not read is named."""

import os
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest
import SimpleITK as sitk

from atlasfusion.io.formats import guard
from atlasfusion.io.formats.foreign import foreign_scans
from atlasfusion.io.formats.images import read_image
from atlasfusion.io.inputs.layouts import list_library
from atlasfusion.io.paths import image_files
from Core.io.samples import VALUES, oblique, refused, voted, write_series
from support import array


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("b.mha", b"NDims = 3", b"NDims = 4294967296"), ("b.nrrd", b"dimension: 3", b"dimension: " + b"?" * 3000)],
    ids=["MetaImage", "NRRD"],
)
def test_a_scan_that_crashes_itk_costs_only_itself(tmp_path, name, old, new):
    for sound in ("a.mha", "c.mha"):
        sitk.WriteImage(oblique(), tmp_path / sound)
    sitk.WriteImage(oblique(), damaged := tmp_path / name)
    damaged.write_bytes(damaged.read_bytes().replace(old, new))
    results = voted(tmp_path, [(oblique(), oblique(VALUES % 3))])
    assert list(results.failures) == [name] and len(results) == 2


def test_a_reader_that_ends_its_process():
    class Fatal(type(Path())):
        def __reduce__(self):
            return os._exit, (3,)

    with refused(r"a\.mha: its reader crashed"):
        guard.guarded(Path.exists, Fatal("a.mha"))
    assert guard.guarded(Path.exists, Path(__file__))


def test_the_worker_follows_the_callers_folder_and_outlives_its_thread(tmp_path, monkeypatch):
    sitk.WriteImage(oblique(), tmp_path / "a.mha")
    thread = threading.Thread(target=read_image, args=[tmp_path / "a.mha"])
    thread.start()
    thread.join()
    workers = psutil.Process().children()
    monkeypatch.chdir(tmp_path)
    assert np.array_equal(array(read_image("a.mha")), VALUES)
    assert psutil.Process().children() == workers


@pytest.mark.parametrize(
    ("name", "words"),
    [("a.PAR", "PAR/REC.*dcm2niix"), ("a+orig.HEAD", "AFNI"), ("a.nii.bz2", "Unpack"), ("a.npy", "NumPy")],
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, words):
    (tmp_path / name).write_bytes(b"voxels")
    with refused(words):
        read_image(tmp_path / name)


def test_companions_and_converted_scans_are_passed_over(tmp_path):
    for name in ("a.par", "a.rec", "a.nii", "a.jpg", "a.mat", "b.mif.gz", "notes.zip"):
        (tmp_path / name).touch()
    assert foreign_scans(tmp_path) == [tmp_path / "b.mif.gz"] and image_files(tmp_path) == [tmp_path / "a.nii"]


def test_a_preview_among_dicom_slices(tmp_path):
    write_series(tmp_path, oblique())
    (tmp_path / "preview.jpg").touch()
    assert np.array_equal(array(read_image(tmp_path)), VALUES)


def test_a_scan_that_cannot_be_read_is_named_among_the_batchs_failures(tmp_path):
    atlases = [(oblique(), oblique(VALUES % 3))]
    (tmp_path / "a.npy").touch()
    with refused("holds no scans.*NumPy"):
        voted(tmp_path, atlases)
    sitk.WriteImage(oblique(), tmp_path / "b.nii")
    (tmp_path / "c.PAR").touch()
    results = voted(tmp_path, atlases)
    assert len(results) == 1 and ["PAR/REC" in reason for reason in results.failures.values()] == [True]


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["images/a.mif", "labels/a.mif"], "MRtrix"),
        (["images/a.mhd", "images/a.raw", "labels/a.stl"], "mesh"),
        (["a.nii", "a_seg.npy"], "NumPy"),
        (["s1/ct.nii.bz2", "s1/seg.nii.bz2"], "Unpack"),
    ],
)
def test_a_library_in_a_format_that_is_not_read(tmp_path, names, words):
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert words in list_library(tmp_path).problems[0]


def test_an_atlas_that_cannot_be_read_is_named_beside_those_that_can(tmp_path):
    for name in ("a.nii", "a_seg.nii", "b.mif", "b_seg.mif", "notes.zip"):
        (tmp_path / name).touch()
    listing = list_library(tmp_path)
    assert not listing.problems and ["MRtrix" in warning for warning in listing.warnings] == [True, True]
