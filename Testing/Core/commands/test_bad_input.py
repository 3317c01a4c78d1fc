"""Bad input gets exit code 2 and a message, before any registration."""

import gzip
import struct

import numpy as np
import pytest
import SimpleITK as sitk

from atlasfusion.commands.main import main
from atlasfusion.pipeline import align
from support import array, image, registered_case, write_library


def change(path, how):
    sitk.WriteImage(image(how(array(path))), path)


def with_nan(values):
    values[7, 8, 9] = np.nan
    return values


def move(path):
    moved = sitk.ReadImage(path)
    moved.SetOrigin((0, 3, 0))
    sitk.WriteImage(moved, path)


def claim(path, size):
    data = bytearray(gzip.decompress(path.read_bytes()))
    data[42:48] = struct.pack("<3h", size, size, size)
    path.write_bytes(gzip.compress(data))


SCAN, IMAGE, LABELS = "scan.nii.gz", "library/images/a1.nii.gz", "library/labels/a1.nii.gz"
FAULTS = {
    "missing scan": (SCAN, lambda path: path.unlink(), "no such file"),
    "not an image": (SCAN, lambda path: path.write_text("hello"), "cannot be read"),
    "truncated gzip": (SCAN, lambda path: path.write_bytes(path.read_bytes()[:-900]), "cut short"),
    "truncated data": (
        IMAGE,
        lambda path: path.write_bytes(gzip.compress(gzip.decompress(path.read_bytes())[:-8])),
        "cut short",
    ),
    "header claims more": (SCAN, lambda path: claim(path, 1000), "cut short"),
    "header claims too much": (SCAN, lambda path: claim(path, 30000), "limit"),
    "NaN": (SCAN, lambda path: change(path, with_nan), "1 voxel(s) in the region to segment are NaN"),
    "blank scan": (SCAN, lambda path: change(path, np.zeros_like), "same value"),
    "2D scan": (SCAN, lambda path: change(path, lambda values: values[0]), "it is 2D"),
    "image without labels": (IMAGE, lambda path: (path.parents[1] / "labels" / path.name).unlink(), "has no labels"),
    "labels without image": (LABELS, lambda path: (path.parents[1] / "images" / path.name).unlink(), "no image"),
    "labels of another size": (
        LABELS,
        lambda path: change(path, lambda values: values[1:]),
        "18 x 16 x 13 voxels against 18 x 16 x 14",
    ),
    "labels elsewhere": (LABELS, move, "by up to 3 mm"),
    "fractional labels": (LABELS, lambda path: change(path, lambda values: values * 0.4), "not whole numbers"),
    "NaN labels": (LABELS, lambda path: change(path, lambda values: with_nan(values * 1.0)), "not whole numbers"),
    "negative labels": (LABELS, lambda path: change(path, lambda values: values.astype(np.int16) - 1), "from -1 to 2"),
    "empty atlas": (LABELS, lambda path: change(path, np.zeros_like), "nothing is labelled"),
    "output is a file": ("out", lambda path: path.write_text("mine"), "it is a file"),
}


@pytest.fixture
def refusal(tmp_path, monkeypatch, capsys):
    scan, _, atlases = registered_case(1, count=2)
    write_library(tmp_path / "library", atlases)
    sitk.WriteImage(scan, tmp_path / SCAN)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(align, "register", lambda *_: pytest.fail("registration started"))

    def run(*flags):
        before = sorted(tmp_path.rglob("*"))
        assert main(["segment", SCAN, "--atlases", "library", "--output", "out", "--quiet", *flags]) == 2
        assert sorted(tmp_path.rglob("*")) == before
        return capsys.readouterr().err

    return run


@pytest.mark.parametrize("fault", FAULTS)
def test_files(refusal, tmp_path, fault):
    name, spoil, cause = FAULTS[fault]
    spoil(tmp_path / name)
    message = refusal()
    assert f"{name}: " in message.replace("\\", "/") and cause in message and message.count(". ") >= 1


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--patch-radius", "0"], "patch-radius: got 0. Give a whole number from 1 to 10"),
        (["--alpha", "nan"], "alpha: got nan"),
        (["--threads", "-1"], "threads"),
        (["--atlases", "nowhere"], "nowhere: there is no such library"),
        (["--output", f"{SCAN}/out"], "cannot write"),
        (["--output", "out.nii.gz", "--posteriors"], "Give a folder"),
        (["--output", "out.png"], "only 2D"),
        (["--method", "staple", "--weight-maps"], "no weight maps"),
        (["--exclude", f"9={LABELS}"], "no such label"),
        (["--leave-out", "a7"], "a7: the library has no such atlas"),
        (["--mask", "none.nii.gz"], "none.nii.gz: there is no such file"),
    ],
)
def test_flags(refusal, flags, words):
    assert words in refusal(*flags)


def test_atlases_that_are_not_registered_after_all(refusal, tmp_path):
    move(tmp_path / SCAN)
    assert "said to be registered" in refusal("--registered")
