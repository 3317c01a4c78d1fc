"""The time left, for progress displays."""

from __future__ import annotations

import time
from collections.abc import Callable

from .compiling import COMPILING

_LEAST_FRACTION = 0.03
_LEAST_SECONDS = 1.0


class Countdown:
    """Takes the rest of the work to go at the pace so far.

    Starting, reading the library and compiling happen once and are no part of the fraction, so they do not count
    toward the pace.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._fraction, self._step, self._noted = 0.0, "", clock()
        self._worked = 0.0
        self._worked_for_fraction = 0.0

    def note(self, fraction: float, step: str) -> None:
        """Call it with each report of progress."""
        self._worked = self._seconds_worked() if fraction else 0.0
        if fraction != self._fraction:
            self._worked_for_fraction = self._worked
        self._fraction, self._step, self._noted = fraction, step, self._clock()

    def _seconds_worked(self) -> float:
        return self._worked + (0 if self._step == COMPILING else self._clock() - self._noted)

    def seconds_left(self) -> float | None:
        """None while it is too early to tell, and once the estimate has run out."""
        fraction, spent = self._fraction, self._worked_for_fraction
        if not _LEAST_FRACTION <= fraction < 1 or spent < _LEAST_SECONDS or self._step == COMPILING:
            return None
        left = spent / fraction - self._seconds_worked()
        return left if left > 0 else None

    def time_left(self) -> str:
        """A phrase such as "about 2 min left", or nothing."""
        seconds = self.seconds_left()
        if seconds is None:
            return ""
        if seconds < 90:
            return f"about {max(1, round(seconds))} s left"
        if seconds < 5400:
            return f"about {round(seconds / 60)} min left"
        return f"about {seconds / 3600:.1f} h left"
