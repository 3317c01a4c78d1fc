"""Reading in another process, for compiled readers that a damaged file can crash or hang."""

from __future__ import annotations

import contextlib
import faulthandler
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ...errors import bad_input
from ...runtime.processes import ProcessExecutor, WorkerDied, lasting_executor
from .reading import LoadedImage, copy_with_metadata

Value = TypeVar("Value")

_PATIENCE_SECONDS = 60.0
_SLOWEST_BYTES_A_SECOND = 1e5


def guarded(read: Callable[[Path], Value], path: Path) -> Value:
    """`read(path)` in a worker process, whose death refuses that file. `read` is a function of a module."""
    request = _Request(read, path, None if path.is_absolute() else Path.cwd())
    # A worker may also have been harmed by an earlier file. So a file is blamed only if it also ends a new one.
    with ProcessExecutor(1) as new:
        for executor in (lasting_executor(), new):
            with contextlib.suppress(WorkerDied):
                return executor.submit(_serve, request).result()
    cause = "its reader crashed or hung, so it is damaged, of an unusual kind, or too large for the memory"
    raise bad_input(path, cause, "Export it again, as NIfTI or NRRD")


@dataclass(frozen=True)
class _Request:
    read: Callable[[Path], Any]
    path: Path
    working_folder: Path | None


def _serve(request: _Request) -> object:
    """In the worker. It leaves the caller's folder again, which Windows could otherwise not remove."""
    os.chdir(request.working_folder or Path(__file__).parent)
    with open(os.devnull, "w") as nowhere:  # noqa: PTH123
        if request.path.is_file():
            seconds = _PATIENCE_SECONDS + request.path.stat().st_size / _SLOWEST_BYTES_A_SECOND
            faulthandler.dump_traceback_later(seconds, file=nowhere, exit=True)
        try:
            outcome = request.read(request.path)
        finally:
            faulthandler.cancel_dump_traceback_later()
            os.chdir(Path(__file__).parent)
    if isinstance(outcome, LoadedImage):
        outcome.image = copy_with_metadata(outcome.image)
    return outcome
