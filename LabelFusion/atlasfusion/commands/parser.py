"""The commands and their flags."""

from __future__ import annotations

import argparse
from typing import Any

from .. import __version__
from ..io.outputs.layout import EXPORTS
from ..options.declaration import Option, Options
from ..options.methods import CombineOptions, GroupwiseOptions, LatentOptions, LongitudinalOptions, RatersOptions
from ..options.pipeline import FusionOptions, MethodOptions, SegmentOptions

_LIBRARY = "a folder with images/ and labels/, or a table with the columns image and labels"
_RATERS = "a folder with images/ and labels/<rater>/[<trial>/], or a table that also has the columns rater and trial"
_SCAN = "an image file, a DICOM series' folder, or a folder of scans"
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
    add_threads(demo)

    segment = _command(commands, "segment", "Segment scans from an atlas library.")
    segment.add_argument("scans", nargs="+", metavar="SCAN", help=_SCAN)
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
    segment.add_argument("--model", metavar="FILE", help="correct the result with this model from 'atlasfusion train'")
    _library_choices(segment)
    _export(segment)
    _scheduler(segment)
    add_options(segment, SegmentOptions)

    combine = _command(commands, "combine", "Make one segmentation from several of the same scan.")
    combine.add_argument(
        "segmentations",
        nargs="+",
        metavar="SEGMENTATION",
        help="a label map, .seg.nrrd, RT Structure Set or SEG, or a folder of them",
    )
    combine.add_argument("--output", required=True, metavar="PATH", help=_FILE_OR_FOLDER)
    combine.add_argument("--weights", nargs="+", type=float, metavar="W", help="one positive number per input")
    combine.add_argument(
        "--reference", metavar="SCAN", help="put the result on this scan's grid, and show it in the report"
    )
    _export(combine)
    add_options(combine, CombineOptions)

    evaluate = _command(commands, "evaluate", "Measure segmentations against references.")
    evaluate.add_argument("result", metavar="RESULT", help="a label map, a folder of them, or an output folder")
    evaluate.add_argument("reference", metavar="REFERENCE", help="a label map, a folder of them, or a library folder")
    evaluate.add_argument("--json", action="store_true", help="print JSON instead of a table")
    add_threads(evaluate)

    _add_review(commands)
    _add_cohort_commands(commands)
    _add_longitudinal(commands)
    _add_training(
        commands, "train", "Learn to correct the fusion's usual errors on a library.", _LIBRARY, MethodOptions
    )
    _add_rater_commands(commands)
    _add_library_commands(commands)
    _command(commands, "ants", "Fuse with antsJointFusion's flags and files; 'atlasfusion ants --help' lists them.")
    return parser


def _add_review(commands: Any) -> None:
    parser = _command(commands, "review", "List a study's cases, or decide them, and bring its tables up to date.")
    parser.add_argument("folder", metavar="FOLDER", help="an output folder")
    for flag, text in {
        "--accept": "these cases' labels are right",
        "--reject": "leave these cases out of every table and export",
        "--take-back": "return these cases to their computed labels, undecided",
    }.items():
        parser.add_argument(flag, action="extend", nargs="+", default=[], metavar="NAME", help=text)
    _export(parser)


def _add_cohort_commands(commands: Any) -> None:
    groupwise = _command(commands, "groupwise", "Segment a cohort together, so that its scans help each other.")
    latent = _command(
        commands, "latent", "Segment a cohort with an atlas that is learned from it, from one example or a sphere."
    )
    suggest = _command(commands, "suggest", "Rank a cohort's scans by how much tracing each would help.")
    start = latent.add_mutually_exclusive_group(required=True)
    for parser, atlases in ((groupwise, groupwise), (latent, start), (suggest, suggest)):
        parser.add_argument("scans", nargs="+", metavar="SCAN", help=_SCAN)
        atlases.add_argument("--atlases", required=parser is groupwise, metavar="LIBRARY", help=_LIBRARY)
        if parser is latent:
            start.add_argument(
                "--sphere",
                nargs=4,
                type=float,
                metavar=("X", "Y", "Z", "RADIUS"),
                help="start from this sphere on the first scan, in RAS millimetres as Slicer shows them",
            )
        _library_choices(parser)
        parser.add_argument("--output", required=parser is not suggest, metavar="FOLDER", help="where the results go")
    _export(groupwise)
    _export(latent)
    _scheduler(groupwise)
    add_options(groupwise, GroupwiseOptions)
    add_options(latent, LatentOptions)
    add_options(suggest, Options)


def _add_longitudinal(commands: Any) -> None:
    parser = _command(commands, "longitudinal", "Segment one person's visits together, or a study, and measure change.")
    parser.add_argument(
        "scans",
        nargs="+",
        metavar="SCAN",
        help="the visits in order of time; or a study: a BIDS folder, or a table of subject, image and date or age",
    )
    parser.add_argument("--atlases", required=True, metavar="LIBRARY", help=_LIBRARY)
    parser.add_argument("--output", required=True, metavar="FOLDER", help="where the results go")
    parser.add_argument("--dates", nargs="+", metavar="DATE", help="each visit's date (2024-03-31) or age in years")
    _library_choices(parser)
    _export(parser)
    _scheduler(parser)
    add_options(parser, LongitudinalOptions)


def _add_training(commands: Any, function: str, summary: str, library: str, options: type[Options]) -> None:
    parser = _command(commands, function, summary)
    parser.add_argument("--atlases", required=True, metavar="LIBRARY", help=library)
    parser.add_argument("--output", required=True, metavar="FILE", help="the model, such as model.npz")
    _library_choices(parser)
    _scheduler(parser)
    add_options(parser, options)


def _add_rater_commands(commands: Any) -> None:
    actions = _group(commands, "raters", "Compare several raters, learn how each traces, and segment as each would.")
    agreement = _command(actions, "raters.agreement", "Measure how raters agree with each other and with themselves.")
    _add_training(actions, "raters.train", "Learn how each rater traces.", _RATERS, FusionOptions)
    segment = _command(actions, "raters.segment", "Segment scans as each rater would, and as their consensus would.")
    segment.add_argument("scans", nargs="+", metavar="SCAN", help=_SCAN)
    segment.add_argument("--model", required=True, metavar="FILE", help="from 'atlasfusion raters train'")
    for parser in (agreement, segment):
        parser.add_argument("--atlases", required=True, metavar="LIBRARY", help=_RATERS)
        parser.add_argument("--output", required=True, metavar="FOLDER", help="where the results go")
        _library_choices(parser)
    add_threads(agreement)
    _export(segment)
    _scheduler(segment)
    add_options(segment, RatersOptions)


def _add_library_commands(commands: Any) -> None:
    actions = _group(commands, "library", "Download, check, grow, prepare or validate an atlas library.")
    _command(actions, "library.list", "List the public libraries, with their size, terms and credit.")
    get = _command(actions, "library.get", "Download a public library, after showing its terms and asking.")
    get.add_argument("name", metavar="NAME", help="as 'atlasfusion library list' gives it")
    get.add_argument("folder", metavar="FOLDER", help="a new or empty folder")
    get.add_argument("--accept-terms", action="store_true", help="do not ask; for scripts")
    get.add_argument("--quiet", action="store_true", help="show no progress")
    check = _command(actions, "library.check", "List every problem of a library, without registering.")
    check.add_argument("library", metavar="LIBRARY", help=_LIBRARY)
    _structure_choice(check)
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
    _library_choices(validate)
    add_options(validate, MethodOptions)
    prepare = _command(actions, "library.prepare", "Register the atlases to a template now, rather than on first use.")
    prepare.add_argument("library", metavar="LIBRARY", help=_LIBRARY)
    _library_choices(prepare)
    add_options(prepare, Options)


def _group(commands: Any, name: str, summary: str) -> Any:
    parser = commands.add_parser(name, help=summary, allow_abbrev=False)
    return parser.add_subparsers(title="commands", metavar="COMMAND", required=True)


def _command(commands: Any, function: str, summary: str) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        function.rpartition(".")[2], help=summary, description=summary, allow_abbrev=False
    )
    parser.set_defaults(function=function)
    return parser


def _library_choices(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--leave-out", action="append", default=[], metavar="ATLAS", help="do not use this atlas; may be repeated"
    )
    _structure_choice(parser)


def _structure_choice(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--structure",
        dest="structures",
        action="append",
        default=[],
        metavar="NAME",
        help="use only this of the library's structures, by name or label value; may be repeated",
    )


def _export(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--export",
        action="append",
        default=[],
        choices=EXPORTS,
        metavar="KIND",
        help=f"also write each result as {', '.join(EXPORTS[:-1])} or {EXPORTS[-1]}; may be repeated",
    )


def _scheduler(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="spread the work over this Dask scheduler's workers")


def _exclusion(text: str) -> tuple[int, str]:
    label, _, path = text.partition("=")
    if not (label.isdecimal() and path):
        raise argparse.ArgumentTypeError(f"got {text!r}; write it as in 2=ventricles.nii.gz")
    return int(label), path


def add_threads(parser: argparse.ArgumentParser) -> None:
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
