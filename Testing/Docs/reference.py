"""Prints docs/reference.md from the commands' and options' declarations."""

import argparse

from atlasfusion.commands.parser import build_parser
from atlasfusion.options import methods
from atlasfusion.options.pipeline import SegmentOptions

KINDS = {
    "Segment": SegmentOptions,
    **{
        name: getattr(methods, f"{name}Options")
        for name in ["Combine", "Groupwise", "Latent", "Longitudinal", "Raters"]
    },
}
DECLARED = {option.name for kind in KINDS.values() for option in kind.declared()}


def commands(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for child in action.choices.values():
                yield from [child] if child.description else commands(child)


def spelled(action):
    values = action.metavar if isinstance(action.metavar, tuple) else [action.metavar] if action.metavar else []
    return " ".join([*action.option_strings, *values]) + "..." * (action.nargs == "+")


def reference():
    lines = ["# Commands and options", ""]
    for parser in commands(build_parser()):
        actions = [action for action in parser._actions if action.dest not in ("help", "quiet")]
        lines += [f"## `{parser.prog}`", "", parser.description, ""]
        if not actions:
            continue
        lines += ["| argument | |", "| --- | --- |"]
        lines += [f"| `{spelled(a)}` | {a.help % vars(a)} |" for a in actions if a.dest not in DECLARED]
        taken = [f"`{action.dest}`" for action in actions if action.dest in DECLARED]
        lines += ["", *[f"Options: {', '.join(taken)}.", ""] * bool(taken)]
    lines += ["## Options", "", "These are Python's keywords. As flags they have hyphens: `--patch-radius 1`."]
    lines += [
        "`--quiet` hides the progress.",
        "",
        "| option | default | allowed | meaning |",
        "| --- | --- | --- | --- |",
    ]
    for option in dict.fromkeys(option for kind in KINDS.values() for option in kind.declared()):
        default = f"{option.default} {option.unit}".strip()
        lines.append(f"| `{option.name}` | {default} | {option.allowed} | {option.help} |")
    names = sorted({name for preset in SegmentOptions.PRESETS.values() for name in preset})
    lines += [
        "",
        "## Presets",
        "",
        f"| preset | {' | '.join(f'`{n}`' for n in names)} |",
        "| --- " * (len(names) + 1) + "|",
    ]
    for preset in SegmentOptions.PRESETS:
        values = [str(getattr(SegmentOptions.resolve(preset=preset), name)) for name in names]
        lines.append(f"| {preset} | {' | '.join(values)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(reference())
