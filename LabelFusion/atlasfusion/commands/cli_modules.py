"""Slicer's batch CLI modules: their XML, their flags and their progress all come from one description."""

from __future__ import annotations

import argparse
import contextlib
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from xml.etree.ElementTree import Element, indent, tostring
from xml.sax.saxutils import escape

import atlasfusion

from .. import __version__
from ..errors import bad_input
from ..io.outputs.layout import EXPORTS
from ..io.outputs.markup import tag
from ..options.declaration import Option, Options
from ..runtime.compiling import showing_compilation
from .console import conclude, run_command
from .main import public_function
from .parser import COMMANDS

# A CLI module's panel passes every value, so these stand for "as the preset has it".
_BY_PRESET = {int: -1, float: -1.0, str: "preset"}
_MAIN_OPTIONS = ("preset", "method")
_KINDS = {int: "integer", float: "double", bool: "boolean", str: "string-enumeration"}

_SWEEP = "import shutil, sys; sys.stdin.read(); shutil.rmtree(sys.argv[1], ignore_errors=True)"
_ORPHAN = """import subprocess, sys
flags = getattr(subprocess, "CREATE_NO_WINDOW", 0)
subprocess.Popen(sys.argv[1:], stdin=0, start_new_session=True, creationflags=flags)
"""


@dataclass(frozen=True)
class Parameter:
    """A file, folder or text, which becomes the keyword of the same name. `kind` is the XML element's name."""

    name: str
    kind: str
    label: str
    help: str
    channel: str = "input"
    attributes: dict[str, str] = field(default_factory=dict)
    required: bool = False
    advanced: bool = False
    convert: Callable[[str], Any] = str

    def read(self, text: str) -> Any:
        """Convert what Slicer passes. Return None if the user has chosen nothing."""
        # Slicer's folder button says "." until a folder is chosen.
        if not text.strip() or (self.kind == "directory" and text == "."):
            if self.required:
                raise bad_input(self.label, "none was given", "Choose one")
            return None
        return self.convert(text)


@dataclass(frozen=True)
class CliModule:
    function: str
    """The name of the public function that it calls. It takes that command's options."""
    title: str
    description: str
    parameters: Sequence[Parameter]
    adapter: Callable[..., Any] | None = None
    """Calls the function, if the parameters are not simply its keywords."""

    @property
    def options(self) -> list[Option]:
        return (COMMANDS[self.function].options or Options).declared()

    def xml(self) -> str:
        """Describe the module, for Slicer to build its panel from."""
        plain = [_parameter_xml(p) for p in self.parameters if not p.advanced]
        plain += [_option_xml(o) for o in self.options if o.name in _MAIN_OPTIONS]
        advanced = [_option_xml(o) for o in self.options if o.name not in _MAIN_OPTIONS]
        advanced += [_parameter_xml(p) for p in self.parameters if p.advanced]
        root = tag(
            "executable",
            tag("category", "Segmentation.AtlasFusion batch"),
            tag("title", self.title),
            tag("description", self.description),
            tag("version", __version__),
            tag("license", "Apache-2.0"),
            tag("contributor", "The AtlasFusion developers"),
            _group_xml("Inputs and outputs", plain),
            _group_xml("Advanced", advanced, advanced="true"),
        )
        indent(root)
        return f'<?xml version="1.0" encoding="utf-8"?>\n{tostring(root, encoding="unicode")}\n'

    def main(self, argv: Sequence[str]) -> int:
        """Run the module with the flags that Slicer passes, and return the exit code."""
        if list(argv) == ["--xml"]:
            print(self.xml(), end="")
            return 0
        parser = argparse.ArgumentParser(description=self.description, allow_abbrev=False)
        for parameter in self.parameters:
            parser.add_argument(f"--{parameter.name}", default="", help=parameter.help)
        for option in self.options:
            how: dict[str, Any] = {"action": "store_true"} if option.type is bool else {"type": option.type}
            parser.add_argument(f"--{option.name}", default=_untouched(option), help=option.help, **how)
        given = vars(parser.parse_args(argv))

        def command() -> int:
            keywords = {p.name: p.read(given[p.name]) for p in self.parameters}
            keywords |= {o.name: given[o.name] for o in self.options if given[o.name] != _untouched(o)}
            return conclude((self.adapter or public_function(self.function))(**keywords, progress=progress))

        with _own_temporary_folder(), showing_compilation(_show_progress) as progress:
            return run_command(command)


def _untouched(option: Option) -> Any:
    """Return the value that an option has in the module's panel until the user changes it."""
    return _BY_PRESET[option.type] if option.set_by_preset else option.default


@contextlib.contextmanager
def _own_temporary_folder() -> Iterator[None]:
    """Keep all temporary files in a folder that is removed even if this process is killed.

    Slicer's Cancel kills a module with all its descendants. So a short-lived child starts an orphan, which is no
    descendant, and which removes the folder when our end of its input closes.
    """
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


def _show_progress(fraction: float, step: str) -> None:
    step = escape(step).encode("ascii", "xmlcharrefreplace").decode()  # a pipe may have any encoding
    print(f"<filter-comment>{step}</filter-comment>\n<filter-progress>{fraction:.4f}</filter-progress>", flush=True)


def _option_xml(option: Option) -> Element:
    default, choices, lowest, text = _untouched(option), option.choices, option.limits[0], option.help
    if option.set_by_preset:
        lowest, text = -1, f"{text} With {default}, the preset decides."
        if choices:
            choices = (default, *choices)
    limits = tag(
        "constraints",
        tag("minimum", f"{lowest:g}"),
        tag("maximum", f"{option.limits[1]:g}"),
        tag("step", f"{min(abs(lowest) or 1, 1):g}"),
    )
    return tag(
        _KINDS[option.type],
        *_names_xml(option.name, f"{option.label} ({option.unit})" if option.unit else option.label, text),
        tag("default", str(default).lower()),
        *(tag("element", choice) for choice in choices),
        limits if option.type in (int, float) else None,
    )


def _parameter_xml(parameter: Parameter) -> Element:
    channel = tag("channel", parameter.channel) if parameter.kind != "string" else None
    names = _names_xml(parameter.name, parameter.label, parameter.help)
    return tag(parameter.kind, *names, channel, **parameter.attributes)


def _names_xml(name: str, label: str, text: str) -> list[Element]:
    return [tag("name", name), tag("longflag", name), tag("label", label), tag("description", text)]


def _group_xml(label: str, members: Sequence[Element], **attributes: str) -> Element:
    return tag("parameters", tag("label", label), tag("description", label), *members, **attributes)


def _split(text: str, separators: str) -> list[str]:
    return [word.strip() for word in re.split(f"[{separators}]", text) if word.strip()]


def _numbers(name: str, text: str) -> list[float] | None:
    try:
        return [float(number) for number in text.replace(",", " ").split()] or None
    except ValueError:
        raise bad_input(name, f"got {text!r}", "Give numbers with a decimal point, separated by commas") from None


def _dates(text: str) -> list[str]:
    return text.strip().split(";" if ";" in text else ",")


def _file_or_folder(file: str | None, folder: str | None, name: str) -> str:
    if file and folder:
        raise bad_input(folder, f"a {name} is chosen as well", "Clear one of the two")
    if chosen := file or folder:
        return chosen
    raise bad_input("Scans", "none was given", f"Choose a {name}, or a folder")


def _deliver(function: Any, inputs: Any, output: str | None, labels: str | None, **keywords: Any) -> Any:
    """Call the function, and write to the output folder, the output segmentation, or both."""
    if not (output or labels):
        raise bad_input("Output", "none was given", "Choose an output segmentation or an output folder")
    result = function(inputs, output=output or labels, **keywords)
    if output and labels:
        result.save(labels)
    return result


def _segment(scan: str | None, scans: str | None, **keywords: Any) -> Any:
    if scans and keywords["labels"]:
        raise bad_input(scans, "an output segmentation is chosen as well", "Set it to None, or clear the folder")
    return _deliver(atlasfusion.segment, _file_or_folder(scan, scans, "scan"), **keywords)


def _combine(segmentations: str | None, **keywords: Any) -> Any:
    inputs = [*(keywords.pop(f"segmentation{n}") for n in _INPUTS), segmentations]
    return _deliver(atlasfusion.combine, list(filter(None, inputs)), **keywords)


def _complete(scan: str, tracing: str, **keywords: Any) -> Any:
    return _deliver(lambda labels, **others: atlasfusion.complete(scan, labels, **others), tracing, **keywords)


def _longitudinal(table: str | None, scans: str | None, **keywords: Any) -> Any:
    return atlasfusion.longitudinal(_file_or_folder(table, scans, "study table"), **keywords)


def _raters_segment(scan: str | None, scans: str | None, **keywords: Any) -> Any:
    return atlasfusion.raters.segment(_file_or_folder(scan, scans, "scan file"), **keywords)


# A segmentation node gets its names and colours only through this format; label map nodes accept it too.
_LABELS = {"type": "label", "fileExtensions": ".seg.nrrd"}
_NPZ = {"fileExtensions": ".npz"}
_INPUTS = range(1, 6)
_ATLASES = Parameter(
    "atlases",
    "directory",
    "Atlas library",
    "A folder with images/ and labels/. From a shell, a table too.",
    required=True,
)
_TRACINGS = replace(
    _ATLASES, label="Library of tracings", help="A folder with images/ and labels/RATER/, or labels/RATER/TRIAL/."
)
_OPTIONAL_OUTPUT = Parameter(
    "output", "directory", "Output folder", "Gets labels, confidence maps, volumes and a report."
)
_OUTPUT = replace(_OPTIONAL_OUTPUT, required=True)
_SCANS = Parameter("scans", "directory", "Folder of scans", "The cohort.", required=True)
_NEW_MODEL = Parameter(
    "output", "file", "Model file", "It replaces only an earlier model.", "output", _NPZ, required=True
)
_SCHEDULER = Parameter(
    "scheduler",
    "string",
    "Cluster scheduler",
    "Optional. The address of a Dask scheduler, whose workers see the same files.",
    advanced=True,
    convert=str.strip,
)
_STRUCTURES = Parameter(
    "structures",
    "string",
    "Only these structures",
    "Optional. Names or label values, as in Liver; Spleen.",
    advanced=True,
    convert=lambda text: _split(text, ";"),
)
_EXPORT = Parameter(
    "export",
    "string",
    "Export",
    f"Optional. Any of {', '.join(EXPORTS)}, into the output folder. The first two need scans that are DICOM folders.",
    advanced=True,
    convert=lambda text: _split(text, ";, "),
)

MODULES = {
    "AtlasFusionSegment": CliModule(
        "segment",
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
            _OPTIONAL_OUTPUT,
            Parameter("mask", "image", "Mask", "Label only where this is not zero.", "input", _LABELS),
            Parameter("model", "file", "Model file", "Optional. It corrects the result.", "input", _NPZ),
            _STRUCTURES,
            _EXPORT,
            _SCHEDULER,
        ],
        _segment,
    ),
    "AtlasFusionTrain": CliModule(
        "train",
        "Train Correction (batch)",
        "Learn from three or more atlases to correct label fusion's usual errors, and write that to a model file.",
        [_ATLASES, _NEW_MODEL, _STRUCTURES, _SCHEDULER],
    ),
    "AtlasFusionCombine": CliModule(
        "combine",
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
            Parameter(
                "weights",
                "string",
                "Weights",
                "Optional. One positive number per input, as in 1, 1, 2.",
                convert=lambda text: _numbers("Weights", text),
            ),
            Parameter("labels", "image", "Output segmentation", "The consensus.", "output", _LABELS),
            _OPTIONAL_OUTPUT,
            _EXPORT,
        ],
        _combine,
    ),
    "AtlasFusionComplete": CliModule(
        "complete",
        "Complete Tracing (batch)",
        "Fill in the slices that a tracing leaves out, by following the image. What was drawn stays.",
        [
            Parameter("scan", "image", "Scan", "The scan that was traced.", required=True),
            Parameter("tracing", "image", "Tracing", "Its labels on some slices.", "input", _LABELS, required=True),
            Parameter(
                "labels",
                "image",
                "Output segmentation",
                "The completed tracing.",
                "output",
                {**_LABELS, "reference": "scan"},
            ),
            _OPTIONAL_OUTPUT,
            replace(_ATLASES, help="Optional. It helps, also beyond the traced slices.", required=False),
            Parameter(
                "original", "image", "Original", "Optional. The result that the tracing corrects.", "input", _LABELS
            ),
            _EXPORT,
        ],
        _complete,
    ),
    "AtlasFusionGroupwise": CliModule(
        "groupwise",
        "Groupwise Fusion (batch)",
        "Segment a folder of scans together, so that they help each other. One atlas is enough.",
        [_SCANS, _ATLASES, _OUTPUT, _STRUCTURES, _EXPORT, _SCHEDULER],
    ),
    "AtlasFusionLatent": CliModule(
        "latent",
        "Latent Atlas (batch)",
        "Segment a folder of scans with an atlas that is learned from them, from one example or a sphere.",
        [
            _SCANS,
            replace(_ATLASES, required=False),
            Parameter(
                "sphere",
                "string",
                "Or: sphere",
                "R, A, S and radius in mm, on the first scan by name.",
                convert=lambda text: _numbers("Sphere", text),
            ),
            _OUTPUT,
            _STRUCTURES,
            _EXPORT,
        ],
    ),
    "AtlasFusionLongitudinal": CliModule(
        "longitudinal",
        "Longitudinal Fusion (batch)",
        "Segment one person's visits together, or those of every person in a study, and measure the change.",
        [
            Parameter("scans", "directory", "Folder of scans", "One person's numbered visits, or a BIDS study."),
            Parameter(
                "dates",
                "string",
                "Dates or ages",
                "Optional, for one person: in the order of the file names, as in 2021-04-03; 2022-05-01.",
                convert=_dates,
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
        _longitudinal,
    ),
    "AtlasFusionRatersAgreement": CliModule(
        "raters.agreement",
        "Compare Raters (batch)",
        "Measure how well raters agree with each other and with themselves.",
        [_TRACINGS, replace(_OUTPUT, help="Gets the tables and a report."), _STRUCTURES],
    ),
    "AtlasFusionRatersTrain": CliModule(
        "raters.train",
        "Train on Raters (batch)",
        "Learn each rater's way of tracing, and write that to a model file.",
        [_TRACINGS, _NEW_MODEL, _STRUCTURES, _SCHEDULER],
    ),
    "AtlasFusionRatersSegment": CliModule(
        "raters.segment",
        "Segment as Raters (batch)",
        "Segment scans as each rater would, and as their consensus would.",
        [
            Parameter("scans", "directory", "Folder of scans", "Segment every scan in this folder."),
            Parameter("scan", "file", "Or: scan file", "Segment this one."),
            _TRACINGS,
            Parameter("model", "file", "Model file", "Trained on this library.", "input", _NPZ, required=True),
            _OUTPUT,
            _STRUCTURES,
            _EXPORT,
            _SCHEDULER,
        ],
        _raters_segment,
    ),
}
