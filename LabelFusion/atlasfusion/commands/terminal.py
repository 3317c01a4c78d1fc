"""Progress on a terminal."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from ..runtime.clock import Countdown
from ..runtime.compiling import COMPILING, showing_compilation
from .outcome import say

_SECONDS_BETWEEN_LINES = 5

Display = Callable[[float, str], None]


@contextlib.contextmanager
def terminal_progress(quiet: bool) -> Iterator[Display | None]:
    """A bar on a terminal, and now and then a line in a log."""
    if quiet:
        yield None
        return
    countdown = Countdown()
    with _bar() if sys.stderr.isatty() else contextlib.nullcontext(_lines()) as display:

        def show(fraction: float, step: str) -> None:
            countdown.note(fraction, step)
            display(fraction, ", ".join(filter(None, [step, countdown.time_left()])))

        with showing_compilation(show) as progress:
            yield progress


def _lines() -> Display:
    last, told_of_compiling = -float("inf"), False
    was_compiling = False

    def line(fraction: float, text: str) -> None:
        nonlocal last, told_of_compiling, was_compiling
        between_kernels, was_compiling = was_compiling and text != COMPILING, text == COMPILING
        if between_kernels:  # the next may be compiled at once, and a line stands for seconds
            return
        is_news = text == COMPILING and not told_of_compiling
        if is_news or time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last, told_of_compiling = time.monotonic(), told_of_compiling or is_news
            say(f"{fraction:4.0%} {text}")

    return line


@contextlib.contextmanager
def _bar() -> Iterator[Display]:
    from tqdm import tqdm

    with tqdm(total=1.0, bar_format="{percentage:3.0f}% |{bar:20}| {desc}", leave=False, dynamic_ncols=True) as bar:

        def draw(fraction: float, text: str) -> None:
            bar.n = min(fraction, 1.0)
            bar.set_description_str(text)

        yield draw
