"""Compilation of the numba kernels. Only modules that are reached through `kernels` import this."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from .compiling import kernel_cache, take_turns

Function = TypeVar("Function", bound=Callable[..., Any])

IN_ORDER = {"contract", "nnan", "ninf", "nsz"}
"""Fast arithmetic that keeps the order of sums.

A kernel that another calls is compiled twice, and which copy runs depends on numba's cache. So both must add in the
same order, or a first run would differ from the next.
"""

_ALWAYS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def inner(**flags: Any) -> Callable[[Function], Function]:
    """For a function that only kernels call, and that allocates nothing. It is compiled and cached as part of them.

    Called from Python, it would crash the process: its entry point is left out, which takes longest to compile.
    """
    return cast(Callable[[Function], Function], numba.njit(no_cpython_wrapper=True, _nrt=False, **_ALWAYS, **flags))


def kernel(**flags: Any) -> Callable[[Function], Function]:
    """Compile on first call, release the GIL, and cache outside the package, which may be read-only."""

    def decorate(function: Function) -> Function:
        compiled = numba.njit(nogil=True, **_ALWAYS, **flags)(function)
        configuration: Any = numba.config
        theirs = configuration.CACHE_DIR
        configuration.CACHE_DIR = theirs or str(kernel_cache())
        # With no writable folder at all the kernels still work; they are compiled on every run.
        with contextlib.suppress(RuntimeError):
            compiled.enable_caching()
        configuration.CACHE_DIR = theirs
        take_turns(compiled)
        return cast(Function, compiled)

    return decorate
