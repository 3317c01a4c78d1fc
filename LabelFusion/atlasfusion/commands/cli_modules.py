"""Slicer's batch CLI modules: their XML, their flags and their progress all come from one description."""

from __future__ import annotations

import argparse
import contextlib
import os
import re
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any
from xml.etree.ElementTree import Element, indent, tostring
from xml.sax.saxutils import escape

import atlasfusion

from .. import __version__
from ..errors import bad_input
from ..io.outputs.layout import EXPORTS
from ..io.outputs.markup import tag
from ..options.declaration import Option, Options
from ..options.methods import CombineOptions, GroupwiseOptions, LatentOptions, LongitudinalOptions, RatersOptions
from ..options.pipeline import FusionOptions, MethodOptions, SegmentOptions
from ..runtime.compiling import showing_compilation
from .console import conclude, run_command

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


# A segmentation node gets its names and colours only through this format; label map nodes accept it too.
_LABELS = {"type": "label", "fileExtensions": ".seg.nrrd"}
_INPUTS = range(1, 6)
_ATLASES = Parameter(
    "atlases", "directory", "Atlas library", "A folder with images/ and labels/. From a shell, a table too."
)
_OUTPUT = Parameter("output", "directory", "Output folder", "Gets labels, confidence maps, volumes and a report.")
_SCANS = Parameter("scans", "directory", "Folder of scans", "The cohort.")
_TRACINGS = Parameter(
    "atlases", "directory", "Library of tracings", "A folder with images/ and labels/RATER/, or labels/RATER/TRIAL/."
)
_MODEL_FILE = {"fileExtensions": ".npz"}
_NEW_MODEL = Parameter("output", "file", "Model file", "It replaces only an earlier model.", "output", _MODEL_FILE)
_SCHEDULER = Parameter(
    "scheduler",
    "string",
    "Cluster scheduler",
    "Optional. The address of a Dask scheduler, whose workers see the same files.",
    advanced=True,
)
_STRUCTURES = Parameter(
    "structures",
    "string",
    "Only these structures",
    "Optional. Names or label values, as in Liver; Spleen.",
    advanced=True,
    separators=";",
)
_EXPORT = Parameter(
    "export",
    "string",
    "Export",
    f"Optional. Any of {', '.join(EXPORTS)}, into the output folder. The first two need scans that are DICOM folders.",
    advanced=True,
    separators=";, ",
)


def _folder(value: str) -> str | None:
    """Slicer's folder button says "." until a folder is chosen."""
    return None if value in ("", ".") else value


def _required(value: str | None, name: str, remedy: str) -> str:
    if not value:
        raise bad_input(name, "none was given", remedy)
    return value


def _deliver(function: Any, inputs: Any, arguments: Namespace, **keywords: Any) -> Any:
    """Write to the output folder, the output segmentation, or both."""
    folder = _folder(arguments.output)
    output = _required(folder or arguments.labels, "Output", "Choose an output segmentation or an output folder")
    result = function(inputs, output=output, **keywords)
    if folder and arguments.labels:
        result.save(arguments.labels)
    return result


def _library(arguments: Namespace) -> dict[str, Any]:
    """The library, and the cluster if the module takes one."""
    atlases = _required(_folder(arguments.atlases), "Atlas library", "Choose its folder")
    cluster = {"scheduler": arguments.scheduler.strip() or None} if "scheduler" in arguments else {}
    return {"atlases": atlases, **cluster}


def _output_folder(arguments: Namespace) -> str:
    return _required(_folder(arguments.output), "Output folder", "Choose it")


def _file_or_folder(file: str, folder: str, name: str) -> str:
    if file and _folder(folder):
        raise bad_input(folder, f"a {name} is chosen as well", "Clear one of the two")
    return _required(file or _folder(folder), "Scans", f"Choose a {name}, or a folder")


def _segment(arguments: Namespace, keywords: dict[str, Any]) -> Any:
    keywords.update(_library(arguments), mask=arguments.mask or None, model=arguments.model or None)
    scans = _folder(arguments.scans)
    if scans and (arguments.scan or arguments.labels):
        raise bad_input(
            scans, "a single scan or output segmentation is chosen as well", "Set those to None, or clear the folder"
        )
    return _deliver(
        atlasfusion.segment,
        _required(scans or arguments.scan, "Scan", "Choose a scan, or a folder of scans"),
        arguments,
        **keywords,
    )


def _combine(arguments: Namespace, keywords: dict[str, Any]) -> Any:
    inputs = [*(getattr(arguments, f"segmentation{n}") for n in _INPUTS), _folder(arguments.segmentations)]
    keywords.update(weights=_numbers(arguments.weights, "Weights"), reference=arguments.reference or None)
    return _deliver(atlasfusion.combine, list(filter(None, inputs)), arguments, **keywords)


def _cohort(arguments: Namespace) -> dict[str, Any]:
    return {
        "scans": _required(_folder(arguments.scans), "Folder of scans", "Choose it"),
        "output": _output_folder(arguments),
    }


def _groupwise(arguments: Namespace, keywords: dict[str, Any]) -> Any:
    return atlasfusion.groupwise(**_library(arguments), **_cohort(arguments), **keywords)


def _latent(arguments: Namespace, keywords: dict[str, Any]) -> Any:
    sphere = _numbers(arguments.sphere, "Sphere")
    return atlasfusion.latent(**_cohort(arguments), atlases=_folder(arguments.atlases), sphere=sphere, **keywords)


def _longitudinal(arguments: Namespace, keywords: dict[str, Any]) -> Any:
    scans, text = _file_or_folder(arguments.table, arguments.scans, "study table"), arguments.dates.strip()
    dates = text.split(";" if ";" in text else ",") if text else None
    return atlasfusion.longitudinal(
        scans, **_library(arguments), dates=dates, output=_output_folder(arguments), **keywords
    )


def _train(function: Any, arguments: Namespace, keywords: dict[str, Any]) -> Any:
    output = _required(arguments.output, "Model file", "Choose where to write it")
    return function(**_library(arguments), output=output, **keywords)


def _agreement(arguments: Namespace, keywords: dict[str, Any]) -> Any:
    return atlasfusion.raters.agreement(**_library(arguments), output=_output_folder(arguments), **keywords)


def _raters_segment(arguments: Namespace, keywords: dict[str, Any]) -> Any:
    scans = _file_or_folder(arguments.scan, arguments.scans, "scan file")
    model = _required(arguments.model, "Model file", "Choose the one that was trained on this library")
    return atlasfusion.raters.segment(
        scans, **_library(arguments), model=model, output=_output_folder(arguments), **keywords
    )


def _numbers(text: str, name: str) -> list[float] | None:
    try:
        return [float(number) for number in text.replace(",", " ").split()] or None
    except ValueError:
        raise bad_input(name, f"got {text!r}", "Give numbers with a decimal point, separated by commas") from None


MODULES = {
    "AtlasFusionSegment": CliModule(
        "Label Fusion (batch)",
        "Segment one scan, or a folder of scans, from a library of labelled examples (atlases).",
        [
            _ATLASES,
            Parameter("scan", "image", "Scan", "The scan to segment."),
            Parameter(
                "labels",
                "image",
                "Output segmentation",
                "The result for that scan.",
                "output",
                {**_LABELS, "reference": "scan"},
            ),
            Parameter(
                "scans",
                "directory",
                "Or: folder of scans",
                "Segment every scan in this folder, into the output folder.",
            ),
            _OUTPUT,
            Parameter("mask", "image", "Mask", "Label only where this is not zero.", "input", _LABELS),
            Parameter("model", "file", "Model file", "Optional. It corrects the result.", "input", _MODEL_FILE),
            _STRUCTURES,
            _EXPORT,
            _SCHEDULER,
        ],
        SegmentOptions,
        _segment,
    ),
    "AtlasFusionTrain": CliModule(
        "Train Correction (batch)",
        "Learn from three or more atlases to correct label fusion's usual errors, and write that to a model file.",
        [_ATLASES, _NEW_MODEL, _STRUCTURES, _SCHEDULER],
        MethodOptions,
        lambda arguments, keywords: _train(atlasfusion.train, arguments, keywords),
    ),
    "AtlasFusionCombine": CliModule(
        "Combine Segmentations (batch)",
        "Make one segmentation from several of the same scan.",
        [
            *(
                Parameter(
                    f"segmentation{n}", "image", f"Segmentation {n}", "A segmentation or label map.", "input", _LABELS
                )
                for n in _INPUTS
            ),
            Parameter("segmentations", "directory", "Or: folder", "Combine every segmentation in this folder too."),
            Parameter("reference", "image", "Scan", "Optional. The result then lies on its grid."),
            Parameter("weights", "string", "Weights", "Optional. One positive number per input, as in 1, 1, 2."),
            Parameter("labels", "image", "Output segmentation", "The consensus.", "output", _LABELS),
            _OUTPUT,
            _EXPORT,
        ],
        CombineOptions,
        _combine,
    ),
    "AtlasFusionGroupwise": CliModule(
        "Groupwise Fusion (batch)",
        "Segment a folder of scans together, so that they help each other. One atlas is enough.",
        [_SCANS, _ATLASES, _OUTPUT, _STRUCTURES, _EXPORT, _SCHEDULER],
        GroupwiseOptions,
        _groupwise,
    ),
    "AtlasFusionLatent": CliModule(
        "Latent Atlas (batch)",
        "Segment a folder of scans with an atlas that is learned from them, from one example or a sphere.",
        [
            _SCANS,
            _ATLASES,
            Parameter("sphere", "string", "Or: sphere", "R, A, S and radius in mm, on the first scan by name."),
            _OUTPUT,
            _STRUCTURES,
            _EXPORT,
        ],
        LatentOptions,
        _latent,
    ),
    "AtlasFusionLongitudinal": CliModule(
        "Longitudinal Fusion (batch)",
        "Segment one person's visits together, or those of every person in a study, and measure the change.",
        [
            Parameter("scans", "directory", "Folder of scans", "One person's numbered visits, or a BIDS study."),
            Parameter(
                "dates",
                "string",
                "Dates or ages",
                "Optional, for one person: in the order of the file names, as in 2021-04-03; 2022-05-01.",
            ),
            Parameter(
                "table",
                "file",
                "Or: study table",
                "With the columns subject, image, and date or age.",
                attributes={"fileExtensions": ".csv,.tsv,.xlsx"},
            ),
            _ATLASES,
            _OUTPUT,
            _STRUCTURES,
            _EXPORT,
            _SCHEDULER,
        ],
        LongitudinalOptions,
        _longitudinal,
    ),
    "AtlasFusionRatersAgreement": CliModule(
        "Compare Raters (batch)",
        "Measure how well raters agree with each other and with themselves.",
        [_TRACINGS, Parameter("output", "directory", "Output folder", "Gets the tables and a report."), _STRUCTURES],
        Options,
        _agreement,
        without=["kernels"],
    ),
    "AtlasFusionRatersTrain": CliModule(
        "Train on Raters (batch)",
        "Learn each rater's way of tracing, and write that to a model file.",
        [_TRACINGS, _NEW_MODEL, _STRUCTURES, _SCHEDULER],
        FusionOptions,
        lambda arguments, keywords: _train(atlasfusion.raters.train, arguments, keywords),
    ),
    "AtlasFusionRatersSegment": CliModule(
        "Segment as Raters (batch)",
        "Segment scans as each rater would, and as their consensus would.",
        [
            Parameter("scans", "directory", "Folder of scans", "Segment every scan in this folder."),
            Parameter("scan", "file", "Or: scan file", "Segment this one."),
            _TRACINGS,
            Parameter("model", "file", "Model file", "Trained on this library.", "input", _MODEL_FILE),
            _OUTPUT,
            _STRUCTURES,
            _EXPORT,
            _SCHEDULER,
        ],
        RatersOptions,
        _raters_segment,
    ),
}
