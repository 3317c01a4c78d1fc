"""Compilation of the numba kernels. Only modules that are reached through `kernels` import this."""

from __future__ import annotations

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, serialize
from numba.core.runtime import rtsys

from .compiling import kernel_cache, take_turns

Function = TypeVar("Function", bound=Callable[..., Any])

IN_ORDER = {"contract", "nnan", "ninf", "nsz"}
"""Fast arithmetic that keeps the order of sums.

A kernel that another calls is compiled twice, and which copy runs depends on numba's cache. So both must add in the
same order, or a first run would differ from the next.
"""

_ALWAYS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


class _CheckedFiles(caching.IndexDataCacheFile):
    """A kernel's files in the cache. What is damaged counts as missing, and is compiled and written again.

    numba checks nothing, and would run damaged machine code, or older code that a full disk left under a new index.
    """

    def _load_index(self) -> dict[Any, str]:
        with contextlib.suppress(Exception):  # unpickling raises many kinds
            return dict(super()._load_index())
        return {}

    def save(self, key: object, data: object) -> None:
        code = serialize.dumps((key, data))
        super().save(key, (self._checksum(code), code))

    def load(self, key: object) -> object:
        with contextlib.suppress(Exception):
            checksum, code = super().load(key)
            if checksum == self._checksum(code) and (stored := pickle.loads(code))[0] == key:
                return stored[1]
        return None

    def _checksum(self, code: bytes) -> bytes:
        return hashlib.sha256(repr((self._version, self._source_stamp)).encode() + code).digest()


class _KernelCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(
            self.cache_path, self._impl.filename_base, self._impl.locator.get_source_stamp()
        )

    def load_overload(self, signature: object, context: Any) -> object:
        """Load a kernel without importing numba's compiler, which takes longer than all the loading."""
        rtsys.initialize(context)
        return self._load_overload(signature, context)

    def save_overload(self, signature: object, compiled: object) -> None:
        with contextlib.suppress(OSError):  # a full cache only costs the next run time
            super().save_overload(signature, compiled)


def inner(**flags: Any) -> Callable[[Function], Function]:
    """Mark a function that only kernels call, and that allocates nothing. It is compiled and cached with them.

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
            compiled._cache = _KernelCache(function)
        configuration.CACHE_DIR = theirs
        take_turns(compiled)
        return cast(Function, compiled)

    return decorate
