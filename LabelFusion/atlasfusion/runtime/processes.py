"""Worker processes.

greedy keeps its random generator in a global and prints to stdout, so each registration needs a
process to itself. `multiprocessing` would re-import the caller's main module, which breaks scripts
without a main guard and cannot work inside Slicer; these workers import only this package.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import subprocess
import threading
from collections.abc import Callable, Iterator
from typing import Any

from ..errors import AtlasFusionError
from .system import interpreter, worker_environment

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS")
_spares: list[subprocess.Popen[bytes]] = []


def _start_worker(*modules: str) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        # -P: a file in the current folder must not stand in for a module.
        [interpreter(), "-P", "-m", f"{__package__}.worker", *modules],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, **worker_environment(), **dict.fromkeys(_THREAD_LIMITS, "1")},
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )


def _end(worker: subprocess.Popen[bytes]) -> None:
    worker.kill()
    worker.wait()
    for pipe in filter(None, (worker.stdin, worker.stdout)):
        with contextlib.suppress(OSError):
            pipe.close()


@contextlib.contextmanager
def spare_worker(*modules: str) -> Iterator[None]:
    """Start a worker that imports these modules while this process does, for the first pool that needs one."""
    _spares.append(_start_worker(*modules))
    try:
        yield
    finally:
        dismiss_spare_worker()


def dismiss_spare_worker() -> None:
    while _spares:
        _end(_spares.pop())


class ProcessPool:
    """Starts a worker whenever a calling thread finds none idle."""

    def __init__(self, most: int) -> None:
        self._most, self._turns = most, threading.Semaphore(most)
        self._lock = threading.Lock()
        self._all: list[subprocess.Popen[bytes]] = []
        self._idle: list[subprocess.Popen[bytes]] = []
        self._closed = False

    def limit(self, most: int) -> None:
        """Lower the number that work at once. Call it while none does."""
        self._most = min(self._most, most)
        self._turns = threading.Semaphore(self._most)

    def call(self, function: Callable[[Any], Any], item: object) -> Any:
        with self._turns:
            return self._call(function, item)

    def call_here(self, function: Callable[[Any], Any], item: object) -> Any:
        """In the calling thread, but within the same limit."""
        with self._turns:
            return function(item)

    def _call(self, function: Callable[[Any], Any], item: object) -> Any:
        worker = self._take()
        assert worker.stdin and worker.stdout
        try:
            pickle.dump((function, item), worker.stdin, pickle.HIGHEST_PROTOCOL)
            worker.stdin.flush()
            succeeded, value = pickle.load(worker.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            worker.kill()
            raise AtlasFusionError(
                f"A worker process ended unexpectedly (exit code {worker.wait()}). This usually means "
                "that memory ran out: use fewer threads, or close other programs."
            ) from None
        with self._lock:
            self._idle.append(worker)
        if not succeeded:
            raise value
        return value

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for worker in self._all:
            _end(worker)

    def _take(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise AtlasFusionError("The job was cancelled.")
            if self._idle:
                return self._idle.pop()
            worker = _spares.pop() if _spares else _start_worker()
            self._all.append(worker)
            return worker
