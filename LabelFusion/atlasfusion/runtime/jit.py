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


def kernel(**flags: Any) -> Callable[[Function], Function]:
    """Compile on first call, release the GIL, and cache outside the package, which may be read-only."""

    def decorate(function: Function) -> Function:
        compiled = numba.njit(nogil=True, error_model="numpy", **flags)(function)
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
