"""An executor of worker processes, and the loop that runs in each of them.

`ProcessPoolExecutor` would import the caller's main module again, which breaks scripts without a main guard and cannot
work inside Slicer. It can neither kill a call under way nor go on after a worker's death. These workers import only
this package, and their libraries use one thread each.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

from ..errors import AtlasFusionError
from .system import interpreter, tune_own_process, usable_cores, worker_environment

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS")
_PR_SET_PDEATHSIG = 1
_PROTOCOL = pickle.HIGHEST_PROTOCOL


class WorkerDied(AtlasFusionError):
    """The process that ran a call ended without an answer."""


class ProcessExecutor(Executor):
    """Starts a worker whenever none is idle, and so also replaces one that has died.

    A worker keeps the last function that it was sent. So a function that holds a library is copied to it only once.
    Shutting down kills the calls under way.
    """

    def __init__(self, max_workers: int) -> None:
        self.max_workers = max_workers
        self._waiters = ThreadPoolExecutor(max_workers)
        self._pickled = functools.lru_cache(maxsize=1)(pickle.dumps)
        self._lock = threading.Lock()
        self._all: list[_Worker] = []
        self._idle: list[_Worker] = []
        self._is_shut_down = False

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future[Any]:  # type: ignore[override]
        return self._waiters.submit(self._call, self._pickled(function, _PROTOCOL), arguments)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        with self._lock:
            self._is_shut_down = True
        for worker in self._all:
            worker.end()
        self._waiters.shutdown(wait, cancel_futures=cancel_futures)

    def _call(self, function: bytes, arguments: tuple[Any, ...]) -> Any:
        worker = self._idle_worker()
        succeeded, value = worker.call(function, arguments)
        self._idle.append(worker)
        if not succeeded:
            raise value
        return value

    def _idle_worker(self) -> _Worker:
        with self._lock:
            if self._is_shut_down:
                raise AtlasFusionError("The job was cancelled.")
            if self._idle:
                return self._idle.pop()
            self._all.append(_Worker())
            return self._all[-1]


def lasting_executor() -> ProcessExecutor:
    """Give the executor for code that has no job of its own. Its workers last as long as this process."""
    return _executor_of(os.getpid())


@functools.cache
def _executor_of(_process: int) -> ProcessExecutor:
    """A forked process cannot use its parent's."""
    return ProcessExecutor(usable_cores())


class _Worker:
    def __init__(self) -> None:
        self._function: bytes | None = None
        self._process = subprocess.Popen(
            # -P: a file in the current folder must not stand in for a module.
            [interpreter(), "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **worker_environment(), **dict.fromkeys(_THREAD_LIMITS, "1")},
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )

    def call(self, function: bytes, arguments: tuple[Any, ...]) -> tuple[bool, Any]:
        """Give whether the call succeeded, and its value or its exception."""
        requests, replies = self._process.stdin, self._process.stdout
        assert requests and replies
        try:
            pickle.dump((None if function is self._function else function, arguments), requests, _PROTOCOL)
            requests.flush()
            self._function = function
            return pickle.load(replies)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self.end()
            raise WorkerDied(
                f"A worker process ended unexpectedly (exit code {self._process.returncode}). This usually means "
                "that memory ran out: use fewer threads, or close other programs."
            ) from None

    def end(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with contextlib.suppress(OSError):
                pipe.close()


def serve() -> None:
    """Run in a worker: read each call from stdin, and write its outcome to stdout."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    if sys.platform == "linux":
        # Elsewhere, the worker of a killed parent ends with its current call, on the broken pipe.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    tune_own_process()
    while True:
        try:
            new_function, arguments = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        if new_function:
            function = pickle.loads(new_function)
        del new_function
        try:
            outcome = (True, function(*arguments))
        except Exception as error:
            error.add_note(traceback.format_exc())
            outcome = (False, error)
        pickle.dump(outcome, replies, _PROTOCOL)
        replies.flush()
        del arguments, outcome
