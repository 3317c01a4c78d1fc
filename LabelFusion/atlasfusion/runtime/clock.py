"""The time left, for progress displays."""

from __future__ import annotations


def time_left(fraction: float, elapsed: float) -> str:
    """A phrase such as "about 2 min left"; empty while it is too early to tell."""
    if not 0.03 <= fraction < 1 or elapsed < 1:
        return ""
    seconds = elapsed * (1 - fraction) / fraction
    if seconds < 90:
        return f"about {max(1, round(seconds))} s left"
    if seconds < 5400:
        return f"about {round(seconds / 60)} min left"
    return f"about {seconds / 3600:.1f} h left"
