"""Cases that run side by side, in this process and in workers."""

import os
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import atlasfusion
from atlasfusion.errors import AtlasFusionError
from atlasfusion.pipeline import batch
from atlasfusion.runtime.job import start_job
from atlasfusion.runtime.processes import spare_worker
from atlasfusion.runtime.side_by_side import side_by_side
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
            return [outcome for _, outcome in side_by_side(meeting, items, 2, job)]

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


def test_a_batch_gives_the_same_voxels_from_a_worker(phantoms, monkeypatch):
    def only_in_the_worker(work, items, places, job):
        used.append(places)
        return ((item, job.resources.processes.call(_alone, (work, item))) for item in items[:1])

    used = []
    scans = sorted((phantoms / "targets/images").iterdir())[:1] + sorted((phantoms / "atlases/images").iterdir())[:3]
    how = {"atlases": phantoms / "atlases", "max_atlases": 2, "posteriors": True, "threads": 2}
    alone = atlasfusion.segment(scans[0], **how)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, Path(__file__).parents[2:4])))
    monkeypatch.setattr(batch, "_MANY_REGISTRATIONS", 1)
    monkeypatch.setattr(batch, "side_by_side", only_in_the_worker)
    sent = atlasfusion.segment(scans, **how)[scans[0].name]
    assert used == [2]
    assert np.array_equal(array(sent.labels), array(alone.labels))
    assert np.array_equal(array(sent.posteriors[17]), array(alone.posteriors[17]))


def test_a_pool_takes_over_the_spare_worker_and_an_unused_one_is_ended():
    before = set(psutil.Process().children())
    with spare_worker("wave"), start_job(1) as job:
        (spare,) = set(psutil.Process().children()) - before
        assert job.in_processes(eval, ["__import__('os').getpid(), 'wave' in __import__('sys').modules"]) == [
            (spare.pid, True)
        ]
    with spare_worker():
        assert set(psutil.Process().children()) - before
    assert set(psutil.Process().children()) <= before


def _alone(given):
    work, item = given
    with start_job(1) as job:
        return work(item, job)
