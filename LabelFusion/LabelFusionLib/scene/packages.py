"""The optional packages: which of them the worker can use, and installing them in a folder of our own.

The folder holds all that they depend on, numpy included. So nothing in Slicer changes, and pip is free to choose
versions: on an Intel Mac, the last numba that has a wheel there, and a numpy that suits it.
"""

from __future__ import annotations

import contextlib
import importlib.metadata
import logging
import os
import platform
import re
import secrets
import subprocess
import sys
import tempfile
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from atlasfusion.errors import AtlasFusionError
from atlasfusion.io.paths import move, remove_folder
from atlasfusion.runtime.own_packages import (
    LEARNING,
    NETWORK,
    OPTIONAL,
    installations,
    package_variables,
    packages_root,
    pip_arguments,
)
from atlasfusion.runtime.system import home_folder, interpreter

from .worker import READER, STANDBY

Waiting = Callable[[str], object]
"""Called often, with what is going on, while a child process works. An exception from it cancels the work."""


USUAL = [name for name in OPTIONAL if name not in ("h5py", "distributed", NETWORK)]
"""Offered together at the first run, so that most people are asked only once."""
ABSENT = "not installed"

_POLL_SECONDS = 0.05
_PIP = ["-m", "pip", "install", "--no-input", "--progress-bar=off", "--retries=1"]
_SCRATCH_PREFIX = ".pip"
_CAUSES = {
    r"Long Path|WinError 206|name too long": (
        "A file's path is too long. Enable long paths in Windows, or set ATLASFUSION_HOME to a short path."
    ),
    r"No space left|not enough space": "The disk is full.",
    r"Retrying \(|connection|SSLError": "The packages' server cannot be reached. Check the network, or use a folder.",
    r"No matching distribution|ResolutionImpossible": "pip found no version that fits this computer.",
}
"""By a pattern in what pip has printed. The first that fits counts."""
_TRY_IMPORT = f"""
import importlib.metadata, importlib.util, re, sys
name, module, oldest = sys.argv[1:]
if not importlib.util.find_spec(module.partition(".")[0]):
    sys.exit({ABSENT!r})
version = importlib.metadata.version(name)
if [*map(int, re.findall("[0-9]+", version))] < [*map(int, oldest.split("."))]:
    sys.exit(f"version {{version}} is too old")
imported = importlib.import_module(module)
if name == {NETWORK!r}:  # one that was built for another numpy still imports
    imported.from_numpy(importlib.import_module("numpy").zeros(1)).numpy()
"""
_usable: set[tuple[str, str]] = set()
"""Each package that was found to work, with the search path on which it did."""


def missing_packages(names: Iterable[str] = OPTIONAL, waiting: Waiting | None = None) -> dict[str, str]:
    """Find those that the worker could not use, each with the reason: `ABSENT`, or what goes wrong."""
    path, missing = package_variables()["PYTHONPATH"], {}
    for name in dict.fromkeys(names):
        if (name, path) in _usable:
            continue
        if fault := _fault(name, None, waiting):
            missing[name] = fault
        else:
            _usable.add((name, path))
    return missing


def needed_for(options: Mapping[str, Any]) -> list[str]:
    """List the packages without which a run with these options would give less than was asked for."""
    return [LEARNING] if options.get("preset") in ("accurate", "best") else []


def offer(missing: Mapping[str, str]) -> str:
    lines = [
        f"  • {name}: {OPTIONAL[name].use}" + ("" if fault == ABSENT else f" (the installed one is unusable: {fault})")
        for name, fault in missing.items()
    ]
    where = "They go into a folder of AtlasFusion's own: nothing in Slicer changes, and no scan leaves this computer."
    if any(OPTIONAL[name].with_numpy for name in missing):
        where += " They take some hundreds of megabytes."
    return "\n".join(["Download and install these free packages?", "", *lines, "", where])


def install(names: Collection[str], waiting: Waiting | None = None, wheels: Path | None = None) -> dict[str, str]:
    """Make a new installation of these and of all that the last one had. Gives those that failed, each with the cause.

    It takes the place of the last one only when it is whole and has been tried. With `wheels`, a folder that
    `package.py` made, the network is not used.
    """
    for standby in (STANDBY, READER):  # Windows could not remove the last installation while a process has it loaded
        standby.stop()
    earlier = installations()
    # Its path is short, since Windows allows 259 characters: pip adds about 30 to it, and torch up to 167.
    scratch = home_folder() / f"{_SCRATCH_PREFIX}{secrets.token_hex(2)}"
    draft, kept = scratch / "new", _installed_in(earlier[-1:])

    def pip(wanted: list[str], *flags: str) -> str:
        return _pip(wanted, list(flags), scratch, wheels, waiting)

    try:
        scratch.mkdir(parents=True)
        failures = dict.fromkeys(names, pip([*kept, *names], "--target", str(draft)))
        if any(failures.values()):  # one of them may have no wheel for this system
            alone = {name: pip([name], "--dry-run", "--ignore-installed") for name in names}
            wanted = [name for name in names if not alone[name]]
            if len(wanted) in (0, len(names)):
                return failures
            failures = alone | dict.fromkeys(wanted, pip([*kept, *wanted], "--target", str(draft)))
        for name in names:
            if not failures[name] and (fault := _fault(name, draft, waiting)):
                failures[name] = f"It does not work here ({fault})."
        if all(failures.values()):
            return failures
        if not _python(["-c", "import scipy.ndimage, SimpleITK"], package_variables(draft), waiting).succeeded:
            return dict.fromkeys(names, "Slicer's own packages do not work beside them.")
        packages_root().mkdir(parents=True, exist_ok=True)
        move(draft, packages_root() / str(int(earlier[-1].name) + 1 if earlier else 1))
        for folder in [*earlier, *home_folder().glob(f"{_SCRATCH_PREFIX}????")]:  # also what a crash left
            remove_folder(folder)
        _usable.clear()
        return {name: cause for name, cause in failures.items() if cause}
    except OSError as error:
        cause = f"packages could not be installed there ({error.strerror})"
        raise AtlasFusionError(f"{home_folder()}: {cause}. Check that the disk has room.") from None
    finally:
        remove_folder(scratch)


def _installed_in(folders: list[Path]) -> list[str]:
    found = importlib.metadata.distributions(path=list(map(str, folders)))
    names = {(distribution.name or "").lower().replace("_", "-") for distribution in found}
    return [name for name in OPTIONAL if name.lower() in names]


def _pip(names: list[str], flags: list[str], scratch: Path, wheels: Path | None, waiting: Waiting | None) -> str:
    """Run pip, and give the cause if it fails."""
    arguments = [*_PIP, *flags, *pip_arguments(names, sys.platform, platform.machine(), offline=bool(wheels))]
    if wheels:
        arguments += ["--no-index", "--find-links", str(wheels)]
    # pip's temporary files then go with ours, even when it is killed. A user's "--user" would clash with "--target".
    outcome = _python(arguments, {"TMPDIR": str(scratch), "PIP_USER": "0"}, waiting)
    if outcome.succeeded:
        return ""
    logging.warning("pip could not install %s:\n%s", ", ".join(names), outcome.printed)
    if wheels and "No matching distribution" in outcome.printed:
        return f"{wheels} lacks a wheel that fits this computer. Make it with package.py, for this system and Python."
    causes = (cause for pattern, cause in _CAUSES.items() if re.search(pattern, outcome.printed))
    return next(causes, "pip failed; Slicer's log says why.")


def _fault(name: str, folder: Path | None, waiting: Waiting | None) -> str:
    """Say why a package does not work, or give "". It is tried in a child, since a broken one may crash."""
    package = OPTIONAL[name]
    arguments = ["-c", _TRY_IMPORT, name, package.module, package.oldest]
    outcome = _python(arguments, package_variables(folder), waiting and (lambda _: waiting(f"Trying {name}")))
    return "" if outcome.succeeded else _last_line(outcome.printed) or "it crashes"


class _Outcome(NamedTuple):
    succeeded: bool
    printed: str


def _python(arguments: list[str], variables: dict[str, str], waiting: Waiting | None) -> _Outcome:
    with tempfile.TemporaryDirectory(prefix="atlasfusion-", ignore_cleanup_errors=True) as folder:
        log = Path(folder, "log.txt")
        with log.open("wb") as file:
            process = subprocess.Popen(
                [interpreter(), "-P", "-u", *arguments],
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                env={**os.environ, **variables},
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        try:
            while process.poll() is None:
                if waiting:
                    waiting(_last_line(log.read_text("utf-8", errors="replace")))
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL_SECONDS)
        finally:
            process.kill()
            process.wait()
        return _Outcome(process.returncode == 0, log.read_text("utf-8", errors="replace"))


def _last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2].strip()[:100]
