"""Prints docs/reference.md from the commands' and options' declarations."""

import argparse

from atlasfusion.commands.parser import COMMANDS, build_parser
from atlasfusion.options.pipeline import SegmentOptions

SHARED = SegmentOptions.declared()
SHARED_NAMES = {option.name for option in SHARED}

INTRODUCTION = """\
# Commands and options

This page lists every command with its arguments. `atlasfusion COMMAND --help` prints the same. An option that belongs
to one command stands under that command, and those that several share stand under [Options](#options).

An option is written here as Python takes it. As a flag it has hyphens, so `patch_radius=1` is `--patch-radius 1`. One
that is True or False is a flag without a value, such as `--registered`. `--quiet` hides the progress.
"""


def commands(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for child in action.choices.values():
                yield from [child] if child.description else commands(child)


def spelled(action):
    values = action.metavar if isinstance(action.metavar, tuple) else [action.metavar] if action.metavar else []
    return " ".join([*action.option_strings, *values]) + "..." * (action.nargs == "+")


def table(columns, rows):
    """Markdown lines, with an empty one after them. Angle brackets are escaped, or they would be taken for HTML."""
    lines = [columns, ["---"] * len(columns), *rows]
    return [*("| " + " | ".join(cells).replace("<", r"\<") + " |" for cells in lines), ""]


def option_table(options):
    rows = [[f"`{o.name}`", f"{o.default} {o.unit}".strip(), o.allowed, o.help] for o in options]
    return table(["option", "default", "allowed", "meaning"], rows)


def command_section(parser):
    name, options = parser.prog.removeprefix("atlasfusion "), COMMANDS[parser.get_default("function")].options
    own = [option for option in options.declared() if option not in SHARED] if options else []
    actions = [a for a in parser._actions if a.dest not in ("help", "quiet", *(option.name for option in own))]
    lines = [f"## `{parser.prog}`", "", parser.description, ""]
    if arguments := [[f"`{spelled(a)}`", a.help % vars(a)] for a in actions if a.dest not in SHARED_NAMES]:
        lines += table(["argument", "meaning"], arguments)
    if own:
        lines += [f"These options are particular to `{name}`:", "", *option_table(own)]
    if shared := [f"`{action.dest}`" for action in actions if action.dest in SHARED_NAMES]:
        lines += [f"Of the [shared options](#options) it takes {', '.join(shared)}.", ""]
    return lines


def presets():
    names = sorted({name for preset in SegmentOptions.PRESETS.values() for name in preset})
    resolved = {preset: SegmentOptions.resolve(preset=preset) for preset in SegmentOptions.PRESETS}
    rows = [[preset, *(str(getattr(options, name)) for name in names)] for preset, options in resolved.items()]
    return table(["preset", *(f"`{name}`" for name in names)], rows)


def reference():
    lines = [INTRODUCTION]
    for parser in commands(build_parser()):
        lines += command_section(parser)
    lines += ["## Options", "", "`segment` takes all of these, and each other command takes those that it names."]
    lines += ["`combine` and `longitudinal` each have a `method` of their own, which is not the one here.", ""]
    lines += option_table(SHARED)
    lines += ["## Presets", "", "A preset sets these options. Any that you set yourself win."]
    lines += ["[Which preset](methods.md#which-preset) helps to choose.", "", *presets()]
    return "\n".join(lines).rstrip()


if __name__ == "__main__":
    print(reference())
