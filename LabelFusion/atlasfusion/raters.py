"""The `atlasfusion raters` commands as functions."""

from .methods.raters.agreement import agreement
from .methods.raters.segment import segment
from .methods.raters.train import train
from .options.arguments import published

__all__ = ["agreement", "segment", "train"]

globals().update({name: published(globals()[name], __name__, name) for name in __all__})
