"""Reading in another process, for compiled readers that a damaged file can crash or hang."""

from __future__ import annotations

import contextlib
import faulthandler
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ...errors import bad_input
from ...runtime.processes import ProcessExecutor, WorkerDied, lasting_executor
from .reading import LoadedImage, copy_with_metadata

Value = TypeVar("Value")

_PATIENCE_SECONDS = 60.0
_SLOWEST_BYTES_A_SECOND = 1e5
_ANYWHERE = Path(__file__).parent


def guarded(read: Callable[[Path], Value], path: Path) -> Value:
    """Call `read(path)` in a worker process, whose death refuses that file. `read` is a function of a module."""
    working_folder = _ANYWHERE if path.is_absolute() else Path.cwd()
    # A worker may also have been harmed by an earlier file. So a file is blamed only if it also ends a new one.
    with ProcessExecutor(1) as new:
        for executor in (lasting_executor(), new):
            with contextlib.suppress(WorkerDied):
                return executor.submit(_read_in_worker, read, path, working_folder).result()
    cause = "its reader crashed or hung, so it is damaged, of an unusual kind, or too large for the memory"
    raise bad_input(path, cause, "Export it again, as NIfTI or NRRD")


def _read_in_worker(read: Callable[[Path], Value], path: Path, working_folder: Path) -> Value:
    """End this process if the reader hangs. Leave the caller's folder again, which Windows could not remove."""
    os.chdir(working_folder)
    with Path(os.devnull).open("w") as nowhere:
        if path.is_file():
            seconds = _PATIENCE_SECONDS + path.stat().st_size / _SLOWEST_BYTES_A_SECOND
            faulthandler.dump_traceback_later(seconds, file=nowhere, exit=True)
        try:
            outcome = read(path)
        finally:
            faulthandler.cancel_dump_traceback_later()
            os.chdir(_ANYWHERE)
    if isinstance(outcome, LoadedImage):
        outcome.image = copy_with_metadata(outcome.image)
    return outcome
