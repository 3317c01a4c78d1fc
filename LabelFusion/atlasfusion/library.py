"""The `atlasfusion library` commands as functions."""

from .methods.library.add import add
from .methods.library.check import check
from .methods.library.prepare import prepare
from .methods.library.validate import validate

__all__ = ["add", "check", "prepare", "validate"]
