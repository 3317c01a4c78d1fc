"""From a command's outcome to messages and an exit code, for the terminal and for Slicer alike."""

from __future__ import annotations

import signal
import sys
from collections.abc import Callable
from typing import Any

from ..data.table import listed
from ..errors import AtlasFusionError, InputError

DONE, FAILED, BAD_INPUT = 0, 1, 2
_MOST_NOTES = 10


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def run_command(command: Callable[[], int], complain: Callable[[str], None] = say) -> int:
    """Expected failures become a message; a termination request cleans up as Ctrl-C does."""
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
    """Pass on a result's notes, warnings and failures."""
    from ..results import unaccepted_failures

    failures = getattr(result, "failures", {})
    for note in result.notes[:_MOST_NOTES]:
        say(f"Note: {note}")
    if len(result.notes) > _MOST_NOTES:
        say(f"Note: the report has {len(result.notes) - _MOST_NOTES} more notes.")
    for warning in result.warnings:
        say(f"Warning: {warning}")
    for name, reason in failures.items():
        say(f"Skipped {name}. {reason}")
    failed, are_all = unaccepted_failures(result)
    if failed:
        say(f"Failed, and so without volumes or exports until accepted in a review: {listed(failed, _MOST_NOTES)}.")
    return FAILED if failures or are_all else DONE
