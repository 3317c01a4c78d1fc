"""Prints docs/reference.md from the commands' and options' declarations."""

import argparse
from collections import Counter

from atlasfusion.commands.parser import COMMANDS, build_parser
from atlasfusion.options.pipeline import SegmentOptions

SHARED = SegmentOptions.declared()
SHARED_NAMES = {option.name for option in SHARED}

INTRODUCTION = """\
# Commands and options

`atlasfusion COMMAND --help` prints the same. What several commands share is explained once, under
[Arguments](#arguments) and [Options](#options).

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
    def allowed(option):
        return option.allowed.replace("True or False", "").replace("one of ", "").split("number from ")[-1]

    rows = [[f"`{o.name}`", f"{o.default} {o.unit}".strip(), allowed(o), o.help] for o in options]
    return table(["option", "default", "allowed", "meaning"], rows)


def own_options(parser):
    options = COMMANDS[parser.get_default("function")].options
    return [option for option in options.declared() if option not in SHARED] if options else []


def arguments(parser):
    """Each one's spelling and meaning, apart from the options."""
    others = ("help", "quiet", *SHARED_NAMES, *(option.name for option in own_options(parser)))
    return [(f"`{spelled(a)}`", a.help % vars(a)) for a in parser._actions if a.dest not in others]


def shared_arguments(parsers):
    """Those that several commands have. Of two meanings of one spelling, the commoner is the shared one."""
    counts = Counter(argument for parser in parsers for argument in arguments(parser))
    commonest = {name: meaning for (name, meaning), count in reversed(counts.most_common()) if count > 1}
    return [argument for argument in counts if argument in commonest.items()]


def command_section(parser, shared):
    lines = [f"## `{parser.prog}`", "", parser.description, ""]
    taken = [name for name, meaning in arguments(parser) if (name, meaning) in shared]
    own = own_options(parser)
    options = {action.dest for action in parser._actions} - {option.name for option in own}
    has, lacks = ([f"`{o.name}`" for o in SHARED if (o.name in options) == wanted] for wanted in (True, False))
    if len(has) > len(lacks):
        has = ["and all the shared options" + f" but {', '.join(lacks)}" * bool(lacks)]
    if taken or has:
        lines += [f"It takes {', '.join(taken + has)}.", ""]
    if rows := [list(argument) for argument in arguments(parser) if argument not in shared]:
        lines += table(["argument", "meaning"], rows)
    return lines + (option_table(own) if own else [])


def presets():
    names = sorted({name for preset in SegmentOptions.PRESETS.values() for name in preset})
    resolved = {preset: SegmentOptions.resolve(preset=preset) for preset in SegmentOptions.PRESETS}
    rows = [[preset, *(str(getattr(options, name)) for name in names)] for preset, options in resolved.items()]
    return table(["preset", *(f"`{name}`" for name in names)], rows)


def reference():
    parsers = list(commands(build_parser()))
    lines, shared = [INTRODUCTION], shared_arguments(parsers)
    for parser in parsers:
        lines += command_section(parser, shared)
    lines += ["## Arguments", "", *table(["argument", "meaning"], map(list, shared)), "## Options", ""]
    lines += option_table(SHARED)
    lines += ["## Presets", "", "A preset sets these options. Any that you set yourself win."]
    lines += ["[Which preset](methods.md#which-preset) helps to choose.", "", *presets()]
    return "\n".join(lines).rstrip()


if __name__ == "__main__":
    print(reference())
