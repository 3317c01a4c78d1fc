"""Runs the code blocks of the README and the tutorials as a reader would, taking them from the pages."""

import contextlib
import io
import os
import re
import runpy
import shlex
import sys
from pathlib import Path
from unittest import mock

from atlasfusion.commands.main import main
from atlasfusion.commands.parser import build_parser

ROOT = Path(__file__).parents[2]
_BLOCK = re.compile(r"(?ms)^```(\w*)\n(.*?)^```$")
_NUMBER = r"-?\d+(?:\.\d+)?(?:e-?\d+)?"


def blocks(page, start="", until=None):
    """Each fenced block's language and text, perhaps only between two headings."""
    text = (ROOT / page).read_text("utf-8")
    return _BLOCK.findall(text[text.index(start) : text.index(until) if until else None])


def follow(page, **part):
    """Run a page in the current folder. A text block shows what the block before it prints. Gives Python's names."""
    names, printed = {}, ""
    for language, text in blocks(page, **part):
        if language == "text":
            assert_shown(text, printed)
            continue
        assert language in ("sh", "python"), f"{page} has a block that cannot be run"
        with contextlib.redirect_stdout(io.StringIO()) as terminal, contextlib.redirect_stderr(terminal):
            if language == "python":
                exec(text, names)
            else:
                for line in text.replace("\\\n", " ").splitlines():
                    assert not run(line), f"{line}\n{terminal.getvalue()}"
        printed = terminal.getvalue()
    return names


def run(line):
    """One line of a shell, in this process, which saves each command's start. Gives the exit code."""
    match shlex.split(line, comments=True):
        case ["atlasfusion", *words]:
            threaded = "threads" in build_parser().parse_args(words)
            return main(words + ["--threads", "1"] * threaded)  # which changes no result
        case ["python", script, *arguments]:
            with mock.patch.object(sys, "argv", [script, *arguments]):
                try:
                    runpy.run_path(str(ROOT / script), run_name="__main__")
                except SystemExit as stop:
                    return stop.code
        case ["cd", folder]:
            os.chdir(folder)
        case ["cat", file]:
            print(Path(file).read_text("utf-8-sig"))
        case _:
            raise AssertionError(f"no test runs this line: {line}")
    return 0


def assert_shown(shown, printed):
    """The lines must come in this order, with the same words. Figures may differ, and "..." stands for more lines."""
    lines = iter(map(_words, printed.splitlines()))
    for line in shown.splitlines():
        if line.strip() not in ("", "..."):
            assert _words(line) in lines, f"The page shows\n{line}\nbut this was printed:\n{printed}"


def _words(line):
    return re.sub(rf"(?<![\w.]){_NUMBER}", "#", line).replace("\\", "/").split()
