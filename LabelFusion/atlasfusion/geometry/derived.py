"""What is worked out from an atlas alone is worked out once: for all scans of a run, and for later runs."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

from .grid import Volume

Function = TypeVar("Function", bound=Callable[..., Any])


def derived(function: Function) -> Function:
    """Remember the values of a function for as long as its first argument, a `Volume`, lives.

    If that has a `cache`, they are kept there too, so they must be made of arrays, numbers and dataclasses.
    """
    values: weakref.WeakKeyDictionary[Volume, dict[Hashable, Any]] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def remembered(volume: Volume, *arguments: Hashable) -> Any:
        def compute(_: object) -> Any:
            return function(volume, *arguments)

        own = values.setdefault(volume, {})
        if arguments not in own:
            own[arguments] = (volume.cache.resuming(remembered, compute) if volume.cache else compute)(arguments)
        return own[arguments]

    return cast(Function, remembered)
