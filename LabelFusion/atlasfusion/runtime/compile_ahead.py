"""On first use, another process compiles the kernels before they are needed."""

from __future__ import annotations

import contextlib
import hashlib
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

from .compiling import kernel_cache
from .system import interpreter, versions, worker_environment

_helpers: list[subprocess.Popen[bytes]] = []


def _mark() -> Path:
    """Named after all on which numba makes its cache depend: its version, Python's, and the kernels' files."""
    package = Path(__file__).resolve().parents[1]
    files = sorted([*package.glob("*/*numba*.py"), *package.glob("*/*/*numba*.py")])
    state = versions(), [(str(file), file.stat().st_mtime_ns) for file in files]
    return kernel_cache() / f"compiled-{hashlib.sha256(repr(state).encode()).hexdigest()[:16]}"


def is_compiled() -> bool:
    """Whether the usual kernels are in the cache. If this errs, time is lost and nothing else."""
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
    """Meanwhile a process fills the kernel cache, unless that is full or one is at it. It ends with the block.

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
