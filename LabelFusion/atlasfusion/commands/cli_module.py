"""Slicer's batch CLI modules: their XML, their flags and their progress all come from one description."""

from __future__ import annotations

import argparse
import contextlib
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any
from xml.etree.ElementTree import Element, indent, tostring
from xml.sax.saxutils import escape

from .. import __version__
from ..io.outputs.report.markup import tag
from ..options.declaration import Option, Options
from ..runtime.compiling import showing_compilation
from .outcome import conclude, run_command

# A CLI module's panel passes every value, so these stand for "as the preset has it".
_BY_PRESET = {int: -1, float: -1.0, str: "preset"}
_KINDS = {int: "integer", float: "double", bool: "boolean", str: "string-enumeration"}

_SWEEP = "import shutil, sys; sys.stdin.read(); shutil.rmtree(sys.argv[1], ignore_errors=True)"
_ORPHAN = """import subprocess, sys
flags = getattr(subprocess, "CREATE_NO_WINDOW", 0)
subprocess.Popen(sys.argv[1:], stdin=0, start_new_session=True, creationflags=flags)
"""


@dataclass(frozen=True)
class Parameter:
    """A file, folder or text. `kind` is the XML element's name."""

    name: str
    kind: str
    label: str
    help: str
    channel: str = "input"
    attributes: dict[str, str] = field(default_factory=dict)
    advanced: bool = False
    separators: str = ""
    """If there are any, the text is a list, and goes to the function as the keyword of the same name."""

    def split(self, text: str) -> list[str]:
        return [word.strip() for word in re.split(f"[{self.separators}]", text) if word.strip()]


@dataclass(frozen=True)
class CliModule:
    title: str
    description: str
    parameters: Sequence[Parameter]
    options: type[Options]
    run: Callable[[argparse.Namespace, dict[str, Any]], Any]
    """Takes the parameters, and the keywords (options and progress) for the public function; gives its result."""
    without: Collection[str] = ()
    """Those of the options that the function does not take."""

    def xml(self) -> str:
        plain = [_parameter(p) for p in self.parameters if not p.advanced]
        plain += [self._option(o) for o in self._declared() if o.name in ("preset", "method")]
        advanced = [self._option(o) for o in self._declared() if o.name not in ("preset", "method")]
        advanced += [_parameter(p) for p in self.parameters if p.advanced]
        root = tag(
            "executable",
            tag("category", "Segmentation.AtlasFusion batch"),
            tag("title", self.title),
            tag("description", self.description),
            tag("version", __version__),
            tag("license", "Apache-2.0"),
            tag("contributor", "The AtlasFusion developers"),
            _group("Inputs and outputs", plain),
            _group("Advanced", advanced, advanced="true"),
        )
        indent(root)
        return f'<?xml version="1.0" encoding="utf-8"?>\n{tostring(root, encoding="unicode")}\n'

    def main(self, argv: Sequence[str]) -> int:
        if list(argv) == ["--xml"]:
            print(self.xml(), end="")
            return 0
        parser = argparse.ArgumentParser(description=self.description, allow_abbrev=False)
        for parameter in self.parameters:
            parser.add_argument(f"--{parameter.name}", default="", help=parameter.help)
        for option in self._declared():
            how: dict[str, Any] = (
                {"action": "store_true", "default": None} if option.type is bool else {"type": option.type}
            )
            parser.add_argument(f"--{option.name}", help=option.help, **how)
        arguments = parser.parse_args(argv)
        keywords = {o.name: getattr(arguments, o.name) for o in self._declared()}
        for option in self._declared():
            untouched = _BY_PRESET[option.type] if self._follows_preset(option) else option.default
            if keywords[option.name] == untouched:
                keywords[option.name] = None
        keywords |= {p.name: p.split(getattr(arguments, p.name)) for p in self.parameters if p.separators}
        with _own_temporary_folder(), showing_compilation(_progress) as progress:
            return run_command(lambda: conclude(self.run(arguments, {**keywords, "progress": progress})))

    def _declared(self) -> list[Option]:
        return [option for option in self.options.declared() if option.name not in self.without]

    def _follows_preset(self, option: Option) -> bool:
        return any(option.name in preset for preset in self.options.PRESETS.values())

    def _option(self, option: Option) -> Element:
        default, choices, lowest, text = option.default, option.choices, option.limits[0], option.help
        if self._follows_preset(option):
            default = _BY_PRESET[option.type]
            choices, lowest, text = (
                choices and (str(default), *choices),
                -1,
                f"{text} With {default}, the preset decides.",
            )
        limits = tag(
            "constraints",
            tag("minimum", f"{lowest:g}"),
            tag("maximum", f"{option.limits[1]:g}"),
            tag("step", f"{min(abs(lowest) or 1, 1):g}"),
        )
        return tag(
            _KINDS[option.type],
            *_named(option.name, option.label + f" ({option.unit})" * bool(option.unit), text),
            tag("default", str(default).lower()),
            *(tag("element", choice) for choice in choices),
            limits if option.type in (int, float) else None,
        )


@contextlib.contextmanager
def _own_temporary_folder() -> Iterator[None]:
    """Slicer's Cancel kills a module with all its descendants, so an orphan waits for our end to remove the folder."""
    with tempfile.TemporaryDirectory(prefix="atlasfusion-", ignore_cleanup_errors=True) as folder:
        python = [sys.executable, "-S", "-P", "-c"]
        with subprocess.Popen(
            [*python, _ORPHAN, *python, _SWEEP, folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        ) as starter:
            starter.wait()
            os.environ["TMPDIR"] = tempfile.tempdir = folder
            yield


def _named(name: str, label: str, text: str) -> list[Element]:
    return [tag("name", name), tag("longflag", name), tag("label", label), tag("description", text)]


def _parameter(parameter: Parameter) -> Element:
    channel = tag("channel", parameter.channel) if parameter.kind != "string" else None
    return tag(
        parameter.kind, *_named(parameter.name, parameter.label, parameter.help), channel, **parameter.attributes
    )


def _group(label: str, members: Sequence[Element], **attributes: str) -> Element:
    return tag("parameters", tag("label", label), tag("description", label), *members, **attributes)


def _progress(fraction: float, step: str) -> None:
    step = escape(step).encode("ascii", "xmlcharrefreplace").decode()  # a pipe may have any encoding
    print(
        f"<filter-comment>{step}</filter-comment>\n<filter-progress>{fraction:.4f}</filter-progress>",
        flush=True,
    )
