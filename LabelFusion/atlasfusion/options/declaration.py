"""How an option is declared and checked, and those that every long command takes."""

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
    return dataclasses.field(default=default, metadata={"label": label, "help": help, **details})


@dataclass(frozen=True, kw_only=True)
class Options:
    """What every long command takes."""

    PRESETS: ClassVar[dict[str, dict[str, Any]]] = {}

    threads: int = option(
        0, "Threads", "Cores to use; 0 means all. It never changes the result.", limits=(0, 1024), group="computer"
    )
    kernels: str = option(
        "auto",
        "Kernels",
        "numba registers and fuses with compiled code. numpy needs only what Slicer ships: it is several times slower, "
        "and registers with SimpleITK, so its labels differ. auto takes numba if it is installed.",
        choices=("auto", "numba", "numpy"),
        group="computer",
    )

    @classmethod
    def declared(cls) -> list[Option]:
        """The options, with the technical ones last."""
        options = [Option(f.name, f.default, **f.metadata) for f in dataclasses.fields(cls)]
        return sorted(options, key=lambda o: o.name in ("kernels", "threads"))

    @classmethod
    def resolve(cls, **given: Any) -> Self:
        """The preset's values, overridden by those given. None counts as not given."""
        declared = {o.name: o for o in cls.declared()}
        for name in given.keys() - declared.keys():
            close = difflib.get_close_matches(name, declared, 1) or list(declared)
            raise InputError(f"There is no option {name!r}. Use {', '.join(close)}.")
        values = {name: declared[name].checked(value) for name, value in given.items() if value is not None}
        preset = cls.PRESETS.get(values.get("preset", "standard"), {})
        return cls(**{**{name: value for name, value in preset.items() if name in declared}, **values})

    def deciding(self) -> dict[str, Any]:
        """The options that can change a result."""
        return {name: value for name, value in dataclasses.asdict(self).items() if name != "threads"}
