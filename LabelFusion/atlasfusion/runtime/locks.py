"""Locks between processes. The system releases them when their holder is killed.

The package filelock does not serve here: a study must be locked also where there is only what Slicer ships.
"""

from __future__ import annotations

import contextlib
import errno
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ..errors import bad_input


def try_lock(file: IO[bytes]) -> bool:
    """Lock a file until it is closed. False if another process has it; on a file system without locks, none has."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True


@contextlib.contextmanager
def locked(path: Path, output: Path) -> Iterator[None]:
    """Hold the lock file `path` for the block, or refuse the output if another run has it."""
    with path.open("ab") as file:
        if not try_lock(file):
            raise bad_input(output, "another run is writing there", "Wait for it, or choose another output")
        yield
