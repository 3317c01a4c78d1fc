"""`atlasfusion ants`: the flags of antsJointFusion, and its output files."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import atlasfusion

from ..errors import bad_input
from .console import DONE, say, terminal_progress

_FLAGS = {
    "d": ("image-dimensionality", "2 or 3; it is checked against the target"),
    "t": ("target-image", "FILE, or [FILE,FILE,...] with one for each modality"),
    "g": ("atlas-image", "likewise, registered to the target; once for each atlas"),
    "l": ("atlas-segmentation", "FILE, once for each atlas; without any, only intensities are fused"),
    "a": ("alpha", "default 0.1"),
    "b": ("beta", "default 2"),
    "c": ("constrain-nonnegative", "0 (default) or 1"),
    "p": ("patch-radius", "as 2 (default) or 2x2x2"),
    "m": ("patch-metric", "PC (default) or MSQ"),
    "s": ("search-radius", "as 3 (default) or 3x3x3"),
    "e": ("exclusion-image", "LABEL[FILE]; may be repeated"),
    "x": ("mask-image", "FILE"),
    "o": ("output", "LABELS, or [LABELS,INTENSITY%d,POSTERIOR%d,WEIGHTS%d], of which the last two may be left off"),
    "v": ("verbose", "0 (default), or 1 to show progress"),
    "threads": ("threads", "cores to use; by default ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS, or all"),
}
_SWITCHES = ("c", "v")
Given = dict[str, list[str]]


def run_ants(words: Sequence[str]) -> int:
    if not words or {"-h", "--help"} & set(words):
        print("usage: atlasfusion ants <antsJointFusion's flags>\n")
        for key, (name, text) in _FLAGS.items():
            spellings = f"--{name}" if key == name else f"-{key}, --{name}"
            print(f"  {spellings:<30}{text}")
        return DONE
    from ..io.outputs.ants import AntsOutputs

    given = _parse(words)
    keywords = _keywords(given)
    images = [keywords["target_image"], *keywords["atlas_images"], given["l"], given["x"]]
    inputs = [*(file for files in images for file in files), *keywords["exclusion_images"].values()]
    outputs = AntsOutputs(_members(given["o"][-1]), inputs, labelled=bool(given["l"]), bracketed="[" in given["o"][-1])
    outputs.check(keywords["target_image"], len(given["g"]), _value(given, "d", int), given["l"])
    with terminal_progress(quiet=not _value(given, "v", _truth)) as progress:
        result = atlasfusion.ants(**keywords, fused_image=bool(outputs.intensity), progress=progress)
    outputs.write(result.labels, result.fused_image, result.posteriors, result.weight_maps)
    for note in [*result.notes, *(result.warnings if given["l"] else ())]:
        say(f"Note: {note}")
    return DONE


def _parse(words: Sequence[str]) -> Given:
    """Collect each flag's values. As in ANTs, brackets may hold spaces, and a flag may have several values."""
    spellings = {text: key for key, (name, _) in _FLAGS.items() for text in (f"-{key}", f"--{name}")}
    groups: list[list[str]] = []
    for word in words:
        if groups and groups[-1][-1].count("[") > groups[-1][-1].count("]"):
            groups[-1][-1] += f" {word}"
        elif re.match("--?[A-Za-z]", word):
            if word not in spellings:
                raise bad_input(f"Flag {word}", "it is not supported", "See 'atlasfusion ants --help'")
            groups.append([word])
        elif not groups:
            raise bad_input(word, "it follows no flag", "See 'atlasfusion ants --help'")
        else:
            groups[-1].append(word)
    given: Given = {key: [] for key in _FLAGS}
    for flag, *values in groups:
        key = spellings[flag]
        if (not values and key not in _SWITCHES) or any(v.count("[") != v.count("]") for v in values):
            raise _refusal(key, "a bracket is not closed" if values else "it has no value")
        if len(values) > 1 and key not in ("g", "l", "e"):
            raise _refusal(key, f"it has several values ({' '.join(values)})")
        given[key] += values or ["1"]
    for key in ("t", "g", "o"):
        if not given[key]:
            raise _refusal(key, "it is missing")
    return given


def _keywords(given: Given) -> dict[str, Any]:
    exclusions = dict(_converted("e", text, _exclusion) for text in given["e"])
    if len(exclusions) < len(given["e"]):
        raise bad_input("Flag --exclusion-image", "a label is given twice", "Merge its maps into one")
    limit = os.environ.get("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", "")
    keywords = {
        "target_image": _members(given["t"][-1]),
        "atlas_images": [_members(text) for text in given["g"]],
        "atlas_segmentations": given["l"],
        "mask_image": _value(given, "x", str),
        "exclusion_images": exclusions,
        "patch_radius": _value(given, "p", _radius),
        "search_radius": _value(given, "s", _radius),
        "alpha": _value(given, "a", float),
        "beta": _value(given, "b", float),
        "constrain_nonnegative": _value(given, "c", _truth),
        "patch_metric": _value(given, "m", str.lower),
        "threads": _value(given, "threads", int) if given["threads"] or not limit.isdecimal() else int(limit),
    }
    return {name: value for name, value in keywords.items() if value is not None}


def _value(given: Given, key: str, convert: Callable[[str], Any]) -> Any:
    """Convert a flag's last value, which is the one that counts in ANTs. Return None if it has none."""
    return _converted(key, given[key][-1], convert) if given[key] else None


def _converted(key: str, text: str, convert: Callable[[str], Any]) -> Any:
    try:
        return convert(text)
    except ValueError:
        raise _refusal(key, f"got {text!r}, which is not supported") from None


def _refusal(key: str, cause: str) -> Exception:
    return bad_input(f"Flag --{_FLAGS[key][0]}", cause, f"It takes: {_FLAGS[key][1]}")


def _members(text: str) -> list[str]:
    """Split "[a,b]" into its members."""
    return [member.strip() for member in text[1:-1].split(",")] if text[:1] + text[-1:] == "[]" else [text]


def _radius(text: str) -> list[int]:
    return [int(number) for number in text.split("x")]


def _truth(text: str) -> bool:
    """Read 0 or 1. Anything else raises a ValueError."""
    return bool(("0", "1").index(text))


def _exclusion(text: str) -> tuple[int, str]:
    label, bracket, rest = text.partition("[")
    if not bracket:
        raise ValueError
    (file,) = _members(bracket + rest)
    return int(label), file
