"""The first use, when numba compiles the kernels.

Another process compiles them ahead of need, processes that share a cache take turns at each kernel, and progress
displays say what is going on.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .. import __version__
from .locks import try_lock
from .system import cache_folder, interpreter, versions, worker_environment

COMPILING = "Compiling for this computer (first use only)"
"""The step that is shown meanwhile."""

_LONGEST_WAIT_SECONDS = 120  # the other process may have been suspended
_POLL_SECONDS = 0.02
_BRIEF_WAIT_SECONDS = 0.5  # longer than another process takes to load a kernel
_watchers: list[Callable[[bool], None]] = []
_is_compiling = threading.Event()


def kernel_cache() -> Path:
    """Give the folder of compiled kernels. Each release has its own, since numba misses a change in a called kernel."""
    return Path(os.environ.get("NUMBA_CACHE_DIR") or cache_folder() / "kernels" / __version__)


def take_turns(kernel: Any) -> None:
    """Have a process wait for another that is compiling this kernel, and then load it from the cache.

    numba itself has no lock there: both would do the work, and one's code could be filed under the other's types.
    """
    from numba.core import event
    from numba.core.compiler_lock import global_compiler_lock

    class CacheMiss(event.Listener):
        def on_start(self, _: object) -> None:
            _set_compiling(compiling=True)

        def on_end(self, _: object) -> None:
            pass

    load_or_compile = kernel.compile
    lock = kernel_cache() / "locks" / f"{kernel.py_func.__module__}.{kernel.py_func.__name__}"

    def in_turn(signature: object) -> Any:
        # numba's lock comes first, or two threads could each hold what the other waits for.
        with global_compiler_lock, event.install_listener("numba:compile", CacheMiss()):
            for_a_caller = _is_compiling.is_set()
            try:
                with _waiting_for(lock):
                    return load_or_compile(signature)
            finally:
                _set_compiling(compiling=for_a_caller)

    kernel.compile = in_turn


@contextlib.contextmanager
def _waiting_for(lock: Path) -> Iterator[None]:
    with contextlib.ExitStack() as closing:
        with contextlib.suppress(OSError):  # a cache that cannot be written needs no lock
            lock.parent.mkdir(parents=True, exist_ok=True)
            file = closing.enter_context(lock.open("ab"))
            start = time.monotonic()
            while not try_lock(file) and (waited := time.monotonic() - start) < _LONGEST_WAIT_SECONDS:
                if waited > _BRIEF_WAIT_SECONDS:
                    _set_compiling(compiling=True)
                time.sleep(_POLL_SECONDS)
        yield


def _set_compiling(compiling: bool) -> None:
    if compiling == _is_compiling.is_set():
        return
    if compiling:
        _is_compiling.set()
    else:
        _is_compiling.clear()
    for watcher in _watchers:
        watcher(compiling)


@contextlib.contextmanager
def showing_compilation(show: Callable[[float, str], object]) -> Iterator[Callable[[float, str], None]]:
    """Wrap a progress callback, so that its step is `COMPILING` for as long as a kernel is compiled.

    `show` is then called by the thread that compiles, but never by two at once.
    """
    latest, one_at_a_time = (0.0, ""), threading.Lock()

    def refresh(compiling: bool) -> None:
        with one_at_a_time:
            fraction, step = latest
            show(fraction, COMPILING if compiling else step)

    def progress(fraction: float, step: str) -> None:
        nonlocal latest
        latest = fraction, step
        refresh(_is_compiling.is_set())

    _watchers.append(refresh)
    try:
        yield progress
    finally:
        _watchers.remove(refresh)


_helpers: list[subprocess.Popen[bytes]] = []


def _mark() -> Path:
    """Name the file that says the cache is full, after numba's version, Python's, and the kernels' files."""
    package = Path(__file__).resolve().parents[1]
    files = sorted([*package.glob("*/*numba*.py"), *package.glob("*/*/*numba*.py")])
    state = versions(), [(str(file), file.stat().st_mtime_ns) for file in files]
    return kernel_cache() / f"compiled-{hashlib.sha256(repr(state).encode()).hexdigest()[:16]}"


def is_compiled() -> bool:
    """Tell whether the usual kernels are in the cache. If this errs, time is lost and nothing else."""
    return os.access(_mark(), os.F_OK)


def mark_compiled() -> None:
    with contextlib.suppress(OSError):
        _mark().touch()


def _can_keep_kernels() -> bool:
    with contextlib.suppress(OSError):
        kernel_cache().mkdir(parents=True, exist_ok=True)
    return os.access(kernel_cache(), os.W_OK)


@contextlib.contextmanager
def compiling_ahead(for_this_run: bool) -> Iterator[None]:
    """Have a process fill the kernel cache during the block, unless that is full or one is at it.

    `for_this_run` says that the block calls the kernels too, so that the cache is full if it ends well.
    """
    if _helpers or "numba" not in versions() or is_compiled() or not _can_keep_kernels():
        yield
        return
    helper = subprocess.Popen(
        [interpreter(), "-P", "-m", "atlasfusion.commands.rehearsal"],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,  # the real run meets any fault too, and reports it
        env={**os.environ, **worker_environment()},
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )
    _helpers.append(helper)
    try:
        yield
        if for_this_run:
            mark_compiled()
    finally:
        _helpers.remove(helper)
        helper.kill()
        helper.wait()
