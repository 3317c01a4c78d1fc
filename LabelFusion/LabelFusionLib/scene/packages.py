"""The optional packages: which of them the worker can use, and installing them in a folder of our own.

The folder holds all that they depend on, numpy included. So nothing in Slicer changes, and pip is free to choose
versions: on an Intel Mac, the last numba that has a wheel there, and a numpy that suits it.
"""

from __future__ import annotations

import contextlib
import importlib.metadata
import logging
import os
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
from atlasfusion.runtime.own_packages import installations, package_variables, packages_root
from atlasfusion.runtime.system import interpreter

from .worker import STANDBY

Waiting = Callable[[str], object]
"""Called often, with what is going on, while a child process works. An exception from it cancels the work."""


class Package(NamedTuple):
    module: str
    """What we import of it."""
    oldest: str
    use: str
    with_numpy: bool = True


KERNELS, LEARNING, NETWORK = "numba", "scikit-learn", "torch"
OPTIONAL = {
    KERNELS: Package("numba", "0.60", "fast registration and label fusion"),
    LEARNING: Package("sklearn.ensemble", "1.4", "training, and the presets Accurate and Best"),
    NETWORK: Package("torch", "2.2", "the preset Best; it takes about 1 GB"),
    "scikit-image": Package("skimage.measure", "0.22", "exporting surfaces"),
    "pydicom": Package("pydicom.pixels", "3.0", "DICOM files", with_numpy=False),
    "Pillow": Package("PIL.Image", "10.1", "PNG, JPEG and TIFF files", with_numpy=False),
    "nibabel": Package("nibabel", "5.1", "NIfTI, Analyze, .mgz and MINC files"),
    "tifffile": Package("tifffile", "2023.7.10", "TIFF files"),
    "h5py": Package("h5py", "3.10", "MINC 2 files"),
    "openpyxl": Package("openpyxl", "3.1", "tables from Excel", with_numpy=False),
    "distributed": Package("distributed", "2024.1", "a Dask cluster", with_numpy=False),
}
USUAL = [name for name in OPTIONAL if name not in ("h5py", "distributed", NETWORK)]
"""Offered together at the first run, so that most people are asked only once."""
ABSENT = "not installed"

_POLL_SECONDS = 0.05
_PIP = ["-m", "pip", "install", "--only-binary=:all:", "--no-input", "--progress-bar=off", "--retries=1"]
# For Linux, PyPI has only a torch for GPUs, of several gigabytes. pip prefers the "+cpu" version from torch's makers.
_TORCH_FOR_CPUS = "--extra-index-url=https://download.pytorch.org/whl/cpu"
_TRY_IMPORT = f"""
import importlib.metadata, importlib.util, re, sys
name, module, oldest = sys.argv[1:]
if not importlib.util.find_spec(module.partition(".")[0]):
    sys.exit({ABSENT!r})
version = importlib.metadata.version(name)
if [*map(int, re.findall("[0-9]+", version))] < [*map(int, oldest.split("."))]:
    sys.exit(f"version {{version}} is too old")
importlib.import_module(module)
"""
_usable: set[tuple[str, str]] = set()
"""Each package that was found to work, with the search path on which it did."""


def missing_packages(names: Iterable[str] = OPTIONAL, waiting: Waiting | None = None) -> dict[str, str]:
    """Those that the worker could not use, each with the reason: `ABSENT`, or what goes wrong."""
    path, missing = package_variables()["PYTHONPATH"], {}
    for name in dict.fromkeys(names):
        if (name, path) in _usable:
            continue
        if fault := _fault(name, None, waiting):
            missing[name] = fault
        else:
            _usable.add((name, path))
    return missing


def named_in(text: str) -> list[str]:
    """The packages that a message or a log mentions, by their own name or their module's."""
    return [
        name
        for name, package in OPTIONAL.items()
        if re.search(rf"\b({name}|{package.module.partition('.')[0]})\b", text)
    ]


def blamed(text: str, waiting: Waiting | None = None) -> dict[str, str]:
    """The packages that a failed run's message or log names, and that are indeed missing."""
    if named := named_in(text):
        _usable.clear()
    return missing_packages(named, waiting)


def needed_for(options: Mapping[str, Any]) -> list[str]:
    """What a run with these options would go on without, giving less than was asked for."""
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


def install(names: Collection[str], waiting: Waiting | None = None) -> list[str]:
    """Make a new installation of these and of all that the last one had. Gives those that failed.

    It takes the place of the last one only when it is whole and has been tried.
    """
    STANDBY.stop()  # Windows could not remove the last installation while a process has it loaded
    earlier = installations()
    scratch = packages_root() / f".new-{secrets.token_hex(4)}"
    draft, kept = scratch / "new", _installed_in(earlier[-1:])
    try:
        scratch.mkdir(parents=True)
        wanted = list(names)
        if not _pip([*kept, *wanted], ["--target", str(draft)], scratch, waiting):
            # One of them may have no wheel for this system.
            wanted = [name for name in names if _pip([name], ["--dry-run", "--ignore-installed"], scratch, waiting)]
            if not wanted or not _pip([*kept, *wanted], ["--target", str(draft)], scratch, waiting):
                return list(names)
        working = [name for name in wanted if not _fault(name, draft, waiting)]
        if working and _python(["-c", "import scipy.ndimage, SimpleITK"], package_variables(draft), waiting).succeeded:
            move(draft, packages_root() / str(int(earlier[-1].name) + 1 if earlier else 1))
            for folder in [*earlier, *packages_root().glob(".new-*")]:  # also what a crash left
                remove_folder(folder)
            return [name for name in names if name not in working]
        return list(names)
    except OSError as error:
        cause = f"packages could not be installed there ({error.strerror})"
        raise AtlasFusionError(f"{packages_root()}: {cause}. Check that the disk has room.") from None
    finally:
        remove_folder(scratch)


def _installed_in(folders: list[Path]) -> list[str]:
    found = importlib.metadata.distributions(path=list(map(str, folders)))
    names = {(distribution.name or "").lower().replace("_", "-") for distribution in found}
    return [name for name in OPTIONAL if name.lower() in names]


def _pip(names: list[str], flags: list[str], scratch: Path, waiting: Waiting | None) -> bool:
    requirements = [f"{name}>={OPTIONAL[name].oldest}" for name in dict.fromkeys(names)]
    if any(OPTIONAL[name].with_numpy for name in names):
        requirements.append("scipy")  # Slicer's may not accept the numpy that comes with them
    if NETWORK in names and sys.platform == "linux":
        flags = [*flags, _TORCH_FOR_CPUS]
    # pip's temporary files then go with ours, even when it is killed. A user's "--user" would clash with "--target".
    outcome = _python([*_PIP, *flags, *requirements], {"TMPDIR": str(scratch), "PIP_USER": "0"}, waiting)
    if not outcome.succeeded:
        logging.warning("pip could not install %s:\n%s", ", ".join(names), outcome.printed)
    return outcome.succeeded


def _fault(name: str, folder: Path | None, waiting: Waiting | None) -> str:
    """Empty if it works. It is tried in a process like the worker, since a broken one may crash on import."""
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
