"""The one switch between the compiled path, on numba, and the plain one, on numpy, scipy and SimpleITK."""

from __future__ import annotations

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..errors import bad_input

Value = TypeVar("Value")
_choice = ContextVar("kernels", default="auto")


@functools.cache
def numba_works() -> bool:
    try:
        importlib.import_module("numba")
    except (ImportError, OSError):  # also raised by a numba that does not fit the installed numpy
        return False
    return True


@contextlib.contextmanager
def using_kernels(choice: str) -> Iterator[None]:
    """Follow the option `kernels` within the block. Other runs in this process keep their own choice."""
    token = _choice.set(choice)
    try:
        yield
    finally:
        _choice.reset(token)


def with_same_kernels(function: Callable[..., Value]) -> Callable[..., Value]:
    """Wrap a function so that it takes the present choice along to another thread or process."""
    return _WithKernels(_choice.get(), function)


@dataclass(frozen=True)
class _WithKernels:
    """Wrappers of one function are equal, so that an executor still sends that function only once."""

    choice: str
    function: Callable[..., Any]

    def __call__(self, *arguments: object) -> Any:
        with using_kernels(self.choice):
            return self.function(*arguments)


def uses_numba() -> bool:
    """Tell whether this run is on the compiled path."""
    choice = _choice.get()
    if choice == "numba" and not numba_works():
        raise bad_input("kernels", "numba cannot be imported", "Install numba, or choose 'auto'")
    return choice != "numpy" and numba_works()


def kernels_in_use() -> str:
    return "numba" if uses_numba() else "numpy"


def load_kernels(package: str) -> ModuleType:
    """Import a sub-package's `kernels_numba` or `kernels_numpy`, whichever this run uses."""
    return importlib.import_module(f"atlasfusion.{package}.kernels_{kernels_in_use()}")


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Give a contiguous, read-only view, so that numba compiles a kernel for one kind of array only."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
