"""The `atlasfusion` command: call the function that the arguments name, and print its result."""

from __future__ import annotations

import functools
import gc
import io
import json
import os
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import atlasfusion

from ..data.table import Table
from ..errors import bad_input
from ..runtime.system import tune_own_process
from .ants import run_ants
from .console import BAD_INPUT, DONE, FAILED, conclude, run_command, say, terminal_progress, warn
from .parser import build_parser

_MOST_ROWS = 40


def program() -> int:
    """Run `main` in a process that does nothing else."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin on the cores that ours need
    tune_own_process()
    code = main()
    gc.freeze()  # so that the exit does not search through every object
    return code


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show must not lose the results
        sys.stdout.reconfigure(errors="replace")
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] == ["ants"]:  # it has ANTs' grammar, not ours
        command = functools.partial(run_ants, words[1:])
    else:
        command = functools.partial(_run, **vars(build_parser().parse_args(words)))
    return run_command(command, lambda message: say(f"atlasfusion: {message}"))


def public_function(name: str) -> Any:
    """Look up a name such as "segment" or "library.check"."""
    return functools.reduce(getattr, name.split("."), atlasfusion)


def _run(function: str, **arguments: Any) -> int:
    if function == "library.list":
        return _list_libraries()
    if function == "library.get":
        return _get_library(**arguments)
    as_json = arguments.pop("json", False)
    result = _call(function, arguments)
    match function:
        case "library.check":
            return _show_check(result)
        case "review":
            _show_review(result)
        case "evaluate":
            _show_evaluation(result, as_json)
        case "library.add":
            print(f"Added the atlas {result}.")
        case "library.prepare":
            print(f"The preparation is in {result}")
        case "train" | "raters.train":
            print(f"The model is in {result.path}")
            return conclude(result)
        case "demo":
            _show_evaluation(result.evaluation, as_json)
            return _show_tables_and_conclude(result.result, result.folder / "output")
        case _:
            _show_summary(result, saved=bool(arguments["output"]))
            return _show_tables_and_conclude(result, arguments["output"])
    return DONE


def _call(function: str, arguments: dict[str, Any]) -> Any:
    """Call a public function with the parsed flags."""
    if len(arguments.get("scans", ())) == 1:
        arguments["scans"] = arguments["scans"][0]
    if "exclusions" in arguments:
        pairs = arguments["exclusions"]
        arguments["exclusions"] = dict(pairs)
        if len(arguments["exclusions"]) < len(pairs):
            raise bad_input("--exclude", "a label is given twice", "Merge its maps into one")
    if "quiet" not in arguments:  # a short command
        return public_function(function)(**arguments)
    with terminal_progress(arguments.pop("quiet")) as progress:
        return public_function(function)(**arguments, progress=progress)


def _show_summary(result: atlasfusion.Result | atlasfusion.Results, saved: bool) -> None:
    from ..results import printed_summary

    if summary := printed_summary(result, _MOST_ROWS if saved else sys.maxsize):
        print(summary)
    if isinstance(result, atlasfusion.Result) and result.ties:
        print(f"Tied voxels, settled by shape: {result.ties}")


def _show_tables_and_conclude(result: atlasfusion.Result | atlasfusion.Results, output: str | Path | None) -> int:
    """Print the tables, which are cut short if the output holds them in full."""
    for table in result.tables.values():
        rows = table.rows[:_MOST_ROWS] if output else table.rows
        print(f"\n{table.title}\n{Table('', table.columns, rows)}")
        if len(rows) < len(table.rows):
            print(f"... and {len(table.rows) - len(rows)} more rows in the output folder.")
    code = conclude(result)
    if output:
        report = Path(output, "report.html")
        print(f"Results are in {output}" + (f"; open {report} to check them." if report.is_file() else ""))
    return code


def _show_review(results: atlasfusion.Results) -> None:
    from ..results import printed_review

    print(printed_review(results))
    warn(*results._run.warnings)
    for name, reason in results.failures.items():
        say(f"No result for {name}. {reason}")


def _show_evaluation(evaluation: atlasfusion.Evaluation, as_json: bool) -> None:
    table, mean, unmatched, warnings = evaluation.table, evaluation.mean, evaluation.unmatched, evaluation.warnings
    if as_json:
        rows = [dict(zip(table.columns, row, strict=True)) for row in table.rows]
        record = {"format_version": 1, "rows": rows, "mean": mean, "unmatched": unmatched, "warnings": warnings}
        print(json.dumps(record, indent=1))
    else:
        columns = [*table.columns[:3], "Dice", "Jaccard", "HD95 mm", "MSD mm", "diff mm3", "diff %"]
        print(Table("", columns, [*table.rows, ["mean", None, None, *mean.values()]]))
    warn(*warnings)
    if unmatched:
        warn(f"these references have no result, and are not in the mean: {', '.join(unmatched)}")


def _show_check(check: Any) -> int:
    print(check.atlases)
    if check.structures.rows:
        print(f"\n{check.structures}\n")
    warn(*check.warnings)
    for problem in check.problems:
        say(f"Problem: {problem}")
    print(f"{len(check.atlases.rows)} usable atlases, {len(check.problems)} problems.")
    return BAD_INPUT if check.problems else DONE


def _list_libraries() -> int:
    from ..io.public.catalogue import read_catalogue

    for library in read_catalogue().values():
        print(f"{library.name}\n{textwrap.indent(library.offer, '  ')}\n")
    print("To download one: atlasfusion library get NAME FOLDER")
    return DONE


def _get_library(name: str, folder: str, accept_terms: bool, quiet: bool) -> int:
    from ..methods.library.public import find_public, get, require_vacant

    library = find_public(name)
    if library.is_in(Path(folder)):
        print(f"The library is in {folder} already.")
        return DONE
    require_vacant(Path(folder))
    print(library.offer, flush=True)
    if not accept_terms and not _ask_for_consent(name):
        say("Nothing was downloaded.")
        return FAILED
    with terminal_progress(quiet) as progress:
        get(name, folder, accept_terms=True, progress=progress)
    print(f"The library is in {folder}. Give that folder as --atlases.")
    return DONE


def _ask_for_consent(name: str) -> bool:
    try:
        return input("Accept these terms and download? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        print()
        raise bad_input(name, "nobody is there to accept its terms", "In a script, add --accept-terms") from None
