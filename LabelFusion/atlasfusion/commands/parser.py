"""The commands and their flags."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

from .. import __version__
from ..io.outputs.layout import EXPORTS
from ..options.declaration import KernelOptions, Option, Options
from ..options.methods import CombineOptions, GroupwiseOptions, LatentOptions, LongitudinalOptions, RatersOptions
from ..options.pipeline import FusionOptions, SegmentOptions, TrainOptions, ValidateOptions


class Argument:
    """The arguments of one call of argparse's `add_argument`. Its `dest` is a keyword of the command's function."""

    def __init__(self, name: str, metavar: str | tuple[str, ...], help: str, **details: Any) -> None:
        self.name = name
        self.details = {"help": help, **details}
        if metavar:
            self.details["metavar"] = metavar


class Command(NamedTuple):
    summary: str
    arguments: Sequence[Argument] = ()
    options: type[Options] | None = None
    """A command that has options is a long one, and also shows its progress."""


def _exclusion(text: str) -> tuple[int, str]:
    label, _, path = text.partition("=")
    if not (label.isdecimal() and path):
        raise argparse.ArgumentTypeError(f"got {text!r}; write it as in 2=ventricles.nii.gz")
    return int(label), path


def _repeatable(name: str, metavar: str, help: str, **details: Any) -> Argument:
    return Argument(name, metavar, f"{help}; may be repeated", action="append", default=[], **details)


def _decision(name: str, help: str) -> Argument:
    return Argument(name, "NAME", help, action="extend", nargs="+", default=[])


_SCANS = Argument("scans", "SCAN", "an image file, a DICOM series' folder, or a folder of scans", nargs="+")
_LIBRARY = Argument(
    "library", "LIBRARY", "a folder with images/ and labels/, or a table with the columns image and labels"
)
_ATLASES = Argument("--atlases", **_LIBRARY.details, required=True)
_OPTIONAL_ATLASES = Argument("--atlases", **_LIBRARY.details)
_TRACINGS = Argument(
    "--atlases",
    "LIBRARY",
    "a folder with images/ and labels/<rater>/[<trial>/], or a table that also has the columns rater and trial",
    required=True,
)
_FILE_OR_FOLDER = Argument(
    "--output", "PATH", "a file with an image suffix for the labels alone, or a folder for everything", required=True
)
_FOLDER = Argument("--output", "FOLDER", "where the results go", required=True)
_NEW_MODEL = Argument("--output", "FILE", "the model, such as model.npz", required=True)
_STRUCTURES = _repeatable(
    "--structure", "NAME", "use only this of the library's structures, by name or label value", dest="structures"
)
_LEAVE_OUT = _repeatable("--leave-out", "ATLAS", "do not use this atlas")
_SELECTION = [_LEAVE_OUT, _STRUCTURES]
_EXPORT = _repeatable(
    "--export", "KIND", f"also write each result as {', '.join(EXPORTS[:-1])} or {EXPORTS[-1]}", choices=EXPORTS
)
_SCHEDULER = Argument("--scheduler", "ADDRESS", "spread the work over this Dask scheduler's workers")
_QUIET = Argument("--quiet", "", "show no progress", action="store_true")

_GROUPS = {
    "raters": "Compare several raters, learn how each traces, and segment as each would.",
    "library": "Download, check, grow, prepare or validate an atlas library.",
}

COMMANDS = {
    "demo": Command(
        "Make a phantom cohort, segment one case, and measure the result.",
        [Argument("folder", "FOLDER", "where to write (default: %(default)s)", nargs="?", default="atlasfusion-demo")],
        Options,
    ),
    "segment": Command(
        "Segment scans from an atlas library.",
        [
            _SCANS,
            _ATLASES,
            _FILE_OR_FOLDER,
            Argument("--mask", "FILE", "label only where this image is not zero"),
            _repeatable(
                "--exclude",
                "LABEL=FILE",
                "keep a label out of where this image is not zero",
                dest="exclusions",
                type=_exclusion,
            ),
            Argument("--model", "FILE", "correct the result with this model from 'atlasfusion train'"),
            *_SELECTION,
            _EXPORT,
            _SCHEDULER,
        ],
        SegmentOptions,
    ),
    "complete": Command(
        "Fill in the slices that a tracing leaves out, by following the image.",
        [
            Argument("scan", "SCAN", "an image file, or a DICOM series' folder"),
            Argument("labels", "LABELS", "its tracing on some slices: a label map, .seg.nrrd, RT Structure Set or SEG"),
            _OPTIONAL_ATLASES,
            Argument("--original", "LABELS", "the result that LABELS corrects: the rest then follows what differs"),
            _FILE_OR_FOLDER,
            _LEAVE_OUT,
            _EXPORT,
        ],
        KernelOptions,
    ),
    "combine": Command(
        "Make one segmentation from several of the same scan.",
        [
            Argument(
                "segmentations",
                "SEGMENTATION",
                "a label map, .seg.nrrd, RT Structure Set or SEG, or a folder of them",
                nargs="+",
            ),
            _FILE_OR_FOLDER,
            Argument("--weights", "W", "one positive number per input", nargs="+", type=float),
            Argument("--reference", "SCAN", "put the result on this scan's grid, and show it in the report"),
            _EXPORT,
        ],
        CombineOptions,
    ),
    "evaluate": Command(
        "Measure segmentations against references.",
        [
            Argument("result", "RESULT", "a label map, a folder of them, or an output folder"),
            Argument("reference", "REFERENCE", "a label map, a folder of them, or a library folder"),
            Argument("--json", "", "print JSON instead of a table", action="store_true"),
        ],
        Options,
    ),
    "review": Command(
        "List a study's cases, or decide them, and bring its tables up to date.",
        [
            Argument("folder", "FOLDER", "an output folder"),
            _decision("--accept", "these cases' labels are right"),
            _decision("--reject", "leave these cases out of every table and export"),
            _decision("--take-back", "return these cases to their computed labels, undecided"),
            _EXPORT,
        ],
    ),
    "groupwise": Command(
        "Segment a cohort together, so that its scans help each other.",
        [_SCANS, _ATLASES, *_SELECTION, _FOLDER, _EXPORT, _SCHEDULER],
        GroupwiseOptions,
    ),
    "latent": Command(
        "Segment a cohort with an atlas that is learned from it, from one example or a sphere.",
        [
            _SCANS,
            _OPTIONAL_ATLASES,
            Argument(
                "--sphere",
                ("X", "Y", "Z", "RADIUS"),
                "instead of atlases, start from this sphere on the first scan, in RAS millimetres as Slicer shows them",
                nargs=4,
                type=float,
            ),
            *_SELECTION,
            _FOLDER,
            _EXPORT,
        ],
        LatentOptions,
    ),
    "suggest": Command(
        "Rank a cohort's scans by how much tracing each would help.",
        [_SCANS, _OPTIONAL_ATLASES, *_SELECTION, Argument("--output", "FOLDER", "where the results go")],
        Options,
    ),
    "longitudinal": Command(
        "Segment one person's visits together, or a study, and measure change.",
        [
            Argument(
                "scans",
                "SCAN",
                "the visits in order of time; or a study: a BIDS folder, or a table of subject, image and date or age",
                nargs="+",
            ),
            _ATLASES,
            _FOLDER,
            Argument("--dates", "DATE", "each visit's date (2024-03-31) or age in years", nargs="+"),
            *_SELECTION,
            _EXPORT,
            _SCHEDULER,
        ],
        LongitudinalOptions,
    ),
    "train": Command(
        "Learn to correct the fusion's usual errors on a library.",
        [_ATLASES, _NEW_MODEL, *_SELECTION, _SCHEDULER],
        TrainOptions,
    ),
    "raters.agreement": Command(
        "Measure how raters agree with each other and with themselves.", [_TRACINGS, _FOLDER, *_SELECTION], Options
    ),
    "raters.train": Command(
        "Learn how each rater traces.", [_TRACINGS, _NEW_MODEL, *_SELECTION, _SCHEDULER], FusionOptions
    ),
    "raters.segment": Command(
        "Segment scans as each rater would, and as their consensus would.",
        [
            _SCANS,
            Argument("--model", "FILE", "from 'atlasfusion raters train'", required=True),
            _TRACINGS,
            _FOLDER,
            *_SELECTION,
            _EXPORT,
            _SCHEDULER,
        ],
        RatersOptions,
    ),
    "library.list": Command("List the public libraries, with their size, terms and credit."),
    "library.get": Command(
        "Download a public library, after showing its terms and asking.",
        [
            Argument("name", "NAME", "as 'atlasfusion library list' gives it"),
            Argument("folder", "FOLDER", "a new or empty folder"),
            Argument("--accept-terms", "", "do not ask; for scripts", action="store_true"),
            _QUIET,
        ],
    ),
    "library.check": Command("List every problem of a library, without registering.", [_LIBRARY, _STRUCTURES]),
    "library.add": Command(
        "Copy a scan and its labels into a library folder.",
        [
            Argument("library", "LIBRARY", "a folder with images/ and labels/, or a new one"),
            Argument("scan", "SCAN", "the image"),
            Argument("labels", "LABELS", "its label map or .seg.nrrd"),
            Argument("--name", "NAME", "the atlas's name; by default the scan's"),
        ],
    ),
    "library.validate": Command(
        "Segment each atlas from the others: the Dice to expect, and suspect atlases.",
        [_LIBRARY, Argument("--output", "FOLDER", "also write the results, the tables and the report"), *_SELECTION],
        ValidateOptions,
    ),
    "library.prepare": Command(
        "Register the atlases to a template now, rather than on first use.", [_LIBRARY, *_SELECTION], KernelOptions
    ),
    "ants": Command("Fuse with antsJointFusion's flags and files; 'atlasfusion ants --help' lists them."),
}
"""By the name of the public function that each one calls."""


def build_parser() -> argparse.ArgumentParser:
    """Build the parser. It gives the name of a `function`, and that function's keywords."""
    parser = argparse.ArgumentParser(
        prog="atlasfusion",
        description="Segment medical scans from labelled examples (atlases). Start with: atlasfusion demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"atlasfusion {__version__}")
    groups = {"": parser.add_subparsers(title="commands", metavar="COMMAND", required=True)}
    for function, (summary, arguments, options) in COMMANDS.items():
        group, _, name = function.rpartition(".")
        if group not in groups:
            parent = groups[""].add_parser(group, help=_GROUPS[group], allow_abbrev=False)
            groups[group] = parent.add_subparsers(title="commands", metavar="COMMAND", required=True)
        command = groups[group].add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(function=function)
        if options:
            arguments = [*arguments, *map(_flag, options.declared()), _QUIET]
        for argument in arguments:
            command.add_argument(argument.name, **argument.details)
    return parser


def _flag(option: Option) -> Argument:
    """Make an option a flag, whose value is None unless it is given."""
    name = "--" + option.name.replace("_", "-")
    if option.type is bool:
        return Argument(name, "", option.help, action="store_true", default=None)
    default = f"{option.default} {option.unit}".strip()
    if option.set_by_preset:
        default += ", or by the preset"
    help = f"{option.help} Default: {default}."
    if option.choices:
        return Argument(name, "", help, choices=option.choices)
    return Argument(name, "N" if option.type is int else "X", help, type=option.type)
