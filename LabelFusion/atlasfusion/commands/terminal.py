"""Progress on a terminal."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from ..runtime.clock import time_left
from .outcome import say

_SECONDS_BETWEEN_LINES = 5


@contextlib.contextmanager
def terminal_progress(quiet: bool) -> Iterator[Callable[[float, str], None] | None]:
    """A bar on a terminal, and now and then a line in a log."""
    if quiet:
        yield None
        return
    start = time.monotonic()
    last = -float(_SECONDS_BETWEEN_LINES)

    def describe(fraction: float, step: str) -> str:
        return ", ".join(filter(None, [step, time_left(fraction, time.monotonic() - start)]))

    def line(fraction: float, step: str) -> None:
        nonlocal last
        if time.monotonic() - start - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic() - start
            say(f"{fraction:4.0%} {describe(fraction, step)}")

    if not sys.stderr.isatty():
        yield line
        return
    from tqdm import tqdm

    with tqdm(total=1.0, bar_format="{percentage:3.0f}% |{bar:20}| {desc}", leave=False, dynamic_ncols=True) as bar:

        def draw(fraction: float, step: str) -> None:
            bar.n = min(fraction, 1.0)
            bar.set_description_str(describe(fraction, step))

        yield draw
