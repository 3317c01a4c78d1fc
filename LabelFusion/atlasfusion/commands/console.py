"""What a command tells its user: progress, messages and an exit code."""

from __future__ import annotations

import contextlib
import signal
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from ..data.table import listed
from ..errors import AtlasFusionError, InputError
from ..runtime.clock import Countdown
from ..runtime.compiling import COMPILING, showing_compilation

DONE, FAILED, BAD_INPUT = 0, 1, 2
_MOST_NOTES = 10
_SECONDS_BETWEEN_LINES = 5

Display = Callable[[float, str], None]


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def warn(*warnings: str) -> None:
    for warning in warnings:
        say(f"Warning: {warning}")


def run_command(command: Callable[[], int], complain: Callable[[str], None] = say) -> int:
    """Run a command, and turn an expected failure into a message and an exit code. SIGTERM cleans up as Ctrl-C does."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return command()
    except AtlasFusionError as error:
        complain(str(error))
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except MemoryError:
        complain("Memory ran out. Use fewer atlases or threads, or a mask.")
    except KeyboardInterrupt:
        complain("Stopped.")
    finally:
        signal.signal(signal.SIGTERM, previous)
    return FAILED


def conclude(result: Any) -> int:
    """Print a result's notes, warnings and failures, and return the exit code."""
    from ..results import unaccepted_failures

    failures = getattr(result, "failures", {})
    for note in result.notes[:_MOST_NOTES]:
        say(f"Note: {note}")
    if len(result.notes) > _MOST_NOTES:
        say(f"Note: the report has {len(result.notes) - _MOST_NOTES} more notes.")
    warn(*result.warnings)
    for name, reason in failures.items():
        say(f"Skipped {name}. {reason}")
    failed, all_failed = unaccepted_failures(result)
    if failed:
        say(f"Failed, and so without volumes or exports until accepted in a review: {listed(failed, _MOST_NOTES)}.")
    return FAILED if failures or all_failed else DONE


@contextlib.contextmanager
def terminal_progress(quiet: bool) -> Iterator[Display | None]:
    """Yield a progress callback, which draws a bar on a terminal, or else writes a line every few seconds."""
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
    last_time, last_text, told_of_compiling = -float("inf"), "", False

    def line(fraction: float, text: str) -> None:
        nonlocal last_time, last_text, told_of_compiling
        # A step between two compilations may last only a moment, and its line would stand for seconds.
        just_compiled = last_text == COMPILING and text != COMPILING
        first_compilation = text == COMPILING and not told_of_compiling
        last_text = text
        if first_compilation or (time.monotonic() - last_time >= _SECONDS_BETWEEN_LINES and not just_compiled):
            say(f"{fraction:4.0%} {text}")
            last_time = time.monotonic()
            told_of_compiling |= first_compilation

    return line


@contextlib.contextmanager
def _bar() -> Iterator[Display]:
    from tqdm import tqdm

    with tqdm(total=1.0, bar_format="{percentage:3.0f}% |{bar:20}| {desc}", leave=False, dynamic_ncols=True) as bar:

        def draw(fraction: float, text: str) -> None:
            bar.n = min(fraction, 1.0)
            bar.set_description_str(text)

        yield draw
