"""Cases that run side by side, in this process and in workers."""

import functools
import os
import shutil
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import atlasfusion
from atlasfusion.errors import AtlasFusionError
from atlasfusion.io.checkpoints import Checkpoints
from atlasfusion.pipeline import batch, read
from atlasfusion.pipeline.session import keeping_between_runs
from atlasfusion.runtime.job import start_job
from atlasfusion.runtime.processes import ProcessExecutor, WorkerDied
from support import array


def meeting(item, job):
    """The caller's own case waits until a worker has taken one, which then does as the item says."""
    number, caller, mark, fate = item
    if os.getpid() != caller:
        mark.touch()
        if fate == "dies":
            os._exit(1)
        if fate == "fails":
            raise AtlasFusionError("no")
    while fate == "endless" or not mark.exists():
        job.report(0)
        time.sleep(0.01)
    return number, os.getpid()


@pytest.fixture
def outcomes(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, Path(__file__).parents[2:4])))

    def run(fate, progress=None):
        items = [(number, os.getpid(), tmp_path / "mark", fate) for number in range(4)]
        with start_job(2, progress) as job:
            return [outcome for _, outcome in job.cases(meeting, items, str, 2)]

    return run


def test_a_workers_failure_is_its_cases_outcome(outcomes):
    found = outcomes("fails")
    assert len(found) == 4 and {type(outcome) for outcome in found} == {tuple, AtlasFusionError}


def test_the_case_of_a_worker_that_dies_is_done_all_the_same(outcomes):
    assert sorted(outcomes("dies")) == [(number, os.getpid()) for number in range(4)]


def test_cancelling_stops_every_place(outcomes, tmp_path):
    def cancel(*_):
        if (tmp_path / "mark").exists():
            raise KeyboardInterrupt

    before = set(psutil.Process().children())
    with pytest.raises(KeyboardInterrupt):
        outcomes("endless", cancel)
    assert set(psutil.Process().children()) <= before


@pytest.fixture
def real_batch(phantoms, tmp_path, monkeypatch):
    """Segments four scans. Also gives the names of those that this process did."""
    monkeypatch.setattr(batch, "_MANY_REGISTRATIONS", 1)
    scans = shutil.copytree(phantoms / "targets/images", tmp_path / "scans")
    shutil.copy(phantoms / "atlases/images/p4.nii.gz", scans)
    here, original = [], read.Reader.read
    monkeypatch.setattr(read.Reader, "read", lambda self, source: here.append(source.name) or original(self, source))

    def run(**options):
        here.clear()
        how = {"atlases": phantoms / "atlases", "leave_out": ["p3", "p4"], "effort": "low", "threads": 2}
        return atlasfusion.segment(scans, **how | options), list(here)

    return run


def test_a_batch_in_two_processes_gives_the_voxels_of_one(real_batch):
    """In the panels' worker too, which keeps the registrations of both processes."""
    alone, all_names = real_batch(threads=1, posteriors=True)
    with keeping_between_runs():
        shared, names = real_batch(posteriors=True)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Checkpoints, "_save", None)
            again, _ = real_batch(threads=1)
    assert len(all_names) == 4 and 0 < len(names) < 4 and list(shared) == list(alone)
    for name, result in alone.items():
        assert np.array_equal(array(shared[name].labels), array(result.labels))
        assert np.array_equal(array(again[name].labels), array(result.labels))
        assert np.array_equal(array(shared[name].posteriors[17]), array(result.posteriors[17]))


def test_an_interrupted_batch_resumes_the_registrations_of_both_processes(real_batch, tmp_path, monkeypatch):
    work = tmp_path / "out/.atlasfusion/work"

    def stop_when_two_scans_are_under_way(_, step):
        if "Fusing" in step:
            while len({file.name[:16] for file in work.glob("[0-9a-f]*")}) < 2:
                time.sleep(0.01)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        real_batch(output=tmp_path / "out", progress=stop_when_two_scans_are_under_way)
    kept, computed, save = len(list(work.glob("[0-9a-f]*"))), [], Checkpoints._save
    monkeypatch.setattr(Checkpoints, "_save", lambda *arguments: computed.append(1) or save(*arguments))
    results, names = real_batch(output=tmp_path / "out", threads=1)
    assert len(results) == 4 and kept > 3 and not work.exists()
    assert len(computed) == 3 * len(names) - kept, "each scan has its poses and two deformations"


def test_a_worker_keeps_its_function_and_is_replaced_when_it_dies():
    with ProcessExecutor(1) as executor:
        following = functools.partial(next, iter(range(9)))
        assert [executor.submit(following).result() for _ in range(3)] == [0, 1, 2]
        with pytest.raises(WorkerDied):
            executor.submit(os._exit, 1).result()
        assert executor.submit(following).result() == 0
