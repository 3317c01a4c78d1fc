"""The commands and their flags."""

from __future__ import annotations

import argparse
from typing import Any

from .. import __version__
from ..options import (
    CombineOptions,
    GroupwiseOptions,
    LatentOptions,
    MethodOptions,
    Option,
    Options,
    ProgramOptions,
    SegmentOptions,
)

_LIBRARY = "a folder with images/ and labels/, or a table with the columns image and labels"
_FILE_OR_FOLDER = "a file with an image suffix for the labels alone, or a folder for everything"


def build_parser() -> argparse.ArgumentParser:
    """Each argument's `dest` is the keyword of the Python function that `function` names."""
    parser = argparse.ArgumentParser(
        prog="atlasfusion",
        description="Segment medical scans from labelled examples (atlases). Start with: atlasfusion demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"atlasfusion {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    demo = _command(commands, "demo", "Make a phantom cohort, segment one case, and measure the result.")
    demo.add_argument(
        "folder", nargs="?", default="atlasfusion-demo", metavar="FOLDER", help="where to write (default: %(default)s)"
    )
    _threads_only(demo)

    segment = _command(commands, "segment", "Segment scans from an atlas library.")
    segment.add_argument("scans", nargs="+", metavar="SCAN", help="an image file, or a folder of them")
    segment.add_argument("--atlases", required=True, metavar="LIBRARY", help=_LIBRARY)
    segment.add_argument("--output", required=True, metavar="PATH", help=_FILE_OR_FOLDER)
    segment.add_argument("--mask", metavar="FILE", help="label only where this image is not zero")
    segment.add_argument(
        "--exclude",
        dest="exclusions",
        action="append",
        type=_exclusion,
        metavar="LABEL=FILE",
        help="keep a label out of where this image is not zero; may be repeated",
    )
    _leave_out(segment)
    add_options(segment, SegmentOptions)

    combine = _command(commands, "combine", "Make one segmentation from several of the same scan.")
    combine.add_argument(
        "segmentations", nargs="+", metavar="SEGMENTATION", help="a label map or .seg.nrrd, or a folder of them"
    )
    combine.add_argument("--output", required=True, metavar="PATH", help=_FILE_OR_FOLDER)
    combine.add_argument("--weights", nargs="+", type=float, metavar="W", help="one positive number per input")
    combine.add_argument(
        "--reference", metavar="SCAN", help="put the result on this scan's grid, and show it in the report"
    )
    add_options(combine, CombineOptions)

    evaluate = _command(commands, "evaluate", "Measure segmentations against references.")
    evaluate.add_argument("result", metavar="RESULT", help="a label map, a folder of them, or an output folder")
    evaluate.add_argument("reference", metavar="REFERENCE", help="a label map, a folder of them, or a library folder")
    evaluate.add_argument("--json", action="store_true", help="print JSON instead of a table")
    _threads_only(evaluate)

    _add_cohort_commands(commands)
    _add_library_commands(commands)
    return parser


def _add_cohort_commands(commands: Any) -> None:
    groupwise = _command(commands, "groupwise", "Segment a cohort together, so that its scans help each other.")
    latent = _command(
        commands, "latent", "Segment a cohort with an atlas that is learned from it, from one example or a sphere."
    )
    suggest = _command(commands, "suggest", "Rank a cohort's scans by how much tracing each would help.")
    start = latent.add_mutually_exclusive_group(required=True)
    for parser, atlases in ((groupwise, groupwise), (latent, start), (suggest, suggest)):
        parser.add_argument("scans", nargs="+", metavar="SCAN", help="an image file, or a folder of them")
        atlases.add_argument("--atlases", required=parser is groupwise, metavar="LIBRARY", help=_LIBRARY)
        if parser is latent:
            start.add_argument(
                "--sphere",
                nargs=4,
                type=float,
                metavar=("X", "Y", "Z", "RADIUS"),
                help="start from this sphere on the first scan, in RAS millimetres as Slicer shows them",
            )
        _leave_out(parser)
        parser.add_argument("--output", required=parser is not suggest, metavar="FOLDER", help="where the results go")
    add_options(groupwise, GroupwiseOptions)
    add_options(latent, LatentOptions)
    add_options(suggest, ProgramOptions)


def _add_library_commands(commands: Any) -> None:
    library = commands.add_parser(
        "library", help="Check, grow, prepare or validate an atlas library.", allow_abbrev=False
    )
    actions = library.add_subparsers(title="commands", metavar="COMMAND", required=True)
    check = _command(actions, "library.check", "List every problem of a library, without registering.")
    check.add_argument("library", metavar="LIBRARY", help=_LIBRARY)
    add = _command(actions, "library.add", "Copy a scan and its labels into a library folder.")
    add.add_argument("library", metavar="LIBRARY", help="a folder with images/ and labels/, or a new one")
    add.add_argument("scan", metavar="SCAN", help="the image")
    add.add_argument("labels", metavar="LABELS", help="its label map or .seg.nrrd")
    add.add_argument("--name", metavar="NAME", help="the atlas's name; by default the scan's")
    validate = _command(
        actions, "library.validate", "Segment each atlas from the others: the Dice to expect, and suspect atlases."
    )
    validate.add_argument("library", metavar="LIBRARY", help=_LIBRARY)
    validate.add_argument("--output", metavar="FOLDER", help="also write the results, the tables and the report")
    _leave_out(validate)
    add_options(validate, MethodOptions)
    prepare = _command(actions, "library.prepare", "Register the atlases to a template now, rather than on first use.")
    prepare.add_argument("library", metavar="LIBRARY", help=_LIBRARY)
    _leave_out(prepare)
    add_options(prepare, ProgramOptions)


def _command(commands: Any, function: str, summary: str) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        function.rpartition(".")[2], help=summary, description=summary, allow_abbrev=False
    )
    parser.set_defaults(function=function)
    return parser


def _leave_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--leave-out", action="append", default=[], metavar="ATLAS", help="do not use this atlas; may be repeated"
    )


def _exclusion(text: str) -> tuple[int, str]:
    label, _, path = text.partition("=")
    if not (label.isdecimal() and path):
        raise argparse.ArgumentTypeError(f"got {text!r}; write it as in 2=ventricles.nii.gz")
    return int(label), path


def _threads_only(parser: argparse.ArgumentParser) -> None:
    _add(parser, next(option for option in Options.declared() if option.name == "threads"))
    _quiet(parser)


def add_options(parser: argparse.ArgumentParser, options: type[Options]) -> None:
    for option in options.declared():
        _add(parser, option, any(option.name in preset for preset in options.PRESETS.values()))
    _quiet(parser)


def _add(parser: argparse.ArgumentParser, option: Option, from_preset: bool = False) -> None:
    flag = "--" + option.name.replace("_", "-")
    if option.type is bool:
        action = argparse.BooleanOptionalAction if from_preset or option.default else "store_true"
        parser.add_argument(flag, action=action, default=None, help=option.help)
        return
    default = f"{option.default} {option.unit}".strip() + (", or by the preset" if from_preset else "")
    metavar = None if option.choices else "N" if option.type is int else "X"
    parser.add_argument(
        flag,
        type=option.type,
        choices=option.choices or None,
        metavar=metavar,
        help=f"{option.help} Default: {default}.",
    )


def _quiet(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quiet", action="store_true", help="show no progress")
