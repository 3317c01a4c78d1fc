"""The time left, for progress displays."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from .compiling import COMPILING

_LEAST_SECONDS = 2.0
# A scan's first step takes from a tenth to half of its time, depending on the organ, and so tells little.
_TELLING_FRACTION = 0.3
_TELLING_SECONDS = 20.0


class _Mark(NamedTuple):
    seconds: float
    fraction: float


class Countdown:
    """Takes the rest of the work to go at the pace of the later half of the time so far.

    So it soon forgets a start that was not like the rest, such as registrations that were kept from the last run.
    Starting, reading the library and compiling are no part of the fraction, and do not count at all.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._step, self._noted, self._worked = "", clock(), 0.0
        self._marks = deque([_Mark(0.0, 0.0)])
        """When each fraction was reached, from the last that is not in the later half."""

    def note(self, fraction: float, step: str) -> None:
        """Call it with each report of progress."""
        self._worked = self._seconds_worked() if fraction else 0.0
        self._step, self._noted = step, self._clock()
        if fraction > self._marks[-1].fraction:
            self._marks.append(_Mark(self._worked, fraction))
        while len(self._marks) > 2 and self._marks[1].seconds <= self._marks[-1].seconds / 2:
            self._marks.popleft()

    def _seconds_worked(self) -> float:
        return self._worked + (0 if self._step == COMPILING else self._clock() - self._noted)

    def seconds_left(self) -> float | None:
        """None while it is too early to tell, and once the estimate has run out."""
        first, last = self._marks[0], self._marks[-1]
        if self._step == COMPILING or last.seconds < _LEAST_SECONDS:
            return None
        if last.fraction < _TELLING_FRACTION and last.seconds < _TELLING_SECONDS:
            return None
        pace = (last.seconds - first.seconds) / (last.fraction - first.fraction)
        left = pace * (1 - last.fraction) - (self._seconds_worked() - last.seconds)
        return left if left > 0 else None

    def time_left(self) -> str:
        """A phrase such as "about 2 min left", or nothing. It is no more exact than the estimate."""
        seconds = self.seconds_left()
        if seconds is None:
            return ""
        if seconds < 8:
            return "a few seconds left"
        if seconds < 90:
            return f"about {10 * round(seconds / 10)} s left"
        if seconds < 5400:
            return f"about {round(seconds / 60)} min left"
        return f"about {seconds / 3600:.1f} h left"
