"""How an option is declared and checked.

Each step of the work has a class of options. A command's class inherits from those of the steps that it runs, so it
accepts no option that it would ignore.
"""

from __future__ import annotations

import dataclasses
import difflib
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from ..errors import InputError, bad_input
from .arguments import is_truth_value


@dataclass(frozen=True)
class Option:
    name: str
    default: Any
    label: str
    help: str
    unit: str = ""
    choices: tuple[str, ...] = ()
    limits: tuple[float, float] = (0, 0)
    group: str = "labelling"
    """Where a panel shows it under Advanced: "aligning", "labelling", "outputs" or "computer"."""
    set_by_preset: bool = False

    @property
    def type(self) -> type:
        return type(self.default)

    @property
    def allowed(self) -> str:
        if self.choices:
            return "one of " + ", ".join(self.choices)
        if self.type is bool:
            return "True or False"
        kind = "a whole number" if self.type is int else "a number"
        return f"{kind} from {self.limits[0]:g} to {self.limits[1]:g}"

    def checked(self, value: Any) -> Any:
        """Return the value as the option's type, or refuse it."""
        if self.choices:
            fits = isinstance(value, str) and value in self.choices
        elif self.type is bool:
            fits = is_truth_value(value)
        else:
            kind = numbers.Integral if self.type is int else numbers.Real
            fits = isinstance(value, kind) and not isinstance(value, bool)
            fits = fits and self.limits[0] <= value <= self.limits[1]
        if not fits:
            raise bad_input(f"Option {self.name.replace('_', '-')}", f"got {value!r}", f"Give {self.allowed}")
        return self.type(value)


def option(default: Any, label: str, help: str, **details: Any) -> Any:
    """Declare a field of an `Options` class. The `details` are further fields of `Option`."""
    return dataclasses.field(default=default, metadata={"label": label, "help": help, **details})


@dataclass(frozen=True, kw_only=True)
class Options:
    """What every long command takes."""

    PRESETS: ClassVar[dict[str, dict[str, Any]]] = {}

    threads: int = option(
        0, "Threads", "Cores to use; 0 means all. It never changes the result.", limits=(0, 1024), group="computer"
    )

    @classmethod
    def declared(cls) -> list[Option]:
        """List the options, with the technical ones last."""
        preset = {name for values in cls.PRESETS.values() for name in values}
        options = [
            Option(f.name, f.default, **f.metadata, set_by_preset=f.name in preset) for f in dataclasses.fields(cls)
        ]
        return sorted(options, key=lambda o: o.name in ("kernels", "threads"))

    @classmethod
    def resolve(cls, **given: Any) -> Self:
        """Check the given values, and take the others from the preset. None counts as not given."""
        declared = {o.name: o for o in cls.declared()}
        for name in given.keys() - declared.keys():
            close = difflib.get_close_matches(name, declared, 1) or list(declared)
            raise InputError(f"There is no option {name!r}. Use {', '.join(close)}.")
        values = {name: declared[name].checked(value) for name, value in given.items() if value is not None}
        preset = cls.PRESETS.get(values.get("preset", "standard"), {})
        return cls(**{name: value for name, value in preset.items() if name in declared} | values)

    def deciding(self) -> dict[str, Any]:
        """Return the options that can change a result."""
        return {name: value for name, value in dataclasses.asdict(self).items() if name != "threads"}


@dataclass(frozen=True, kw_only=True)
class KernelOptions(Options):
    """For the commands that deform or fuse."""

    kernels: str = option(
        "auto",
        "Kernels",
        "numba registers and fuses with compiled code. numpy needs only what Slicer ships: it is several times slower, "
        "and registers with SimpleITK, so its labels differ. auto takes numba if it is installed.",
        choices=("auto", "numba", "numpy"),
        group="computer",
    )
