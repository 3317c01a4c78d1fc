"""Two runs never write one study at once, and a lock never keeps out a run for nothing."""

import errno
import subprocess
import sys

import pytest

from atlasfusion.runtime.locks import locked
from Core.io.samples import refused

HOLD = f"""
import sys
sys.path[:0] = {sys.path}
from pathlib import Path
from atlasfusion.runtime.locks import locked
with locked(Path(sys.argv[1]), Path()):
    print(flush=True)
    input()
"""


def test_a_lock_holds_until_its_holder_is_killed(tmp_path):
    lock = tmp_path / "lock"
    with subprocess.Popen([sys.executable, "-c", HOLD, lock], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline()
        with refused("another run is writing there"), locked(lock, tmp_path):
            pass
        holder.kill()
    with locked(lock, tmp_path):
        pass


@pytest.mark.skipif(sys.platform == "win32", reason="it has no flock")
@pytest.mark.parametrize("fault", [errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP])
def test_a_file_system_without_locks_refuses_no_run(tmp_path, monkeypatch, fault):
    def flock(*_):
        raise OSError(fault, "No locks here")

    monkeypatch.setattr("fcntl.flock", flock)
    with locked(tmp_path / "lock", tmp_path):
        pass
