"""Choice between the numba kernels and their numpy twins."""

from __future__ import annotations

import functools
import importlib
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import bad_input


@functools.cache
def numba_works() -> bool:
    try:
        importlib.import_module("numba")
    except (ImportError, OSError):  # also raised by a numba that does not fit the installed numpy
        return False
    return True


def resolve_kernels(choice: str) -> str:
    """Turn the `kernels` option into "numba" or "numpy"."""
    if choice == "numpy" or (choice == "auto" and not numba_works()):
        return "numpy"
    if not numba_works():
        raise bad_input("kernels", "numba cannot be imported", "Install numba, or choose 'auto'")
    return "numba"


@functools.cache
def load_kernels(package: str, choice: str) -> ModuleType:
    """The `kernels_numba` or `kernels_numpy` module of a sub-package; both have the same functions."""
    return importlib.import_module(f"atlasfusion.{package}.kernels_{resolve_kernels(choice)}")


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Contiguous and read-only, so that numba compiles a kernel for one kind of array only."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
