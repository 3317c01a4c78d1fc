"""What this computer offers: its Python, cores, optional packages and cache folder."""

from __future__ import annotations

import importlib.util
import os
import shutil
import sys
from pathlib import Path


def interpreter() -> str:
    """A Python that can run a worker. Inside Slicer, `sys.executable` may be empty or a launcher."""
    if "slicer" in sys.modules and (real := shutil.which("python-real")):
        return real
    return sys.executable or shutil.which("python") or "python3"


def worker_environment() -> dict[str, str]:
    """Variables with which a child Python imports this very copy of the package."""
    paths = [str(Path(__file__).resolve().parent.parent), os.environ.get("PYTHONPATH", "")]
    return {"PYTHONPATH": os.pathsep.join(filter(None, paths))}


def usable_cores() -> int:
    """The cores this process may use, which on a cluster node is fewer than it has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def is_installed(module: str) -> bool:
    """Whether a module could be imported, without the cost of importing it."""
    return importlib.util.find_spec(module) is not None


def cache_folder() -> Path:
    """The per-user cache. Everything in it can be made again."""
    if chosen := os.environ.get("ATLASFUSION_CACHE"):
        return Path(chosen)
    if sys.platform == "win32":
        base = Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    elif sys.platform == "darwin":
        base = Path.home() / "Library" / "Caches"
    else:
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return base / "atlasfusion"
