"""A cache that is damaged, full or unwritable costs time, and nothing else."""

import errno
import os

import numpy as np
import pytest

import atlasfusion
from atlasfusion.io.formats.models import load_model
from atlasfusion.io.preparations import load_preparation
from atlasfusion.runtime.jit import kernel
from support import array, registered_case

SCAN, _, ATLASES = registered_case(4, count=3, shape=(32, 32), labels=2)
CACHED = {"atlases": ATLASES, "prepared": "template", "correction": "learned", "effort": "low", "threads": 1}


def plus(number):
    return number + 0x12345678


def as_folder(path):
    path.unlink()
    path.mkdir()


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-40]),
    "zeros": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "other code": lambda path: path.write_bytes(path.read_bytes().replace(b"\x78\x56\x34\x12", b"\x00\x56\x34\x12")),
}


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    return tmp_path


@pytest.mark.parametrize(
    ("suffix", "damage"), [*(("nbc", damage) for damage in DAMAGE), ("nbi", "empty"), ("nbi", "cut"), ("nbi", "zeros")]
)
def test_a_damaged_kernel_is_compiled_and_kept_again(kernels, suffix, damage):
    kernel()(plus)(1)
    (path,) = kernels.rglob(f"*.{suffix}")
    DAMAGE[damage](path)
    again, third = kernel()(plus), kernel()(plus)
    assert again(1) == third(1) == plus(1)
    assert (len(again.stats.cache_misses), len(third.stats.cache_hits)) == (1, 1)


def test_a_kernel_runs_on_a_full_disk(kernels, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "replace", full)
    assert kernel()(plus)(1) == plus(1) and not list(kernels.rglob("*.nb*"))


def test_a_run_gives_the_same_labels_whatever_became_of_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("ATLASFUSION_CACHE", str(tmp_path / "cache"))
    expected = array(atlasfusion.segment(SCAN, **CACHED).labels)
    (preparation,), (model,) = (list((tmp_path / "cache" / name).iterdir()) for name in ("libraries", "models"))

    for path, load in ((preparation, load_preparation), (model, load_model)):
        sound = path.read_bytes()
        for place in [*range(0, 200, 2), *range(len(sound) - 120, len(sound))]:  # the headers, and the list of contents
            path.write_bytes(sound[:place] + bytes([sound[place] ^ 9]) + sound[place + 1 :])
            try:
                load(path)
            except atlasfusion.InputError as error:
                assert load is load_model and "damaged" in str(error)
    DAMAGE["cut"](preparation)
    as_folder(model)
    result = atlasfusion.segment(SCAN, **CACHED)
    assert np.array_equal(array(result.labels), expected) and load_preparation(preparation)
    assert sum("could not be kept" in note for note in result.notes) == 1


def test_a_run_needs_no_cache_at_all(tmp_path, monkeypatch):
    (tmp_path / "file").write_text("")
    monkeypatch.setenv("ATLASFUSION_CACHE", str(tmp_path / "file"))
    (note,) = [note for note in atlasfusion.segment(SCAN, **CACHED | {"correction": "no"}).notes if "kept" in note]
    assert "Set ATLASFUSION_CACHE to a writable folder" in note
