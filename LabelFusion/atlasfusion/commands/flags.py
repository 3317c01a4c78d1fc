"""Options as command-line flags."""

from __future__ import annotations

import argparse

from ..options.declaration import Option, Options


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
