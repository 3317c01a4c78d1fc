"""Compiling ahead, saying so, and the time left."""

import threading
import time

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atlasfusion.commands.rehearsal import rehearse
from atlasfusion.runtime.clock import Countdown
from atlasfusion.runtime.compiling import COMPILING, compiling_ahead, is_compiled, showing_compilation
from atlasfusion.runtime.jit import kernel
from atlasfusion.runtime.locks import try_lock


def helpers():
    children = psutil.Process().children()
    return [child for child in children if "rehearsal" in str(child.as_dict(["cmdline"]))]


def test_a_helper_runs_only_until_the_cache_is_full_and_never_outlives_the_run(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with pytest.raises(KeyboardInterrupt), compiling_ahead(for_this_run=True):
        raise KeyboardInterrupt
    with compiling_ahead(for_this_run=True), compiling_ahead(for_this_run=True):
        (helper,) = helpers()
    assert not helper.is_running()
    with compiling_ahead(for_this_run=True):
        assert not helpers()


def test_the_rehearsal_runs_to_its_end(tmp_path, monkeypatch):
    """Nobody sees what it prints."""
    monkeypatch.setattr("atlasfusion.runtime.compiling._mark", lambda: tmp_path / "mark")
    assert not is_compiled()
    rehearse()
    assert is_compiled()


def test_compiling_is_shown_and_waits_for_whoever_is_at_the_same_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("numba.config.CACHE_DIR", "")

    def twice(number):
        return 2 * number

    compiled, loaded, shown = kernel()(twice), kernel()(twice), []
    with showing_compilation(lambda *report: shown.append(report)) as progress:
        progress(0.5, "Fusing")
        assert compiled(2) == loaded(2) == 4
        assert shown == [(0.5, "Fusing"), (0.5, COMPILING), (0.5, "Fusing")]
    (lock,) = (tmp_path / "locks").iterdir()
    waiting = threading.Thread(target=kernel()(twice), args=[2])
    with lock.open("ab") as file:
        assert try_lock(file)
        waiting.start()
        time.sleep(0.2)
        assert waiting.is_alive()
    waiting.join(10)
    assert not waiting.is_alive()


@given(reading=st.floats(0, 100), compiling=st.floats(0, 100), pace=st.floats(2, 100), done=st.integers(3, 9))
def test_at_a_steady_pace_the_time_left_is_exact_whatever_happened_once(reading, compiling, pace, done):
    now = 0.0
    countdown = Countdown(lambda: now)
    countdown.note(0, "Reading the library")
    now += reading
    for part in range(done):
        countdown.note(part / 10, COMPILING)
        now += compiling
        assert countdown.time_left() == ""
        countdown.note(part / 10, "Aligning")
        now += pace
    countdown.note(done / 10, "Aligning")
    now += pace / 2
    assert countdown.seconds_left() == pytest.approx((9.5 - done) * pace)
    now += 10 * pace
    assert countdown.time_left() == "", "overdue"


def test_registrations_that_were_kept_do_not_make_the_fusion_look_quick():
    now = 0.0
    countdown = Countdown(lambda: now)
    countdown.note(0.7, "Deforming atlases")
    for part in range(1, 11):
        now += 4
        countdown.note(0.7 + part / 100, "Fusing labels")
    assert countdown.time_left() == "about 80 s left"
