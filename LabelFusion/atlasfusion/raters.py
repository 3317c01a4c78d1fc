"""The `atlasfusion raters` commands as functions."""

from .methods.agreement import agreement
from .methods.raters import segment, train
from .options.arguments import published

__all__ = ["agreement", "segment", "train"]

globals().update({name: published(globals()[name], __name__, name) for name in __all__})
