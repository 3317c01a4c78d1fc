"""The errors that users see as a message rather than a traceback."""

from __future__ import annotations


class AtlasFusionError(Exception):
    """The work could not be done, for a reason that the message explains."""


class InputError(AtlasFusionError, ValueError):
    """An input or option is unusable. The message names it, the cause and the remedy."""


def bad_input(source: object, cause: str, remedy: str) -> InputError:
    """Word a refusal the same way everywhere."""
    return InputError(f"{source}: {cause}. {remedy}.")
