"""The `atlasfusion raters` commands as functions."""

from .methods.raters.agreement import agreement
from .methods.raters.segment import segment
from .methods.raters.train import train

__all__ = ["agreement", "segment", "train"]
