"""The `atlasfusion library` commands as functions."""

from .methods.add import add
from .methods.check import check
from .methods.prepare import prepare
from .methods.validate import validate

__all__ = ["add", "check", "prepare", "validate"]
