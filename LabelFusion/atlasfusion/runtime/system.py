"""What this computer offers: its Python, cores, optional packages and cache folder."""

from __future__ import annotations

import ctypes
import functools
import gc
import importlib.metadata
import importlib.util
import os
import platform
import re
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path

from .. import __version__
from ..errors import bad_input

_PACKAGES = ("numpy", "scipy", "SimpleITK", "numba")
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_LARGEST_REUSED_BYTES = 32 << 20  # the most that glibc allows
_MOST_SPARE_BYTES = 128 << 20


def interpreter() -> str:
    """A Python that can run a worker. Inside Slicer, `sys.executable` may be empty or a launcher."""
    if "slicer" in sys.modules and (real := shutil.which("python-real")):
        return real
    return sys.executable or shutil.which("python") or "python3"


def worker_environment(variables: Mapping[str, str] = os.environ) -> dict[str, str]:
    """Variables with which a child Python imports this very copy of the package."""
    paths = [str(Path(__file__).resolve().parents[2]), variables.get("PYTHONPATH", "")]
    return {"PYTHONPATH": os.pathsep.join(filter(None, paths))}


def tune_own_process() -> None:
    """Settings that hold for a whole process, and so must not be made in a user's Python or in Slicer."""
    # At Python's usual pace, searching the imports' objects for garbage takes a fifth of the start.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # glibc hands a freed array straight back to the system, and the next one then pays for fresh pages.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _MOST_SPARE_BYTES)
        mallopt(_M_ARENA_MAX, 1)  # the heaps of further threads would not heed that


def usable_cores() -> int:
    """The cores this process may use, which on a cluster node is fewer than it has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def free_memory() -> float | None:
    """The bytes that a run may use. On macOS, which compresses and swaps freely, all that there are."""
    if chosen := os.environ.get("ATLASFUSION_MEMORY_GB"):
        if not re.fullmatch(r"\d+(\.\d+)?", chosen):
            raise bad_input("ATLASFUSION_MEMORY_GB", f"got {chosen!r}", "Give a number such as 7.5")
        return float(chosen) * 1e9
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which starts with its own length
        return float(status[2]) if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else None
    if sys.platform != "linux":
        return float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    limits = [1024 * int(kilobytes) for kilobytes in re.findall(r"MemAvailable: *(\d+)", _text(Path("/proc/meminfo")))]
    for group in re.findall(r"(?m)^0::/(.*)", _text(Path("/proc/self/cgroup"))):  # a container, or a cluster's job
        texts = [_text(Path("/sys/fs/cgroup", level, "memory.max")) for level in (group, *Path(group).parents)]
        limits += [int(text) for text in texts if text.strip().isdecimal()]
    return min(limits, default=None)


def _text(path: Path) -> str:
    try:
        return path.read_text("ascii", errors="replace")
    except OSError:
        return ""


def is_installed(module: str) -> bool:
    """Whether a module could be imported, without the cost of importing it."""
    return importlib.util.find_spec(module) is not None


@functools.cache
def versions() -> dict[str, str]:
    found = {"atlasfusion": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            continue
    return found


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


def home_folder() -> Path:
    """The per-user folder for what was downloaded, which unlike the cache cannot be made again offline."""
    if chosen := os.environ.get("ATLASFUSION_HOME"):
        return Path(chosen)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local") / "atlasfusion-home"
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Application Support" / "atlasfusion"
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share") / "atlasfusion"
