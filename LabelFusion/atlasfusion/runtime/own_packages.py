"""Where the packages lie that were installed for use from Slicer, and how a process comes to import them."""

from __future__ import annotations

import contextlib
import os
import platform
import sys
from collections.abc import Iterator
from pathlib import Path

from .system import home_folder


def packages_root() -> Path:
    """Compiled packages fit one version of Python on one kind of processor."""
    return home_folder() / "packages" / f"{sys.implementation.cache_tag}-{platform.machine()}"


def installations() -> list[Path]:
    """Oldest first. Each is a new numbered folder, since Windows cannot replace one whose libraries are loaded."""
    return sorted((path for path in packages_root().glob("*") if path.name.isdecimal()), key=lambda p: int(p.name))


def package_variables(folder: Path | None = None) -> dict[str, str]:
    """Variables with which a child of Slicer prefers the packages in `folder`, by default the newest installation."""
    folders = [folder] if folder else installations()[-1:]
    paths = [*map(str, folders), os.environ.get("PYTHONPATH", "")]
    # With ITK_AUTOLOAD_PATH, SimpleITK would load Slicer's plug-ins, which were built against another ITK.
    return {"PYTHONPATH": os.pathsep.join(filter(None, paths)), "ITK_AUTOLOAD_PATH": ""}


def use_own_packages() -> None:
    """The same for this process and its children. Call it before numpy is imported, and never in the application."""
    sys.path[:0] = map(str, installations()[-1:])
    os.environ.update(package_variables())


@contextlib.contextmanager
def borrowed_packages() -> Iterator[None]:
    """For the application, while it opens a user's file: a reader that Slicer lacks, such as openpyxl, is found.

    Our folder comes last on the search path, so none of Slicer's own packages is hidden.
    """
    folders, variables = list(map(str, installations()[-1:])), package_variables()
    theirs = {name: os.environ[name] for name in variables if name in os.environ}
    sys.path += folders
    os.environ.update(variables)  # some formats are read in a child process
    try:
        yield
    finally:
        for folder in folders:
            sys.path.remove(folder)
        for name in variables:
            del os.environ[name]
        os.environ.update(theirs)
