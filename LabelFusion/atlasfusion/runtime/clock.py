"""The time left, for progress displays."""

from __future__ import annotations

import re
import time
from collections.abc import Callable
from typing import NamedTuple

from .compiling import COMPILING

_GUESSED = re.compile(r"(^|: )(First use|First pass|Learning from|Training|Trying the network|(Round|Iteration) \d)")
"""The steps whose share of a run is only a guess, since other kinds of work follow them, or they may end early."""
_MOST_CHANGE_OF_PACE = 1.5
_LEAST_SECONDS = 5.0
"""Both of the laps that are timed, and of the time left: writing the tables at the end has no share of its own."""
_LEAST_LAPS_LEFT = 3
_MOST_LAPS_LATE = 3


class _Mark(NamedTuple):
    seconds: float
    fraction: float


class _Forecast(NamedTuple):
    made: float
    end: float
    lap: float
    """All in seconds of work."""


class Countdown:
    """Tells the time left from laps: the stretches from a step to the same step of the next scan.

    Within a scan the fraction done says too little, since fusing takes from a tenth to two thirds of the time,
    depending on the organ. So nothing is told until the laps keep a steady pace, nor for the last few, where one hard
    scan would double the time. Compiling does not count.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._step, self._noted, self._worked, self._is_compiling = "", clock(), 0.0, False
        self._starts: dict[str, list[_Mark]] = {}
        """By the kind of step, where each one began."""
        self._forecast: _Forecast | None = None

    def note(self, fraction: float, step: str) -> None:
        """Call it with each report of progress."""
        self._worked, self._noted = self._seconds_worked(), self._clock()
        self._is_compiling = step == COMPILING
        if self._is_compiling or step == self._step:
            return
        self._step = step
        if _GUESSED.search(step):
            self._forecast = None
            return
        starts = self._starts.setdefault(re.sub(r"\d+", "", step.rpartition(": ")[2]), [])
        if not starts or fraction > starts[-1].fraction:
            starts.append(_Mark(self._worked, fraction))
            if len(starts) > 2:
                self._forecast = _forecast(starts)

    def _seconds_worked(self) -> float:
        return self._worked + (0 if self._is_compiling else self._clock() - self._noted)

    def seconds_left(self) -> float | None:
        """Give the time left, or None unless it is likely to be right to a factor of two."""
        if not self._forecast or self._is_compiling:
            return None
        (made, end, lap), now = self._forecast, self._seconds_worked()
        is_sure = end - now >= max(_LEAST_LAPS_LEFT * lap, _LEAST_SECONDS) and now - made <= _MOST_LAPS_LATE * lap
        return end - now if is_sure else None

    def time_left(self) -> str:
        """Give a phrase such as "about 2 min left", or nothing."""
        seconds = self.seconds_left()
        return "" if seconds is None else f"{roughly(seconds)} left"


def roughly(seconds: float) -> str:
    """Give a phrase such as "about 2 min", which is no more exact than an estimate is."""
    if seconds < 90:
        step = 5 if seconds < 20 else 10
        return f"about {step * max(round(seconds / step), 1)} s"
    return f"about {round(seconds / 60)} min" if seconds < 5400 else f"about {seconds / 3600:.1f} h"


def _forecast(starts: list[_Mark]) -> _Forecast | None:
    """Go on at the pace of the later half of the laps, if the two halves of those agree.

    The earlier laps may not be like the rest, as when their registrations were kept from the last run.
    """
    half = max(len(starts) // 4, 1)
    first, middle, last = starts[-1 - 2 * half :: half]
    slower, faster = sorted([_pace(first, middle), _pace(middle, last)], reverse=True)
    if last.seconds - first.seconds < _LEAST_SECONDS or slower > _MOST_CHANGE_OF_PACE * faster:
        return None
    end = last.seconds + _pace(first, last) * (1 - last.fraction)
    return _Forecast(last.seconds, end, lap=(last.seconds - first.seconds) / (2 * half))


def _pace(first: _Mark, last: _Mark) -> float:
    return (last.seconds - first.seconds) / (last.fraction - first.fraction)
