"""Resuming, streaming, and refusing what cannot fit."""

import os
import pickle
import subprocess
import sys
import time

import numpy as np
import pytest

import atlasfusion
from atlasfusion.io.checkpoints import Checkpoints
from atlasfusion.runtime import spill
from atlasfusion.runtime.job import Job
from support import array, blobs, dice, image, registered_case


def test_after_a_kill_only_the_missing_registrations_are_done(phantoms, tmp_path, monkeypatch):
    scan, work = phantoms / "targets/images/p5.nii.gz", tmp_path / ".atlasfusion/work"
    command = [sys.executable, "-m", "atlasfusion", "segment", scan, "--atlases", phantoms / "atlases"]
    with subprocess.Popen([*command, "--output", tmp_path, "--threads", "1", "--quiet"]) as process:
        while len(list(work.glob("[0-9a-f]*"))) < 2:  # of the poses and four deformations
            assert process.poll() is None
            time.sleep(0.005)
        process.kill()
    kept, calls, call = len(list(work.glob("[0-9a-f]*"))), [], Checkpoints._save
    monkeypatch.setattr(Checkpoints, "_save", lambda own, *rest: calls.append(own.folder) or call(own, *rest))
    resumed = atlasfusion.segment(scan, atlases=phantoms / "atlases", output=tmp_path)
    assert 0 < calls.count(work) == 5 - kept and not work.exists()
    assert np.array_equal(array(resumed.labels), array(atlasfusion.segment(scan, atlases=phantoms / "atlases").labels))


def test_a_checkpoint_serves_only_its_own_input_and_only_while_it_is_sound(tmp_path):
    calls = []

    def resumed(function, item):
        run = Checkpoints(tmp_path).resuming(function, lambda item: calls.append(item) or function(item))
        return run(item).tolist()

    assert resumed(np.ones, 2) == resumed(np.ones, 2) == [1, 1] and calls == [2]
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes().replace(np.ones(1).tobytes(), np.zeros(1).tobytes()))
    assert (resumed(np.ones, 2), resumed(np.ones, 1), resumed(np.zeros, 2)) == ([1, 1], [1], [0, 0])
    assert calls == [2, 2, 1, 2]


def test_a_checkpoint_that_would_run_code_is_not_loaded(tmp_path):
    class Call:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    checkpoints = Checkpoints(tmp_path / "work")
    checkpoints.resuming(abs, lambda _: Call())(1)
    assert pickle.dumps(Call(), 5) in next((tmp_path / "work").iterdir()).read_bytes()
    assert checkpoints.resuming(abs, abs)(1) == 1 and not (tmp_path / "ran").exists()


def test_streaming_from_disk_changes_no_voxel(phantoms, monkeypatch):
    def run():
        scans = sorted((phantoms / "targets/images").iterdir())[:2]
        results = atlasfusion.longitudinal(scans, atlases=phantoms / "atlases", leave_out=["p1", "p2"], effort="low")
        return [array(part) for result in results.values() for part in (result.labels, result.confidence)]

    in_memory = run()
    monkeypatch.setattr(spill, "ALLOWANCE", 0)
    assert not spill.Spill().keep(np.ones(3)).flags.writeable
    np.testing.assert_array_equal(run(), in_memory)


def test_a_run_that_cannot_fit_is_refused_before_any_work(phantoms, tmp_path, monkeypatch):
    monkeypatch.setenv("ATLASFUSION_MEMORY_GB", "0.2")
    monkeypatch.setattr(Job, "resumable", None)
    for method in (atlasfusion.segment, atlasfusion.groupwise, atlasfusion.longitudinal, atlasfusion.latent):
        with pytest.raises(atlasfusion.InputError, match=r"needs about 0\.\d GB of memory, and 0\.2 GB are free"):
            method(phantoms / "targets/images", atlases=phantoms / "atlases", output=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_three_hundred_atlases_of_which_only_a_tenth_are_any_good():
    scan, truth, atlases = registered_case(5, count=30, shape=(16, 18), labels=3)
    noise = np.random.default_rng(0).normal(200, 50, (270, *truth.shape))
    atlases += [(image(values), image(blobs(k, truth.shape, 3))) for k, values in enumerate(noise)]
    joint, numpy_twin, vote = (
        atlasfusion.segment(scan, atlases=atlases, registered=True, max_atlases=300, search_radius=0, **how)
        for how in ({}, {"kernels": "numpy"}, {"method": "vote"})
    )
    assert joint.atlases.column("use") == ["used"] * 300
    assert dice(joint.labels, truth) > 0.93 > dice(vote.labels, truth)
    np.testing.assert_allclose(array(joint.confidence), array(numpy_twin.confidence), atol=1e-3)
