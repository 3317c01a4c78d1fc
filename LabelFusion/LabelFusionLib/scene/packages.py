"""The optional packages, and installing them without disturbing Slicer's own."""

from __future__ import annotations

import importlib
import importlib.metadata
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from atlasfusion.runtime.system import is_installed


class Package(NamedTuple):
    module: str
    use: str
    oldest: tuple[int, ...] = ()


LEARNING = "scikit-learn"
OPTIONAL = {
    "picsl-greedy": Package("picsl_greedy", "more accurate registration"),
    "numba": Package("numba", "faster registration and label fusion"),
    LEARNING: Package("sklearn", "training, and the preset Accurate", (1, 4)),
    "nibabel": Package("nibabel", "libraries of .mgz files"),
    "openpyxl": Package("openpyxl", "tables from Excel"),
}
_SLICERS_OWN = ("numpy", "scipy", "SimpleITK", "vtk")


def missing_packages() -> list[str]:
    importlib.invalidate_caches()
    return [name for name, package in OPTIONAL.items() if not is_installed(package.module) or _too_old(name)]


def _too_old(name: str) -> bool:
    """Another extension may have installed it long ago."""
    try:
        return tuple(map(int, re.findall(r"\d+", importlib.metadata.version(name)))) < OPTIONAL[name].oldest
    except importlib.metadata.PackageNotFoundError:
        return False


def _requirement(name: str) -> str:
    oldest = ".".join(map(str, OPTIONAL[name].oldest))
    return f"{name}>={oldest}" if oldest else name


def offer(packages: list[str]) -> str:
    lines = "".join(f"\n  • {package}: {OPTIONAL[package].use}" for package in packages)
    return (
        f"Download and install these free packages into Slicer?\n{lines}\n\n"
        "Everything else works without them. No scan leaves this computer."
    )


def install(packages: list[str], pip_install: Callable[[list[str]], object]) -> list[str]:
    """Install each on its own, since one may have no wheel for this system. Gives those that failed."""
    installed = {
        distribution.name.lower(): distribution.version
        for distribution in reversed(list(importlib.metadata.distributions()))
        if distribution.name
    }
    failed = []
    with tempfile.TemporaryDirectory() as folder:
        constraints = Path(folder, "constraints.txt")
        constraints.write_text(
            "".join(f"{name}=={installed[name.lower()]}\n" for name in _SLICERS_OWN if name.lower() in installed)
        )
        for package in packages:
            try:
                pip_install([_requirement(package), "--only-binary=:all:", "--constraint", str(constraints)])
            except Exception:  # what pip_install raises differs between Slicer versions
                failed.append(package)
    return failed
