"""Keeping two runs out of one folder. The system releases the lock when a run is killed."""

from __future__ import annotations

import contextlib
import errno
import sys
from collections.abc import Iterator
from pathlib import Path

from ...errors import bad_input


@contextlib.contextmanager
def locked(path: Path, output: Path) -> Iterator[None]:
    with path.open("ab") as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):  # anything else is a file system without locks
                raise bad_input(
                    output, "another run is writing there", "Wait for it, or choose another output"
                ) from None
        yield
