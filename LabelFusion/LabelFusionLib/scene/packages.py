"""The optional packages, and installing them without disturbing Slicer's own."""

from __future__ import annotations

import importlib
import importlib.metadata
import tempfile
from collections.abc import Callable
from pathlib import Path

from atlasfusion.system import is_installed

OPTIONAL = {
    "picsl-greedy": ("picsl_greedy", "more accurate registration"),
    "numba": ("numba", "faster label fusion"),
}
_SLICERS_OWN = ("numpy", "scipy", "SimpleITK", "vtk")


def missing_packages() -> list[str]:
    importlib.invalidate_caches()
    return [package for package, (module, _) in OPTIONAL.items() if not is_installed(module)]


def offer(packages: list[str]) -> str:
    lines = "".join(f"\n  • {package}: {OPTIONAL[package][1]}" for package in packages)
    return (
        f"Download and install these free packages into Slicer?\n{lines}\n\n"
        "AtlasFusion works without them too. No scan leaves this computer."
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
                pip_install([package, "--only-binary=:all:", "--constraint", str(constraints)])
            except Exception:  # what pip_install raises differs between Slicer versions
                failed.append(package)
    return failed
